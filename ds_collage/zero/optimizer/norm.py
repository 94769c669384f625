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


class _CountedOnEveryRank:
    """Stands in for a parameter, with the flags that make every rank count it."""

    model_parallel = True
    ds_pipe_replicated = False

    def __init__(self, param: Tensor | None) -> None:
        self._param = param

    def __getattr__(self, name: str) -> Any:
        return getattr(self._param, name)


def norms_by_parallelism(
    pairs: Iterable[tuple[Tensor, Tensor]], device: torch.device | str
) -> tuple[list[Tensor], list[Any]]:
    """Takes (gradient, parameter) pairs. Returns a norm for each combination of flags, and a parameter for each."""
    classes: dict[tuple[bool, bool], tuple[Tensor, list[Tensor]]] = {}
    for grad, param in pairs:
        marks = bool(getattr(param, "ds_pipe_replicated", False)), is_model_parallel_parameter(param)
        classes.setdefault(marks, (param, []))[1].append(grad)
    norms = [
        kernels.sum_of_squares(grads).sqrt().view(1).to(device, non_blocking=True) for _, grads in classes.values()
    ]
    params = [param for param, _ in classes.values()]
    # Zero, or NaN if any gradient is not finite: an overflow shows even in a gradient that this rank does not count.
    overflow = 0 * sum(norms, torch.zeros(1, dtype=torch.float64, device=device))
    return [*norms, overflow], [*params, _CountedOnEveryRank(params[0] if params else None)]


def inf_if_overflowed(norm: Tensor) -> Tensor:
    """Turns DeepSpeed's -1, for a norm that is not finite, into infinity, which survives a sum of squares."""
    return norm.masked_fill(norm < 0, math.inf)
