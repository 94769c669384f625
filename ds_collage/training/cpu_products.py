"""16-bit products and attention on a CPU without instructions for them: summed in fp32 and rounded once, as on a GPU.

torch's own emulation is about 8 times slower for bf16 and 100 times for fp16, on Ice Lake.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator
from torch import Tensor

from ds_collage._patching import replaced
from ds_collage.compat import versions

_TILE = 512


def _through_fp32(product: Callable[..., Tensor], first: Tensor, *others: Tensor, **factors: Any) -> Tensor:
    """Runs a product in fp32, through the overload with `out`, which is not replaced."""
    wide = torch.float32 if first.dtype in (torch.bfloat16, torch.float16) else first.dtype
    operands = (operand.to(wide) if operand.dtype == first.dtype else operand for operand in (first, *others))
    return product(*operands, **factors, out=first.new_empty(0, dtype=wide)).to(first.dtype)


def _in_tiles(
    scratch: Tensor, bias: Tensor | None, first: Tensor, second: Tensor, beta: Any = 1, alpha: Any = 1
) -> Tensor:
    """Returns beta * bias + alpha * first @ second, with only the three tiles of `scratch` in fp32."""
    result = first.new_empty(len(first), second.shape[1])
    if first.dtype not in (torch.bfloat16, torch.float16):  # the overloads with `out` are not replaced
        if bias is None:
            return torch.mm(first, second, out=result)
        return torch.addmm(bias, first, second, beta=beta, alpha=alpha, out=result)

    def in_fp32(place: int, tile: Tensor) -> Tensor:
        """Copies a tile into the scratch buffer, keeping a transposed layout because that is much faster."""
        if tile.stride(0) == 1 and tile.stride(1) > 1:
            return in_fp32(place, tile.T).T
        return scratch[place, : tile.numel()].view(tile.shape).copy_(tile)

    for rows, columns in itertools.product(*map(_tiles, result.shape)):
        total = scratch[0, : result[rows, columns].numel()].view_as(result[rows, columns]).zero_()
        if bias is not None and beta:
            total.add_(bias.expand_as(result)[rows, columns], alpha=beta)
        for inner in _tiles(len(second)):
            total.addmm_(in_fp32(1, first[rows, inner]), in_fp32(2, second[inner, columns]), alpha=alpha)
        result[rows, columns] = total
    return result


def _tiles(size: int) -> list[slice]:
    return [slice(start, start + _TILE) for start in range(0, size, _TILE)]


def _attention(original: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
    def wide(value: Any) -> Any:
        return value.float() if isinstance(value, Tensor) and value.is_floating_point() else value

    query = args[0] if args else kwargs["query"]
    return original(*map(wide, args), **{name: wide(value) for name, value in kwargs.items()}).to(query.dtype)


@contextmanager
def _cpu_kernels(**kernels: Callable[..., Tensor]) -> Iterator[None]:
    library = torch.library.Library("aten", "IMPL")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that a kernel is being overridden
            for name, kernel in kernels.items():
                library.impl(name, kernel, "CPU")
        yield
    finally:
        del library  # which puts torch's kernels back


@contextmanager
def widened(dtype: torch.dtype) -> Iterator[None]:
    """Computes through fp32 for speed. Also lets DeepSpeed train in fp16, which it refuses on such a CPU."""
    native = dtype == torch.bfloat16 and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    if get_accelerator().device_name() != "cpu" or dtype == torch.float32 or native:
        yield
        return
    products = {name: functools.partial(_through_fp32, getattr(torch, name)) for name in ("mm", "addmm", "bmm")}
    attention = functools.partial(_attention, torch.nn.functional.scaled_dot_product_attention)
    with (
        _cpu_kernels(**products),
        replaced(torch.nn.functional, scaled_dot_product_attention=attention),
        versions.allowing_fp16(),
    ):
        yield


def tiled() -> AbstractContextManager[None]:
    """Computes matrix products through fp32 in tiles, for measuring memory on any CPU.

    torch's own products and `widened` both hold fp32 copies of whole matrices, which a GPU does not.
    """
    addmm = functools.partial(_in_tiles, torch.zeros(3, _TILE**2, dtype=torch.float32, device="cpu"))
    return _cpu_kernels(mm=functools.partial(addmm, None), addmm=addmm)
