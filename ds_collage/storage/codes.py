"""The moment formats of the compact modes: r = √v and u = m / r as small floats. Equal to compact.h bit for bit.

`exp_avg` is a byte with u's sign, 3 bits of exponent and 4 of significand, and `exp_avg_sq` 16 bits of r: 6 and 10. Or
`exp_avg_sq` is a byte too. Then u has 1 bit of significand and r has 5, the last three of them in u's byte. Either way,
zeroing a tensor zeroes its moment.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

FIRST, SECOND = "exp_avg", "exp_avg_sq"
LEAST_ROOT, LEAST_NORMAL_RATIO = 2.0**-48, 2.0**-4
_LEAST_ROOT_BITS = (127 - 48) << 23
TOP_RATIO_BINADE = 4
RATIO_SCALE = 2.0**-10  # times this, u is an fp16 whose two leading bits of exponent are zero

Threshold = Tensor | int  # of 32 bits: how far below the next number a value is still rounded up
NEAREST = 1 << 31


class Width(NamedTuple):
    """How many low bits of an fp32 the codes of r and u drop, and their largest values."""

    root_shift: int
    ratio_shift: int
    top_root: float
    top_ratio: float


WIDE, NARROW = Width(13, 19, 2**16 - 2**5, 7.75), Width(18, 22, 2**16 - 2**10, 6.0)


def is_coded(tensor: Any) -> bool:
    return isinstance(tensor, Tensor) and not tensor.is_floating_point()


def width_of(tensors: Mapping[str, Any]) -> Width:
    return NARROW if getattr(tensors.get(SECOND), "dtype", None) == torch.uint8 else WIDE


def _rounded(offset: Tensor, threshold: Threshold, shift: int) -> Tensor:
    return (offset + (threshold >> (32 - shift))).int() >> shift << shift


def round_root(root: Tensor, width: Width, threshold: Threshold) -> Tensor:
    """Returns r's code: the bits of an fp32 minus those of the least root. NaN becomes the least root."""
    inside = root.nan_to_num(0).clamp(LEAST_ROOT, width.top_root)
    return _rounded(inside.view(torch.int32) - _LEAST_ROOT_BITS, threshold, width.root_shift)


def root_from(code: Tensor) -> Tensor:
    return (code + _LEAST_ROOT_BITS).view(torch.float32)


def within(value: Tensor, limit: Any) -> Tensor:
    """Clamps to ±limit. NaN becomes the limit."""
    return value.nan_to_num(math.inf, math.inf, -math.inf).clamp(-limit, limit)


def round_ratio(scaled: Tensor, width: Width, threshold: Threshold) -> Tensor:
    """Rounds u × RATIO_SCALE, which is in range, to an fp16 that the format can hold."""
    shift = width.ratio_shift - 13  # an fp16 has that many fewer bits of significand
    return _rounded(scaled.half().view(torch.int16).int(), threshold, shift).short().view(torch.float16)


def read_root(tensors: Mapping[str, Any]) -> Tensor:
    """Decodes r. Zero is stored as the least root, and reads as that."""
    second, first = tensors[SECOND].int(), tensors.get(FIRST)
    if width_of(tensors) is WIDE:
        return root_from((second & 0xFFFF) << WIDE.root_shift)
    last_bits = tensors[FIRST].int().view_as(second) & 7 if is_coded(first) else 0
    return root_from((second << 3 | last_bits) << NARROW.root_shift)


def read_ratio(tensors: Mapping[str, Any]) -> Tensor:
    first = tensors[FIRST].int()
    bits = (first & 0x80) << 8 | (first & (0x7F if width_of(tensors) is WIDE else 0x78)) << 6
    return bits.short().view(torch.float16).float() / RATIO_SCALE


def write(tensors: Mapping[str, Any], root: Tensor, ratio: Tensor) -> None:
    """Packs the results of round_root and round_ratio into the two state tensors."""
    bits = ratio.view(torch.int16).int()
    first = bits >> 8 & 0x80 | bits >> 6 & 0x7F
    if width_of(tensors) is WIDE:
        tensors[FIRST].copy_(first)
        tensors[SECOND].copy_(root >> WIDE.root_shift)
    else:
        tensors[FIRST].copy_(first | root >> NARROW.root_shift & 7)
        tensors[SECOND].copy_(root >> NARROW.root_shift + 3)


def moment(tensors: Mapping[str, Any], key: str) -> Tensor:
    """Decodes one moment exactly, as fp32. The user may have replaced or deleted the other one."""
    if key == SECOND:
        root = read_root(tensors)
        return root.square().masked_fill_(root == LEAST_ROOT, 0)
    ratio, second = read_ratio(tensors), tensors.get(SECOND)
    if second is None:
        return torch.zeros_like(ratio)
    return ratio * (read_root(tensors) if is_coded(second) else second.float().sqrt()).view_as(ratio)


def set_moments(tensors: Mapping[str, Any], first: Tensor, second: Tensor) -> None:
    """Stores the nearest codes. A first moment that is too large for the second is clamped."""
    width = width_of(tensors)
    root = round_root(second.double().sqrt().float(), width, NEAREST)
    ratio = within(first.float() / root_from(root), width.top_ratio)
    write(tensors, root, round_ratio(ratio * RATIO_SCALE, width, NEAREST))


def set_moment(tensors: Mapping[str, Any], key: str, value: Tensor) -> None:
    """Stores one moment. The second grows where the first needs room, so they may be set in either order."""
    value = value.to(tensors[key].device, torch.float32)
    if key == SECOND:
        set_moments(tensors, moment(tensors, FIRST), value)
    else:
        least = (value / width_of(tensors).top_ratio).square()
        set_moments(tensors, value, torch.maximum(moment(tensors, SECOND), least))
