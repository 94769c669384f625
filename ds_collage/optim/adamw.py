"""CollageAdamW."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ds_collage.optim.algorithms import ADAMW
from ds_collage.optim.base import CollageOptimizer


class CollageAdamW(CollageOptimizer):
    """AdamW for 16-bit weights that keeps a small correction δ in place of an fp32 master copy.

    Args:
        params, lr, betas, eps, weight_decay, maximize: as in `torch.optim.AdamW`.
        foreach, fused, capturable: accepted, and without effect. Capturing a step in a CUDA graph is an error.
        amsgrad, differentiable: must be false.
        mode: "light" keeps a bf16 δ for the weight (10 bytes per parameter, gradient included); "plus" keeps one for
            the second moment too (12 bytes); "exact" is "plus" with a δ that makes each weight an fp32 number.
            "compact9" to "compact6" take as many bytes, by keeping the moments in 24 or 16 bits together.
            "bf16", "fp32-moments", "stochastic" and "kahan" are baselines to compare with.
        arithmetic: "fused" computes in fp32 registers; "paper" rounds every operation to bf16, as "kahan" always does.
        metrics_interval: measure every so many steps, or never if 0.

    Attributes:
        kernel: the name of the path that ran last, such as "cuda", "avx512", "torch" or "paper".
        metrics: effective descent quality, lost updates and norms of the last measured step.
    """

    _algorithm = ADAMW

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        mode: str = "plus",
        arithmetic: str = "fused",
        metrics_interval: int = 0,
    ) -> None:
        defaults = dict(lr=lr, betas=betas, eps=eps, weight_decay=weight_decay, mode=mode, arithmetic=arithmetic)
        switches = dict(amsgrad=amsgrad, maximize=maximize, capturable=capturable, differentiable=differentiable)
        super().__init__(params, {**defaults, **switches, "foreach": foreach, "fused": fused}, metrics_interval)
