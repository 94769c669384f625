"""The tensors of each mode, and reading and writing a value among them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ds_collage.storage import codes, formats
from ds_collage.storage.table import STORED


class Mode(NamedTuple):
    weight_delta: torch.dtype | None
    first: torch.dtype
    second: torch.dtype
    moment_delta: bool = False


MODES = {
    name: Mode(getattr(torch, delta) if delta else None, getattr(torch, first), getattr(torch, second), moment_delta)
    for name, (delta, first, second, moment_delta) in STORED.items()
}
# These store a weight as two floats, which works for fp16 too.
PAIR_MODES = ("light", "plus")

# The weight is a stored value like the moments, but lives in the model and not in the state.
WEIGHT, WEIGHT_DELTA = "weight", "param_delta"
VALUES = (WEIGHT, "exp_avg", "exp_avg_sq", "momentum_buffer")
DELTA_OF = {WEIGHT: WEIGHT_DELTA, "exp_avg_sq": "exp_avg_sq_delta", "momentum_buffer": "momentum_buffer_delta"}
SLOTS = (*VALUES, *DELTA_OF.values())

# Bounds the fp32 temporaries of everything that is written in PyTorch operations.
CHUNK = 1 << 18


def state_dtypes(
    mode: str, weight_dtype: torch.dtype, moments: tuple[str, ...], narrow: bool = False
) -> dict[str, torch.dtype]:
    """Returns the dtype of each state tensor. An fp32 parameter gets no δ, and the mode's moments only if `narrow`."""
    stored = MODES[mode]
    if weight_dtype == torch.float32:
        stored = stored._replace(weight_delta=None) if narrow else Mode(None, torch.float32, torch.float32)
    dtypes = {WEIGHT_DELTA: stored.weight_delta} if stored.weight_delta else {}
    dtypes |= {key: stored.first if key == codes.FIRST else stored.second for key in moments}
    return dtypes | {DELTA_OF[key]: torch.bfloat16 for key in moments if stored.moment_delta and key in DELTA_OF}


def chunks(size: int, at_once: int = CHUNK) -> Iterator[slice]:
    return (slice(start, min(size, start + at_once)) for start in range(0, size, at_once))


def delta_of(tensors: Mapping[str, Any], key: str) -> Tensor | None:
    return tensors.get(DELTA_OF.get(key, ""))


def is_code(tensors: Mapping[str, Any], key: str) -> bool:
    return key in (codes.FIRST, codes.SECOND) and codes.is_coded(tensors.get(key))


def value_of(tensors: Mapping[str, Any], key: str) -> Tensor:
    """Returns a stored value plus its δ, if it has one, as fp32."""
    if key == WEIGHT_DELTA:
        return formats.delta_as_number(tensors[WEIGHT], formats.without_stale(tensors[WEIGHT], tensors[key]))
    high, delta = tensors[key], delta_of(tensors, key)
    if is_code(tensors, key):
        return codes.moment(tensors, key)
    return formats.join(high, None if delta is None else formats.without_stale(high, delta))


@torch.no_grad()
def assign(tensors: Mapping[str, Any], key: str, value: Tensor) -> None:
    """Stores a flat value of any dtype under `key`, split into a δ if the flat `tensors` have one."""
    high, delta = tensors[key], delta_of(tensors, key)
    for part in chunks(high.numel()):
        if key == WEIGHT_DELTA:
            high[part] = formats.delta_from_number(tensors[WEIGHT][part], value[part].to(high.device), high.dtype)
        elif is_code(tensors, key):
            codes.set_moment(window(tensors, part), key, value[part])
        elif delta is None:
            high[part] = value[part]
        else:
            high[part], delta[part] = formats.split(value[part], high.dtype, delta.dtype)


def window(tensors: Mapping[str, Any], part: slice) -> dict[str, Tensor]:
    """Returns flat views of the same elements of a weight and its state."""
    return {key: tensors[key].detach().view(-1)[part] for key in SLOTS if key in tensors}
