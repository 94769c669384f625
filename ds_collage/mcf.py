"""Multi-component float primitives from Yu et al. (ICML 2024), for bf16 and fp16 tensors.

An expansion is a pair (high, low) that stands for the unrounded sum high + low. Every operation here rounds to the
inputs' dtype, and none changes its inputs. "Exact" assumes that nothing overflows or underflows. torch.compile
would drop those roundings, so it is kept out.
"""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

__all__ = [
    "fast_two_sum",
    "grow",
    "mul",
    "scaling",
    "split",
    "split_scalar",
    "two_prod",
    "two_prod_fma",
    "two_sum",
    "ulp",
]

Expansion = tuple[Tensor, Tensor]

_SIGNIFICAND_BITS = {torch.bfloat16: 8, torch.float16: 11}
_Arguments = ParamSpec("_Arguments")


_Result = TypeVar("_Result")


def never_compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Keeps torch.compile out, since Inductor drops a cast to 16 bits and back, and δ is made of those roundings."""
    disabled = torch.compiler.disable(function)

    # torch.compile would unwrap a disabled function that it is given directly.
    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return disabled(*args, **kwargs)

    return call


def _check_dtypes(*dtypes: torch.dtype) -> None:
    if len(set(dtypes)) != 1 or dtypes[0] not in _SIGNIFICAND_BITS:
        names = ", ".join(map(str, dtypes))
        raise TypeError(f"ds_collage.mcf needs all torch.bfloat16 or all torch.float16, but got {names}")


@never_compiled
def fast_two_sum(a: Tensor, b: Tensor) -> Expansion:
    """Returns `a + b` exactly, as an expansion, provided that |a| >= |b|."""
    _check_dtypes(a.dtype, b.dtype)
    high = a + b
    return high, b - (high - a)


@never_compiled
def two_sum(a: Tensor, b: Tensor) -> Expansion:
    """Returns `a + b` exactly, as an expansion, whichever is larger."""
    _check_dtypes(a.dtype, b.dtype)
    high = a + b
    b_kept = high - a
    a_kept = high - b_kept
    return high, (a - a_kept) + (b - b_kept)


@never_compiled
def split(a: Tensor) -> Expansion:
    """Splits `a` into two halves, each so short that the product of any two such halves is exact."""
    _check_dtypes(a.dtype)
    # Half the significand, hidden bit included and rounded up. A smaller shift leaves the high half too long.
    scaled = a * (2 ** math.ceil(_SIGNIFICAND_BITS[a.dtype] / 2) + 1)
    high = scaled - (scaled - a)
    return high, a - high


@never_compiled
def two_prod(a: Tensor, b: Tensor) -> Expansion:
    """Returns `a * b` exactly, as an expansion, without a fused multiply-add."""
    _check_dtypes(a.dtype, b.dtype)
    high = a * b
    (a_high, a_low), (b_high, b_low) = split(a), split(b)
    excess = ((high - a_high * b_high) - a_low * b_high) - a_high * b_low
    return high, a_low * b_low - excess


@never_compiled
def two_prod_fma(a: Tensor, b: Tensor) -> Expansion:
    """Returns `a * b` exactly, as an expansion, with a fused multiply-add."""
    _check_dtypes(a.dtype, b.dtype)
    high = a * b
    # fp32 holds the whole product, so this rounds once, as the instruction does, on every backend.
    return high, (a.float() * b.float() - high.float()).to(a.dtype)


@never_compiled
def scaling(a: Expansion, factor: Tensor) -> Expansion:
    """Multiplies the expansion `a` by the tensor `factor`."""
    high, low = two_prod_fma(a[0], factor)
    return fast_two_sum(high, a[1] * factor + low)


@never_compiled
def mul(a: Expansion, b: Expansion) -> Expansion:
    """Multiplies the expansions `a` and `b`."""
    high, low = two_prod_fma(a[0], b[0])
    return fast_two_sum(high, low + (a[0] * b[1] + a[1] * b[0]))


@never_compiled
def grow(a: Expansion, addend: Tensor) -> Expansion:
    """Adds the tensor `addend`, of any magnitude, to the expansion `a`. The paper's Fast2Sum would fail at zero."""
    high, low = two_sum(a[0], addend)
    return two_sum(high, a[1] + low)


def split_scalar(value: float, dtype: torch.dtype = torch.bfloat16) -> Expansion:
    """Returns the Python float `value` as an expansion of two 0-dimensional tensors of `dtype`."""
    _check_dtypes(dtype)
    high = torch.tensor(value, dtype=dtype, device="cpu")
    return high, torch.tensor(value - high.item(), dtype=dtype, device="cpu")


def ulp(x: Tensor) -> Tensor:
    """Returns the gap between |x| and the next larger number of its dtype, or NaN where `x` is not finite."""
    _check_dtypes(x.dtype)
    magnitude = x.double().abs().clamp(min=torch.finfo(x.dtype).tiny)
    binade = magnitude / (2 * torch.frexp(magnitude).mantissa)
    return (binade * torch.finfo(x.dtype).eps).to(x.dtype)
