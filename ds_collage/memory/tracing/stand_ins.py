"""Stand-ins that allocate what a GPU's fused kernels would, where on the meta device torch would run plain math."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import AttentionInterface

from ds_collage._patching import replaced
from ds_collage.memory.tracing.recorder import Recorder
from ds_collage.memory.tracing.timeline import BACKWARD, GRADIENTS, LOGITS, Event

# FlashAttention, under a name for which transformers neither loads a package nor makes a mask.
MASKLESS = "ds_collage_maskless"
_IN_BF16 = "linear", "scaled_dot_product_attention", "conv1d", "conv2d", "conv3d"


class _Attention(torch.autograd.Function):
    """Saves the query, key, value, mask and output, and one fp32 number for each query and head."""

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> Tensor:
        if query.shape[-1] == value.shape[-1]:
            output = torch.empty_like(query)
        else:
            samples, heads, length = query.shape[:3]
            output = query.new_empty(samples, length, heads, value.shape[-1]).transpose(1, 2)
        ctx.save_for_backward(query, key, value, mask, output, query.new_empty(query.shape[:-1], dtype=torch.float32))
        return output

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(ctx.saved_tensors, ctx.needs_input_grad, strict=False)
        return tuple(torch.empty_like(tensor) if needed else None for tensor, needed in pairs)


def _attention(query: Tensor, key: Tensor, value: Tensor, attn_mask: Tensor | None = None, *_: Any, **__: Any) -> Any:
    return _Attention.apply(query, key, value, None if attn_mask is None else attn_mask.to(query.dtype))


def _attention_before_ampere(query: Tensor, key: Tensor, value: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Keeps all scores in fp32 for grouped queries, for which those GPUs have no fused kernel."""
    if kwargs.get("enable_gqa") and query.shape[1] != key.shape[1]:
        return torch._scaled_dot_product_attention_math(query, key, value, *args, **kwargs)[0]
    return _attention(query, key, value, *args, **kwargs)


def _ulysses_attention(ranks: int, query: Tensor, key: Tensor, value: Tensor, *_: Any, **__: Any) -> Tensor:
    """Makes the copies of Ulysses' all-to-alls, which trade some tokens of all heads for all tokens of some."""
    copies = max(1, ranks // key.shape[1])  # every rank needs a key-value head
    exchanged = query.clone(), key.repeat(1, copies, 1, 1), value.repeat(1, copies, 1, 1)
    return _attention(*exchanged).clone()


def _maskless_attention(_: Any, query: Tensor, key: Tensor, value: Tensor, *__: Any, **___: Any) -> tuple[Tensor, None]:
    by_token = query.transpose(1, 2).contiguous().transpose(1, 2)
    return functional.scaled_dot_product_attention(by_token, key, value).transpose(1, 2), None


def _dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    """Applies dropout with a one-byte mask, as a GPU does."""
    return torch.native_dropout(input, p, True)[0] if training and p else input


AttentionInterface.register(MASKLESS, _maskless_attention)


@contextmanager
def as_on_a_gpu(before_ampere: bool, sequence_ranks: int) -> Iterator[None]:
    make = torch.tensor
    attention: Any = _attention_before_ampere if before_ampere else _attention
    if sequence_ranks > 1:
        attention = functools.partial(_ulysses_attention, sequence_ranks)

    def tensor(data: Any, *, device: Any = None, **options: Any) -> Tensor:
        """Creates the tensor on the CPU first, so that its values stay known."""
        return make(data, **options).to(device)

    def formatted(scalar: Tensor, form: str) -> str:
        """Formats a scalar by its value, since some routers name an expert that way."""
        return format(scalar.item() if scalar.dim() == 0 else str(scalar), form)

    start_autocast = torch.autocast.__init__

    def autocast(self: Any, device_type: str, *args: Any, **kwargs: Any) -> None:
        """Treats the meta device as the CPU. It has no autocast, which LoRA on experts tries to turn off."""
        start_autocast(self, "cpu" if device_type == "meta" else device_type, *args, **kwargs)

    with (
        mock.patch.object(torch.autocast, "__init__", autocast),
        mock.patch.object(Tensor, "__format__", formatted),
        replaced(functional, scaled_dot_product_attention=attention, dropout=_dropout),
        replaced(torch, tensor=tensor),
    ):
        yield


@contextmanager
def autocast(model: nn.Module) -> Iterator[None]:
    """Casts as CUDA's autocast does, which the meta device lacks. Like that, it casts each weight once in a forward."""
    cache: dict[Tensor, Tensor] = {}

    def cast(value: Any, dtype: torch.dtype) -> Any:
        if not isinstance(value, Tensor) or not value.is_floating_point() or value.dtype == dtype:
            return value
        if dtype == torch.bfloat16 and value.is_leaf and value.requires_grad and torch._C._current_graph_task_id() < 0:
            return cache[value] if value in cache else cache.setdefault(value, value.to(dtype))
        return value.to(dtype)

    def casting(function: Any, dtype: torch.dtype) -> Any:
        return lambda *args, **kwargs: function(*(cast(each, dtype) for each in args), **kwargs)

    in_bf16 = {name: casting(getattr(functional, name), torch.bfloat16) for name in _IN_BF16}
    with (
        replaced(functional, **in_bf16, layer_norm=casting(functional.layer_norm, torch.float32)),
        replaced(torch, addmm=casting(torch.addmm, torch.bfloat16), matmul=casting(torch.matmul, torch.bfloat16)),
        model.register_forward_hook(lambda *_: cache.clear(), always_call=True),
    ):
        yield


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


def tiled_loss(model: Any, batch: dict[str, Tensor], recorder: Recorder, triton: bool) -> Tensor:
    """Runs the model up to its output layer, and then a loss in tiles like TRL's. Liger's needs a little less."""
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
