"""Casts an fp32 parameter to 16 bits, and carries the bits that the cast would round away into its δ."""

import torch
from torch import Tensor

from ds_collage.storage import formats
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, assign, chunks, value_of, window

# The most that 16 bits can keep. The optimizer, and so the mode, may not exist yet.
LOW_DTYPE = {torch.bfloat16: formats.REMAINDER, torch.float16: torch.bfloat16}


def split(param: Tensor, dtype: torch.dtype) -> Tensor:
    """Casts the parameter in place, and returns its flat low bits in host memory. Together they take no more room."""
    high = torch.empty(param.numel(), dtype=dtype, device=param.device)
    low = torch.empty(param.numel(), dtype=LOW_DTYPE[dtype], device="cpu")
    assign({WEIGHT: high, WEIGHT_DELTA: low}, WEIGHT, param.data.reshape(-1))
    high = high.view(param.shape)
    param.data = high if param.is_contiguous() else torch.empty_like(param, dtype=dtype).copy_(high)
    return low


def add(stored: dict[str, Tensor], low: Tensor) -> None:
    """Stores what `split` returned in the δ of `stored`, as far as its mode can hold it."""
    for part in chunks(low.numel()):
        piece = window(stored, part)
        halves = {WEIGHT: piece[WEIGHT], WEIGHT_DELTA: low[part].to(piece[WEIGHT].device)}
        if WEIGHT_DELTA in piece and piece[WEIGHT_DELTA].dtype == low.dtype:
            piece[WEIGHT_DELTA].copy_(halves[WEIGHT_DELTA])
        else:
            assign(piece, WEIGHT, value_of(halves, WEIGHT))
