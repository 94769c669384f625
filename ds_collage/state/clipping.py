"""The factor that clips gradients. Without an engine also their norm, and the skip of a step that is not finite."""

import math
import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ds_collage.optim import dtensors, kernels


def grad_scale(norm: Tensor | float | None, clip: float, loss_scale: float, device: torch.device) -> Tensor | None:
    """Returns unscaling and clipping as one factor."""
    if clip > 0 and norm is not None:
        norm = norm if isinstance(norm, Tensor) else torch.full((), norm, dtype=torch.float32, device=device)
        return (1 / (((norm / loss_scale + 1e-6) / clip).clamp(min=1) * loss_scale)).to(device, torch.float32)
    return None if loss_scale == 1 else torch.full((), 1 / loss_scale, dtype=torch.float32, device=device)


@torch.no_grad()
def _norm(params: Iterable[Any]) -> float:
    """Sums in fp64, and over the ranks that hold different parts. This is the only wait for the device in a step."""
    grads: dict[tuple[torch.device, Any], list[Tensor]] = {}
    for param in params:
        grad = param.grad.coalesce().values() if param.grad.is_sparse else dtensors.local_like(param, param.grad)
        grads.setdefault((grad.device, dtensors.sharding_of(param)), []).append(grad)
    total = dtensors.total({place: kernels.sum_of_squares(own) for place, own in grads.items()})
    return 0.0 if total is None else math.sqrt(total)


class GradientCheck:
    """Tells whether one optimizer's gradients are finite. It reads them only if `clip` has not just done so."""

    def __init__(self, optimizer: Any) -> None:
        self._optimizer = optimizer
        self._clipped: tuple[weakref.ref[Tensor], list[int], bool] | None = None

    def _params(self) -> list[Any]:
        return [param for group in self._optimizer.param_groups for param in group["params"] if param.grad is not None]

    @staticmethod
    def _versions(params: list[Any]) -> list[int]:
        return [id(param.grad) for param in params] + [param.grad._version for param in params]

    def note(self, read: set[Tensor], is_finite: bool) -> None:
        if (params := self._params()) and read.issuperset(params):
            self._clipped = weakref.ref(params[0].grad), self._versions(params), is_finite

    def are_finite(self) -> bool:
        params, clipped, self._clipped = self._params(), self._clipped, None
        if clipped and clipped[0]() is not None and clipped[1] == self._versions(params):
            return clipped[2]
        return math.isfinite(_norm(params))


@torch.no_grad()
def clip(params: Iterable[Any], max_norm: float, checks: Iterable[GradientCheck]) -> float:
    """Clips gradients in place, and returns their norm. torch would round the norm and the factor to their dtype."""
    params = [*dict.fromkeys(param for param in params if param.grad is not None)]
    norm = _norm(params)
    scale = grad_scale(norm, max_norm, 1, torch.device("cpu")) if math.isfinite(norm) else None
    if scale is not None and (factor := scale.item()) < 1:
        grads = [dtensors.local(param.grad) for param in params]
        if on_gpus := [grad for grad in grads if grad.is_cuda]:
            torch._foreach_mul_(on_gpus, factor)
        for grad in (grad for grad in grads if not grad.is_cuda):  # their foreach would round the factor to bf16
            grad.mul_(factor)
    for check in checks:
        check.note(set(params), math.isfinite(norm))
    return norm
