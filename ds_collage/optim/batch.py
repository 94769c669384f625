"""One kernel call: tensors that share a layout, a device, hyperparameters and a step count."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ds_collage.optim.modes import SLOTS, STATE_KEYS, WEIGHT, chunks, window

MOMENT_FLOOR = 2.0**-100


class Scalars(NamedTuple):
    """The fields of AdamWScalars in span.h."""

    beta1: float
    one_minus_beta1: float
    beta2: float
    root_one_minus_beta2: float
    step_size: float
    eps: float
    decay: float


@dataclass
class Batch:
    layout: str
    group: dict[str, Any]
    step: int
    grad_scale: Tensor | None = None
    weights: list[Tensor] = field(default_factory=list)
    states: list[dict[str, Any]] = field(default_factory=list)
    # End to end they cover the weights: one for each, or many pieces for a flat ZeRO shard.
    grads: list[Tensor] = field(default_factory=list)

    def scalars(self) -> Scalars:
        lr, beta1, beta2 = float(self.group["lr"]), *map(float, self.group["betas"])
        root_correction2 = math.sqrt(1 - beta2**self.step)
        step_size = lr * root_correction2 / (1 - beta1**self.step)
        # A second moment that was floored to zero must not make the denominator vanish.
        eps = max(float(self.group["eps"]) * root_correction2, math.sqrt(MOMENT_FLOOR))
        decay = lr * float(self.group["weight_decay"])
        return Scalars(beta1, 1 - beta1, beta2, math.sqrt(1 - beta2), step_size, eps, decay)

    def kernel_arguments(self) -> tuple[Any, ...]:
        keys = STATE_KEYS[self.layout]
        stored = [self.weights] + [[state[key] for state in self.states] if key in keys else [] for key in SLOTS[1:]]
        return self.layout, stored, self.grads, self.scalars(), self.grad_scale

    def pieces(self) -> Iterator[tuple[dict[str, Tensor], Tensor]]:
        """Small flat views of the stored tensors, each with its gradient in fp32, not yet scaled."""
        grads = (grad.view(-1) for grad in self.grads if grad.numel())
        for weight, state in zip(self.weights, self.states, strict=True):
            offset = 0
            while offset < weight.numel():
                grad = next(grads)
                for part in chunks(grad.numel()):
                    stored = window({WEIGHT: weight, **state}, slice(offset + part.start, offset + part.stop))
                    yield stored, grad[part].float()
                offset += grad.numel()
