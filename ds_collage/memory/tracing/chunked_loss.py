"""A stand-in for a loss that makes the logits in tiles. It allocates what TRL's does; Liger's needs a little less."""

from typing import Any

import torch
from torch import Tensor, nn

from ds_collage.memory.tracing.recorder import Recorder
from ds_collage.memory.tracing.timeline import BACKWARD, GRADIENTS, LOGITS, Event

# A trace gives the tile a row for every token, so that it grows along a line. The plan cuts it down to this many.
TILE_TOKENS = 4096
TILE_WIDTH = 32768
# Without Triton, TRL works on a tile with PyTorch operations, whose fp32 temporaries take these bytes for each logit.
_FORWARD_TEMPORARIES, _BACKWARD_TEMPORARIES = 18, 29


class _ReachedTheHead(Exception):
    pass


def _logits(recorder: Recorder, tokens: int, width: int, bytes_each: int) -> Tensor:
    recorder.label(tensor := torch.empty(tokens * width * bytes_each, dtype=torch.uint8, device="meta"), LOGITS)
    return tensor


class _TiledLoss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, recorder: Recorder, head: str, triton: bool) -> Tensor:
        ctx.save_for_backward(hidden, weight)
        ctx.recorder, ctx.head, ctx.triton = recorder, head, triton
        tile = _logits(recorder, len(hidden), TILE_WIDTH, 2)
        if not triton:
            _logits(recorder, len(hidden), min(len(weight), TILE_WIDTH), _FORWARD_TEMPORARIES)
        del tile
        return hidden.new_empty((), dtype=torch.float32)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        (hidden, weight), recorder = ctx.saved_tensors, ctx.recorder
        recorder.mark(Event(BACKWARD, ctx.head))
        hidden_sum = torch.empty_like(hidden, dtype=torch.float32)
        weight_sum = torch.empty_like(weight, dtype=torch.float32) if ctx.needs_input_grad[1] else None
        recorder.label(weight_sum, GRADIENTS)
        tile, width = _logits(recorder, len(hidden), TILE_WIDTH, 2), min(len(weight), TILE_WIDTH)
        if not ctx.triton:
            _logits(recorder, len(hidden), width, _BACKWARD_TEMPORARIES)
            widened = _logits(recorder, len(hidden), width, 4), weight[:width].float()
            del widened
        grads = hidden_sum.to(hidden.dtype), None if weight_sum is None else weight_sum.to(weight.dtype)
        del tile
        return *grads, None, None, None


def loss(model: Any, batch: dict[str, Tensor], recorder: Recorder, triton: bool) -> Tensor:
    """Runs the model up to its output layer, and the tiled loss in that layer's place."""
    head, inputs = model.get_output_embeddings(), []

    def stop(_: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        inputs.append(arguments[0])
        raise _ReachedTheHead

    with head.register_forward_pre_hook(stop):
        try:
            model(**batch)
        except _ReachedTheHead:
            hidden = inputs.pop()
        else:
            raise RuntimeError("it never calls its output layer")
    name = next(name for name, module in model.named_modules() if module is head)
    hidden = hidden.flatten(0, -2).clone()  # of the tokens that have a label
    return _TiledLoss.apply(hidden, head.weight, recorder, name, triton)
