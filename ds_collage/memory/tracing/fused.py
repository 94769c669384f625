"""Stand-ins that keep for backward what a GPU's fused kernels keep. On the meta device torch would run plain math."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.nn import functional
from transformers import AttentionInterface

from ds_collage.zero.hooks.patching import replaced

# FlashAttention, under a name for which transformers neither loads a package nor makes a mask.
MASKLESS = "ds_collage_maskless"


class _Attention(torch.autograd.Function):
    """Keeps the query, key, value, mask and output, and one fp32 number for each query and head."""

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> Tensor:
        if query.shape[-1] == value.shape[-1]:
            output = torch.empty_like(query)
        else:
            samples, heads, length = query.shape[:3]
            output = query.new_empty(samples, length, heads, value.shape[-1]).transpose(1, 2)
        ctx.save_for_backward(query, key, value, mask, output, query.new_empty(query.shape[:-1], dtype=torch.float32))
        return output

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(ctx.saved_tensors, ctx.needs_input_grad, strict=False)
        return tuple(torch.empty_like(tensor) if needed else None for tensor, needed in pairs)


def _attention(query: Tensor, key: Tensor, value: Tensor, attn_mask: Tensor | None = None, *_: Any, **__: Any) -> Any:
    return _Attention.apply(query, key, value, None if attn_mask is None else attn_mask.to(query.dtype))


def _maskless_attention(_: Any, query: Tensor, key: Tensor, value: Tensor, *__: Any, **___: Any) -> tuple[Tensor, None]:
    by_token = query.transpose(1, 2).contiguous().transpose(1, 2)
    return _attention(by_token, key, value).transpose(1, 2), None


def _dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    """Its mask takes one byte."""
    return torch.native_dropout(input, p, True)[0] if training and p else input


AttentionInterface.register(MASKLESS, _maskless_attention)


@contextmanager
def as_on_a_gpu() -> Iterator[None]:
    make = torch.tensor

    def tensor(data: Any, *, device: Any = None, **options: Any) -> Tensor:
        """By way of the CPU, so that its values stay known."""
        return make(data, **options).to(device)

    def formatted(scalar: Tensor, form: str) -> str:
        """Some routers name an expert by one."""
        return format(scalar.item() if scalar.dim() == 0 else str(scalar), form)

    with (
        mock.patch.object(Tensor, "__format__", formatted),
        replaced(functional, scaled_dot_product_attention=_attention, dropout=_dropout),
        replaced(torch, tensor=tensor),
    ):
        yield
