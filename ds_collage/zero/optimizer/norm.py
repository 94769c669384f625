"""Computes the gradient norm in one read, under DeepSpeed's rules for which gradient counts on which rank.

Those rules look only at a few flags on each parameter. So the kernel computes one norm for all parameters with the same
flags, and DeepSpeed combines these over the ranks.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from deepspeed.runtime.utils import is_model_parallel_parameter
from torch import Tensor

from ds_collage.optim import kernels

GradientClass = tuple[Tensor, list[Tensor]]  # a parameter, and the gradients of all that have its flags


class _CountedOnEveryRank:
    """Stands in for a parameter, with the flags that make every rank count it."""

    model_parallel = True
    ds_pipe_replicated = False

    def __init__(self, param: Tensor | None) -> None:
        self._param = param

    def __getattr__(self, name: str) -> Any:
        return getattr(self._param, name)


def _flags(param: Tensor) -> tuple[bool, bool]:
    return bool(getattr(param, "ds_pipe_replicated", False)), is_model_parallel_parameter(param)


def have_same_flags(params: Iterable[Tensor]) -> bool:
    return len(set(map(_flags, params))) == 1


def by_flags(pairs: Iterable[tuple[Tensor, Tensor]]) -> list[GradientClass]:
    """Sorts (gradient, parameter) pairs into a class for each combination of flags."""
    classes: dict[tuple[bool, bool], GradientClass] = {}
    for grad, param in pairs:
        classes.setdefault(_flags(param), (param, []))[1].append(grad)
    return list(classes.values())


def norms_of(
    classes: list[GradientClass], device: torch.device | str, of_one_shard: bool = True
) -> tuple[list[Tensor], list[Any]]:
    """Returns a norm and a parameter for each class, which DeepSpeed takes in place of gradients and parameters."""
    sums = [kernels.sum_of_squares(grads, of_one_shard) for _, grads in classes]
    norms = [total.sqrt().view(1).to(device, non_blocking=True) for total in sums]
    params = [param for param, _ in classes]
    # Zero, or NaN if any gradient is not finite: an overflow shows even in a gradient that this rank does not count.
    overflow = 0 * sum(norms, torch.zeros(1, dtype=torch.float64, device=device))
    return [*norms, overflow], [*params, _CountedOnEveryRank(params[0] if params else None)]


def inf_if_overflowed(norm: Tensor) -> Tensor:
    """Turns DeepSpeed's -1, for a norm that is not finite, into infinity, which survives a sum of squares."""
    return norm.masked_fill(norm < 0, math.inf)
