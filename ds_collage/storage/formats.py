"""The weight formats: splitting an fp32 into 16 bits and a δ, and joining them. Equal to formats.h bit for bit."""

import torch
import xxhash
from torch import Tensor

# A δ of this dtype counts fp32 steps, and an int8 one 256 of them. Any other δ is a number to add.
REMAINDER = torch.int16
_UNIT_BITS = {REMAINDER: 0, torch.int8: 8}

_QUIET_NAN = 0x7FC00000
_32_BITS = 0xFFFFFFFF


def _bits(value: Tensor) -> Tensor:
    """Returns the bits of an fp32, with every NaN as the one that the kernels store."""
    return value.view(torch.int32).masked_fill(value.isnan(), _QUIET_NAN)


def as_integers(weight: Tensor) -> Tensor:
    return weight.view(torch.int16 if weight.element_size() == 2 else torch.int32)


def digest(weight: Tensor) -> int:
    """Tells which bits a contiguous weight had, and so whether a δ still belongs to it."""
    return xxhash.xxh3_64_intdigest(as_integers(weight).cpu().numpy().data) >> 1


def _upper_half(bits: Tensor) -> Tensor:
    return (bits >> 16).to(torch.int16).view(torch.bfloat16)


def join(high: Tensor, delta: Tensor | None) -> Tensor:
    """Returns `high` plus its δ as a new fp32 tensor. For a pair that `split` made, nothing is rounded."""
    value = high.detach().to(torch.float32, copy=True)
    if delta is None:
        return value
    if delta.dtype not in _UNIT_BITS:
        return value.add_(delta.view_as(value))
    bits = value.view(torch.int32)
    joined = bits + (delta.view_as(value).int() << _UNIT_BITS[delta.dtype])
    return torch.where((joined ^ bits) < 0, bits, joined).view(torch.float32)


def without_stale(high: Tensor, delta: Tensor, slack: int = 0) -> Tensor:
    """Zeroes a δ of over half an ulp times 2**slack, which is left from a value that has since been overwritten."""
    if delta.dtype != torch.bfloat16 or high.dtype == torch.float32:
        return delta
    low, start = delta.view_as(high), high.detach().float()
    # Counting fp32 steps is right at a power of two too, where the steps below are finer.
    steps = start.add(low, alpha=2.0**-slack).view(torch.int32).sub_(start.view(torch.int32))
    half_step = 1 << (15 if high.dtype == torch.bfloat16 else 12)
    stale = (steps > half_step) | (steps < -half_step)
    if high.dtype == torch.float16:  # its subnormals have equal steps
        stale &= ~(low.abs() <= 2.0 ** (slack - 25))
    return low.masked_fill(stale, 0)


def split(value: Tensor, high_dtype: torch.dtype, delta_dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Returns the nearest 16-bit number and the remainder as δ. Infinity and NaN get a δ of zero."""
    value = value.detach().float()
    if delta_dtype in _UNIT_BITS:
        return split_at(value, delta_dtype, 1 << 31)
    high = value.to(high_dtype)
    return high, (value - high).to(delta_dtype).masked_fill_(~high.isfinite(), 0)


def split_at(value: Tensor, delta_dtype: torch.dtype, threshold: Tensor | int) -> tuple[Tensor, Tensor]:
    """Splits into a bf16 and an integer δ. Lower bits round up at the threshold, a fraction of 32 bits."""
    unit = _UNIT_BITS[delta_dtype]
    bits = (_bits(value) + (threshold >> (32 - unit))).int() if unit else _bits(value)
    return _upper_half(bits + 0x8000), (bits >> unit).to(delta_dtype)


def round_at(value: Tensor, threshold: Tensor) -> Tensor:
    """Rounds to bf16, upwards at the threshold."""
    return _upper_half(_bits(value) + (threshold >> 16))


def delta_as_number(high: Tensor, delta: Tensor) -> Tensor:
    if delta.dtype not in _UNIT_BITS:
        return join(delta, None)
    return (join(high, delta) - high).masked_fill_(~high.isfinite(), 0)


def delta_from_number(high: Tensor, number: Tensor, dtype: torch.dtype) -> Tensor:
    """Returns the δ that comes closest to adding `number` to `high`, which stays as it is."""
    if dtype not in _UNIT_BITS:
        return number.to(dtype)
    start, end = (_bits(value).long() & 0x7FFFFFFF for value in (high.float(), high.float() + number.float()))
    count, limits = (end - start + (1 << _UNIT_BITS[dtype] >> 1)) >> _UNIT_BITS[dtype], torch.iinfo(dtype)
    return count.clamp_(limits.min, limits.max).masked_fill_(high == 0, 0).to(dtype)


def round_stochastically(value: Tensor, rng_offset: int) -> Tensor:
    """Rounds a flat fp32 tensor to bf16 without bias. `rng_offset` is that of its first element."""
    x = (torch.arange(value.numel(), device=value.device) + rng_offset) * 0x9E3779B9 & _32_BITS
    x = (x ^ x >> 16) * 0x85EBCA6B & _32_BITS
    x = (x ^ x >> 13) * 0xC2B2AE35 & _32_BITS
    return round_at(value, x)
