"""One kernel call: tensors that share their formats, a device, hyperparameters and a step count."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ds_collage.optim import dither
from ds_collage.optim.algorithms import Algorithm, amends
from ds_collage.storage.modes import DELTA_OF, WEIGHT, WEIGHT_DELTA, chunks, window
from ds_collage.storage.table import COMPACT_MODES

_COUNTERS = 1 << 32


class Segment(NamedTuple):
    """Consecutive elements of a weight that belong to one parameter of the model, or are padding."""

    size: int
    counter: int
    counted: bool


class Piece(NamedTuple):
    """Small flat views of the stored tensors, with their gradient in fp32, not yet scaled."""

    stored: dict[str, Tensor]
    grad: Tensor
    counter: int | None  # if the weight is rounded stochastically
    sums: Tensor | None  # if it counts in the metrics


@dataclass
class Batch:
    algorithm: Algorithm
    group: dict[str, Any]
    step: int
    grad_scale: Tensor | None = None
    weights: list[Tensor] = field(default_factory=list)
    states: list[dict[str, Any]] = field(default_factory=list)
    # End to end they cover the weights: one for each, or many pieces for a flat ZeRO shard.
    grads: list[Tensor] = field(default_factory=list)
    # For each gradient, or for none: the counter of its first element, and whether it counts in the metrics.
    origins: list[tuple[int, bool]] = field(default_factory=list)
    sums: Tensor | None = None

    def scalars(self) -> Any:
        return self.algorithm.scalars(self.group, self.step)

    @property
    def is_compact(self) -> bool:
        return self.group["mode"] in COMPACT_MODES and self.weights[0].dtype == torch.bfloat16

    @property
    def counter(self) -> int | None:
        """What the step adds to each element's, unless nothing is rounded at random."""
        if self.group["mode"] == "stochastic" and self.weights[0].dtype == torch.bfloat16:
            return dither.counter_for("step", self.step)
        return 0 if self.is_compact else None

    def cut_into(self, segments: list[Segment]) -> None:
        """Cuts the gradients where the segments, which cover the weights too, end."""
        grads, self.grads = (grad.view(-1) for grad in self.grads if grad.numel()), []
        rest = self.weights[0].new_empty(0)
        for size, counter, counted in segments:
            done = 0
            while done < size:
                grad = rest if rest.numel() else next(grads)
                self.grads.append(grad[: size - done])
                self.origins.append(((counter + done) % _COUNTERS, counted))
                rest = grad[size - done :]
                done += self.grads[-1].numel()

    def kernel_arguments(self) -> tuple[Any, ...]:
        """The Arguments of tensors.h."""
        first, second = self.algorithm.first, self.algorithm.second
        keys = WEIGHT_DELTA, first, second, DELTA_OF[second]
        read = dict.__getitem__  # a WeightState's own is slower
        state = [[*map(read, self.states, itertools.repeat(key))] if key in self.states[0] else [] for key in keys]
        tensors = [self.weights, *state], self.grads
        name = self.algorithm.name.lower()
        compact = (*amends(self.group, self.step), *dither.phases(self.step)) if self.is_compact else None
        return name, *tensors, self.scalars(), self.grad_scale, self.counter, self.origins, self.sums, compact

    def pieces(self) -> Iterator[Piece]:
        origins = self.origins or itertools.repeat((0, True))
        grads = ((grad.view(-1), *origin) for grad, origin in zip(self.grads, origins, strict=False) if grad.numel())
        of_step = self.counter
        for weight, state in zip(self.weights, self.states, strict=True):
            offset = 0
            while offset < weight.numel():
                grad, first, counted = next(grads)
                for part in chunks(grad.numel()):
                    stored = window({WEIGHT: weight, **state}, slice(offset + part.start, offset + part.stop))
                    counter = None if of_step is None else of_step + first + part.start
                    yield Piece(stored, grad[part].float(), counter, self.sums if counted else None)
                offset += grad.numel()
