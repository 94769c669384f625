"""The moment formats of the compact modes: r = √v and u = m / r as small floats. Equal to compact.h bit for bit.

`exp_avg` is a byte with u's sign, 3 bits of exponent and 4 of significand, and `exp_avg_sq` 16 bits of r: 6 and 10. Or
`exp_avg_sq` is a byte too. Then u has 1 bit of significand and r has 5, the last three of them in u's byte. Either way,
zeroing a tensor zeroes its moment.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

FIRST, SECOND = "exp_avg", "exp_avg_sq"
LEAST_ROOT, LEAST_NORMAL_RATIO = 2.0**-48, 2.0**-4
_LEAST_ROOT_BITS, _LEAST_NORMAL_RATIO_BITS = (127 - 48) << 23, (127 - 4) << 23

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


def within_ratio_range(size: Tensor, width: Width) -> Tensor:
    return size.nan_to_num(width.top_ratio).clamp(max=width.top_ratio)


def round_ratio(size: Tensor, width: Width, threshold: Threshold) -> Tensor:
    """Returns the code of an |u| in range. |u| + max(|u|, least normal) is an fp32 with this format's binades."""
    lifted = size + size.clamp(min=LEAST_NORMAL_RATIO)
    return _rounded(lifted.view(torch.int32) - _LEAST_NORMAL_RATIO_BITS, threshold, width.ratio_shift)


def ratio_from(code: Tensor) -> Tensor:
    lifted = (code + _LEAST_NORMAL_RATIO_BITS).view(torch.float32)
    return torch.minimum(lifted - LEAST_NORMAL_RATIO, 0.5 * lifted)


def read_root(tensors: Mapping[str, Any]) -> Tensor:
    """Decodes r. Zero is stored as the least root, and reads as that."""
    second, first = tensors[SECOND].int(), tensors.get(FIRST)
    if width_of(tensors) is WIDE:
        return root_from((second & 0xFFFF) << WIDE.root_shift)
    last_bits = tensors[FIRST].int().view_as(second) & 7 if is_coded(first) else 0
    return root_from((second << 3 | last_bits) << NARROW.root_shift)


def read_ratio(tensors: Mapping[str, Any]) -> Tensor:
    first = tensors[FIRST].int()
    size = ratio_from((first & (0x7F if width_of(tensors) is WIDE else 0x78)) << 19)
    return torch.where(first >= 0x80, -size, size)


def write(tensors: Mapping[str, Any], root: Tensor, ratio: Tensor, negative: Tensor) -> None:
    """Packs the rounded codes and u's sign into the two state tensors."""
    first = negative.int() << 7 | ratio >> 19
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
    size = within_ratio_range(first.float().abs() / root_from(root), width)
    write(tensors, root, round_ratio(size, width, NEAREST), first.signbit())


def set_moment(tensors: Mapping[str, Any], key: str, value: Tensor) -> None:
    """Stores one moment. The second grows where the first needs room, so they may be set in either order."""
    value = value.to(tensors[key].device, torch.float32)
    if key == SECOND:
        set_moments(tensors, moment(tensors, FIRST), value)
    else:
        least = (value / width_of(tensors).top_ratio).square()
        set_moments(tensors, value, torch.maximum(moment(tensors, SECOND), least))
