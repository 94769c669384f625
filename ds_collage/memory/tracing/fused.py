"""Stand-ins that keep for backward what a GPU's fused kernels keep. On the meta device torch would run plain math."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.nn import functional
from transformers import AttentionInterface

from ds_collage._patching import replaced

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


def _attention_before_ampere(query: Tensor, key: Tensor, value: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Those GPUs have no fused kernel for grouped queries, so torch computes and keeps all scores, in fp32."""
    if kwargs.get("enable_gqa") and query.shape[1] != key.shape[1]:
        return torch._scaled_dot_product_attention_math(query, key, value, *args, **kwargs)[0]
    return _attention(query, key, value, *args, **kwargs)


def _ulysses_attention(ranks: int, query: Tensor, key: Tensor, value: Tensor, *_: Any, **__: Any) -> Tensor:
    """All-to-alls trade this rank's tokens of every head for all tokens of a few heads: copies of the same size."""
    copies = max(1, ranks // key.shape[1])  # every rank needs a key-value head
    exchanged = query.clone(), key.repeat(1, copies, 1, 1), value.repeat(1, copies, 1, 1)
    return _attention(*exchanged).clone()


def _maskless_attention(_: Any, query: Tensor, key: Tensor, value: Tensor, *__: Any, **___: Any) -> tuple[Tensor, None]:
    by_token = query.transpose(1, 2).contiguous().transpose(1, 2)
    return functional.scaled_dot_product_attention(by_token, key, value).transpose(1, 2), None


def _dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    """Its mask takes one byte."""
    return torch.native_dropout(input, p, True)[0] if training and p else input


AttentionInterface.register(MASKLESS, _maskless_attention)


@contextmanager
def as_on_a_gpu(before_ampere: bool, sequence_ranks: int) -> Iterator[None]:
    make = torch.tensor
    attention: Any = _attention_before_ampere if before_ampere else _attention
    if sequence_ranks > 1:
        attention = functools.partial(_ulysses_attention, sequence_ranks)

    def tensor(data: Any, *, device: Any = None, **options: Any) -> Tensor:
        """By way of the CPU, so that its values stay known."""
        return make(data, **options).to(device)

    def formatted(scalar: Tensor, form: str) -> str:
        """Some routers name an expert by one."""
        return format(scalar.item() if scalar.dim() == 0 else str(scalar), form)

    start_autocast = torch.autocast.__init__

    def autocast(self: Any, device_type: str, *args: Any, **kwargs: Any) -> None:
        """torch has none for the meta device, and some modules turn it off for theirs, as LoRA on experts does."""
        start_autocast(self, "cpu" if device_type == "meta" else device_type, *args, **kwargs)

    with (
        mock.patch.object(torch.autocast, "__init__", autocast),
        mock.patch.object(Tensor, "__format__", formatted),
        replaced(functional, scaled_dot_product_attention=attention, dropout=_dropout),
        replaced(torch, tensor=tensor),
    ):
        yield
