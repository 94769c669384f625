"""CollageSGD."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ds_collage.optim.algorithms import SGD
from ds_collage.optim.base import CollageOptimizer


class CollageSGD(CollageOptimizer):
    """SGD for 16-bit weights that keeps a small correction δ in place of an fp32 master copy.

    Args:
        params, lr, momentum, dampening, weight_decay, nesterov, maximize: as in `torch.optim.SGD`.
        foreach, fused, differentiable: as in `CollageAdamW`.
        mode, arithmetic, metrics_interval: as in `CollageAdamW`. The momentum is stored as the mode stores AdamW's
            second moment, and not at all while `momentum` is 0.
    """

    _algorithm = SGD

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float = 0,
        nesterov: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        differentiable: bool = False,
        fused: bool | None = None,
        mode: str = "plus",
        arithmetic: str = "fused",
        metrics_interval: int = 0,
    ) -> None:
        defaults = dict(lr=lr, momentum=momentum, dampening=dampening, weight_decay=weight_decay, nesterov=nesterov)
        switches = dict(maximize=maximize, foreach=foreach, differentiable=differentiable, fused=fused)
        super().__init__(params, {**defaults, **switches, "mode": mode, "arithmetic": arithmetic}, metrics_interval)
