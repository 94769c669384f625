"""The gradient norm in one read, under DeepSpeed's own rules for which gradient counts on which rank.

Those rules look only at a few marks on each parameter. So our kernel reduces each class of equally marked parameters
to one number, and DeepSpeed gets these numbers in place of the gradients.
"""

from collections.abc import Iterable
from typing import Any

import torch
from deepspeed.runtime.utils import is_model_parallel_parameter
from torch import Tensor

from ds_collage.optim import kernels


class _CountedEverywhere:
    """A parameter, marked so that every rank counts it."""

    model_parallel = True
    ds_pipe_replicated = False

    def __init__(self, param: Tensor | None) -> None:
        self._param = param

    def __getattr__(self, name: str) -> Any:
        return getattr(self._param, name)


def stand_ins(pairs: Iterable[tuple[Tensor, Tensor]], device: Any) -> tuple[list[Tensor], list[Any]]:
    """For (gradient, parameter) pairs, a few one-element gradients with the same norm, and their parameters."""
    classes: dict[tuple[bool, bool], tuple[Tensor, list[Tensor]]] = {}
    for grad, param in pairs:
        marks = bool(getattr(param, "ds_pipe_replicated", False)), is_model_parallel_parameter(param)
        classes.setdefault(marks, (param, []))[1].append(grad)
    norms = [kernels.sum_of_squares(grads).sqrt().view(1).to(device) for _, grads in classes.values()]
    params = [param for param, _ in classes.values()]
    # Zero, or NaN if any gradient is not finite: an overflow shows even in a gradient that this rank does not count.
    overflow = 0 * sum(norms, torch.zeros(1, dtype=torch.float64, device=device))
    return [*norms, overflow], [*params, _CountedEverywhere(params[0] if params else None)]


def grad_scale(norm: Tensor | None, clip: float, loss_scale: float, device: Any) -> Tensor | None:
    """What DeepSpeed would multiply the gradients by. It stays on the norm's device, so nothing waits for it."""
    if clip > 0 and norm is not None:
        return 1 / (((norm / loss_scale + 1e-6) / clip).clamp(min=1) * loss_scale)
    return None if loss_scale == 1 else torch.full((), 1 / loss_scale, dtype=torch.float32, device=device)
