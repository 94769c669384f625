"""What tells AdamW and SGD apart outside the kernels: their hyperparameters, their moments and their scalars."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

MOMENT_FLOOR = 2.0**-100
# In a compact mode, rounding the first moment moves a weight by at most so many times the rate.
MOST_AMENDS = 7


class AdamWScalars(NamedTuple):
    """The fields of Scalars in span.h."""

    step_size: float
    decay: float
    beta1: float
    one_minus_beta1: float
    beta2: float
    root_one_minus_beta2: float
    eps: float


class SgdScalars(NamedTuple):
    step_size: float
    decay: float
    l2: float
    momentum: float
    one_minus_dampening: float
    from_grad: float
    from_buffer: float


def _adamw_scalars(group: Mapping[str, Any], step: int) -> AdamWScalars:
    lr, beta1, beta2 = float(group["lr"]), *map(float, group["betas"])
    root_correction2 = math.sqrt(1 - beta2**step)
    step_size = lr * root_correction2 / (1 - beta1**step)
    # A second moment that was floored to zero must not make the denominator vanish.
    eps = max(float(group["eps"]) * root_correction2, math.sqrt(MOMENT_FLOOR))
    return AdamWScalars(
        step_size, lr * float(group["weight_decay"]), beta1, 1 - beta1, beta2, math.sqrt(1 - beta2), eps
    )


def amends(group: Mapping[str, Any], step: int) -> tuple[float, float]:
    """In units of this step's size: how far a part of u would move its weight in all later steps, and the limit."""
    beta1, beta2 = map(float, group["betas"])
    correction1 = 1 - beta1**step
    return correction1 * beta1 / (1 - beta1), MOST_AMENDS * correction1 / math.sqrt(1 - beta2**step)


def _sgd_scalars(group: Mapping[str, Any], step: int) -> SgdScalars:
    momentum = float(group["momentum"])
    # As in torch, the buffer starts as the first gradient, and decay joins the gradient.
    undampened = 1 - float(group["dampening"]) if momentum and step > 1 else 1.0
    mix = (1.0, momentum) if group["nesterov"] else (0.0, 1.0)
    return SgdScalars(float(group["lr"]), 0.0, float(group["weight_decay"]), momentum, undampened, *mix)


@dataclass(frozen=True)
class Algorithm:
    name: str
    hyperparameters: tuple[str, ...]
    # The state keys of the kernel's two moments. Only the second may have a δ.
    first: str | None
    second: str
    scalars: Callable[[Mapping[str, Any], int], Any]

    @property
    def optimizer_type(self) -> str:
        return f"Collage{self.name}"

    @property
    def moments(self) -> tuple[str, ...]:
        return (self.first, self.second) if self.first else (self.second,)

    def moments_for(self, group: Mapping[str, Any]) -> tuple[str, ...]:
        return self.moments if self.first or group["momentum"] else ()


ADAMW = Algorithm("AdamW", ("lr", "betas", "eps", "weight_decay"), "exp_avg", "exp_avg_sq", _adamw_scalars)
SGD = Algorithm(
    "SGD", ("lr", "momentum", "dampening", "weight_decay", "nesterov"), None, "momentum_buffer", _sgd_scalars
)


def of_saved(group: Mapping[str, Any]) -> Algorithm | None:
    """The one that a saved parameter group, ours or torch's, belongs to."""
    return ADAMW if "betas" in group else SGD if "nesterov" in group else None
