"""Which tensors each mode stores, and how a value is split into them and joined again."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

MODES = ("light", "plus")

# The weight is a stored value like the moments, but lives in the model and not in the state.
WEIGHT = "weight"
VALUES = (WEIGHT, "exp_avg", "exp_avg_sq")
DELTA_OF = {WEIGHT: "param_delta", "exp_avg_sq": "exp_avg_sq_delta"}

# In the order that the kernels take them.
SLOTS = (WEIGHT, "param_delta", "exp_avg", "exp_avg_sq", "exp_avg_sq_delta")

# A parameter that the model keeps in fp32 needs no δ, and gets plain fp32 moments in every mode.
STATE_KEYS = {
    "light": ("param_delta", "exp_avg", "exp_avg_sq"),
    "plus": ("param_delta", "exp_avg", "exp_avg_sq", "exp_avg_sq_delta"),
    "fp32": ("exp_avg", "exp_avg_sq"),
}

# Bounds the fp32 temporaries of everything that is written in PyTorch operations.
CHUNK = 1 << 18


def layout_of(mode: str, dtype: torch.dtype) -> str:
    return "fp32" if dtype == torch.float32 else mode


def chunks(size: int) -> Iterator[slice]:
    return (slice(start, min(size, start + CHUNK)) for start in range(0, size, CHUNK))


def join(high: Tensor, delta: Tensor | None) -> Tensor:
    """A new fp32 tensor. The sum of a pair that `split` made is exact."""
    value = high.detach().to(torch.float32, copy=True)
    return value if delta is None else value.add_(delta.view_as(value))


def split(value: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest bf16, and the bf16 nearest to what is left. Infinity and NaN leave nothing."""
    value = value.detach().float()
    high = value.bfloat16()
    return high, (value - high).bfloat16().masked_fill_(~high.isfinite(), 0)


def value_of(tensors: Mapping[str, Any], key: str) -> Tensor:
    """A stored value with its δ, where it has one, as fp32."""
    return join(tensors[key], tensors.get(DELTA_OF.get(key, "")))


@torch.no_grad()
def assign(tensors: Mapping[str, Any], key: str, value: Tensor) -> None:
    """Store a flat value of any dtype under `key` of flat tensors, with its δ where they have one."""
    high, delta = tensors[key], tensors.get(DELTA_OF.get(key, ""))
    for part in chunks(high.numel()):
        if delta is None:
            high[part] = value[part]
        else:
            high[part], delta[part] = split(value[part])


def window(tensors: Mapping[str, Any], part: slice) -> dict[str, Tensor]:
    """Flat views of the same elements of a weight and its state."""
    return {key: tensors[key].detach().view(-1)[part] for key in SLOTS if key in tensors}
