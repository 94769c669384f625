"""A model that arrives in fp32 keeps in δ what DeepSpeed's cast to 16 bits would round away."""

from typing import Any

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime import engine as engine_module
from torch import Tensor

from ds_collage.optim import formats
from ds_collage.optim.modes import WEIGHT, WEIGHT_DELTA, assign, chunks, value_of, window
from ds_collage.zero.shards import Sharded, shape_of

# The most that 16 bits can keep. The optimizer, and so the mode, may not exist yet.
_LOW_DTYPE = {torch.bfloat16: formats.REMAINDER, torch.float16: torch.bfloat16}


def cast_module(stock: Any, engine: Any, dtype: Any, buffer_dtype: Any, is_zero_init: bool, *keep: Any) -> None:
    """Each fp32 parameter in host memory becomes two 16-bit halves, which together take no more room than it did."""
    engine._collage_low_bits = {}
    if dtype in _LOW_DTYPE and not is_zero_init:
        pattern = keep[0] if keep and keep[1] else None
        listed = engine_module.tensors_to_keep_in_fp32(engine.module, pattern) if pattern else []
        kept = {tensor for _, tensor, _ in listed}
        for param in engine.module.parameters():
            if param.dtype == torch.float32 and param.is_cpu and param.requires_grad and param not in kept:
                high, low = (
                    torch.empty(param.numel(), dtype=half, device="cpu") for half in (dtype, _LOW_DTYPE[dtype])
                )
                assign({WEIGHT: high, WEIGHT_DELTA: low}, WEIGHT, param.data.reshape(-1))
                param.data = high.view(param.shape)
                engine._collage_low_bits[param] = low
    stock(engine, dtype, buffer_dtype, is_zero_init, *keep)


@torch.no_grad()
def move_into_deltas(optimizer: Sharded, low_bits: dict[Tensor, Tensor]) -> None:
    """DeepSpeed gave every rank the weights of the first, so the low bits come from the first too."""
    device = get_accelerator().current_device_name()
    by_group: dict[Any, list[int]] = {}
    for index in range(len(optimizer.shards())):
        by_group.setdefault(optimizer.process_group(index), []).append(index)
    any_captured = False
    for group, indices in by_group.items():
        first = comm.get_global_rank(group, 0)
        params = [fragment.param for index in indices for fragment in optimizer.fragments(index)]
        flags = torch.tensor([param in low_bits for param in params], dtype=torch.uint8, device=device)
        comm.broadcast(flags, first, group=group)
        captured = {param for param, flag in zip(params, flags.tolist(), strict=True) if flag}
        any_captured |= bool(captured)
        for index in indices:
            if fragments := [fragment for fragment in optimizer.fragments(index) if fragment.param in captured]:
                with optimizer.opened(index, write=True) as stored:
                    for fragment in fragments:
                        low = low_bits.pop(fragment.param, None)
                        if low is None:
                            low = torch.empty(shape_of(fragment.param).numel(), dtype=_LOW_DTYPE[stored[WEIGHT].dtype])
                        low = low.to(device)
                        comm.broadcast(low.view(torch.bfloat16), first, group=group)  # no backend knows int16
                        _add_low_bits(window(stored, fragment.in_shard), low[fragment.in_param])
    if any_captured:
        optimizer.publish()  # the mode may round a tie the other way


def _add_low_bits(stored: dict[str, Tensor], low: Tensor) -> None:
    for part in chunks(low.numel()):
        piece = window(stored, part)
        halves = {WEIGHT: piece[WEIGHT], WEIGHT_DELTA: low[part].to(piece[WEIGHT].device)}
        if WEIGHT_DELTA in piece and piece[WEIGHT_DELTA].dtype == low.dtype:
            piece[WEIGHT_DELTA].copy_(halves[WEIGHT_DELTA])
        else:
            assign(piece, WEIGHT, value_of(halves, WEIGHT))
