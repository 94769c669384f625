"""Builds a model whose matrices take no memory until they are split, so that a rank only ever holds its own part."""

import torch
from accelerate import init_empty_weights
from torch import nn

from ds_collage.training.models import Model


def _stand_in(name: str, param: torch.Tensor) -> torch.Tensor:
    if param.dim() < 2:
        return torch.full(param.shape, float("bias" not in name), dtype=param.dtype)
    # Each row is the one before, shifted by two. That is random enough for gradients to stay finite.
    strides = range(param.dim(), 0, -1)
    numbers = 0.02 * torch.randn(param.dim() * sum(param.shape))
    return numbers.to(param.dtype).as_strided(param.shape, tuple(strides))


def build(model: Model, dtype: torch.dtype) -> nn.Module:
    """Builds the model. Its weights depend on how they are split, so it is only for measuring memory."""
    with init_empty_weights():
        module = model.build(dtype)
    for name, param in list(module.named_parameters(remove_duplicate=False)):
        owner, _, key = name.rpartition(".")
        setattr(module.get_submodule(owner), key, nn.Parameter(_stand_in(name, param), param.requires_grad))
    module.tie_weights()
    return module


def fill(module: nn.Module) -> None:
    """Allocates the parameters that have not been split."""
    for param in module.parameters():
        param.data = param.data.contiguous()
