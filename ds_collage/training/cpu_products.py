"""16-bit products and attention on a CPU without instructions for them: summed in fp32 and rounded once, as on a GPU.

torch's own emulation is about 8 times slower for bf16 and 100 times for fp16, on Ice Lake.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator
from torch import Tensor

from ds_collage.zero.hooks.patching import replaced


def _through_fp32(product: Callable[..., Tensor], first: Tensor, *others: Tensor, **factors: Any) -> Tensor:
    """The overload with `out` is not replaced, so this does not call itself."""
    wide = torch.float32 if first.dtype in (torch.bfloat16, torch.float16) else first.dtype
    operands = (operand.to(wide) if operand.dtype == first.dtype else operand for operand in (first, *others))
    return product(*operands, **factors, out=first.new_empty(0, dtype=wide)).to(first.dtype)


def _attention(stock: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
    def wide(value: Any) -> Any:
        return value.float() if isinstance(value, Tensor) and value.is_floating_point() else value

    query = args[0] if args else kwargs["query"]
    return stock(*map(wide, args), **{name: wide(value) for name, value in kwargs.items()}).to(query.dtype)


@contextmanager
def widened(dtype: torch.dtype) -> Iterator[None]:
    """Also lets DeepSpeed train in fp16, which it refuses on such a CPU for being slow."""
    native = dtype == torch.bfloat16 and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    if get_accelerator().device_name() != "cpu" or dtype == torch.float32 or native:
        yield
        return
    library = torch.library.Library("aten", "IMPL")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that a kernel is being overridden
            for name in ("mm", "addmm", "bmm"):
                library.impl(name, functools.partial(_through_fp32, getattr(torch, name)), "CPU")
        attention = functools.partial(_attention, torch.nn.functional.scaled_dot_product_attention)
        with (
            replaced(torch.nn.functional, scaled_dot_product_attention=attention),
            replaced(get_accelerator(), is_fp16_supported=lambda: True),
        ):
            yield
    finally:
        del library  # which puts torch's kernels back
