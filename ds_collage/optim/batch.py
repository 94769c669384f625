"""One kernel call: tensors that share their formats, a device, hyperparameters and a step count."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ds_collage.optim import dither
from ds_collage.optim.algorithms import Algorithm
from ds_collage.storage.modes import DELTA_OF, WEIGHT, WEIGHT_DELTA, chunks, window
from ds_collage.storage.table import COMPACT_MODES

_RNG_PERIOD = 1 << 32
_MAX_FEEDBACK = 7  # in a compact mode, error feedback moves a weight by at most this many times the learning rate


class CompactScalars(NamedTuple):
    """For the compact modes. `gain` and `limit` of the error feedback are in units of this step's size."""

    gain: float  # how far a rounded-away part of m / √v would have moved its weight in all later steps
    limit: float
    weight_phase: int
    root_phase: int
    ratio_phase: int


class Segment(NamedTuple):
    """Consecutive elements of a weight that belong to one parameter of the model, or are padding."""

    size: int
    rng_offset: int
    in_metrics: bool


class Chunk(NamedTuple):
    """Small flat views of the stored tensors, with their gradient in fp32, not yet scaled."""

    stored: dict[str, Tensor]
    grad: Tensor
    rng_offset: int | None  # if the weight is rounded stochastically
    sums: Tensor | None  # if it counts in the metrics


@dataclass
class Batch:
    algorithm: Algorithm
    group: dict[str, Any]
    step: int
    grad_scale: Tensor | None = None
    weights: list[Tensor] = field(default_factory=list)
    states: list[dict[str, Any]] = field(default_factory=list)
    # Laid end to end, they cover the weights: one for each weight, or many pieces for a flat ZeRO shard.
    grads: list[Tensor] = field(default_factory=list)
    # Empty, or for each gradient: the RNG offset of its first element, and whether it counts in the metrics.
    grad_offsets: list[tuple[int, bool]] = field(default_factory=list)
    sums: Tensor | None = None

    def scalars(self) -> Any:
        return self.algorithm.scalars(self.group, self.step)

    @property
    def is_compact(self) -> bool:
        return self.group["mode"] in COMPACT_MODES and self.weights[0].dtype == torch.bfloat16

    @property
    def rng_offset(self) -> int | None:
        """What this step adds to each element's RNG offset, or None if nothing is rounded stochastically."""
        if self.group["mode"] == "stochastic" and self.weights[0].dtype == torch.bfloat16:
            return dither.rng_offset_for("step", self.step)
        return 0 if self.is_compact else None

    def cut_into(self, segments: list[Segment]) -> None:
        """Cuts the gradients at the ends of the segments, which also cover the weights."""
        grads, self.grads = (grad.view(-1) for grad in self.grads if grad.numel()), []
        rest = self.weights[0].new_empty(0)
        for size, rng_offset, in_metrics in segments:
            done = 0
            while done < size:
                grad = rest if rest.numel() else next(grads)
                self.grads.append(grad[: size - done])
                self.grad_offsets.append(((rng_offset + done) % _RNG_PERIOD, in_metrics))
                rest = grad[size - done :]
                done += self.grads[-1].numel()

    def compact_scalars(self) -> CompactScalars:
        if self.algorithm.orthogonalizes:  # only its weight is rounded
            return CompactScalars(0, 0, *dither.phases(self.step))
        beta1, beta2 = map(float, self.group["betas"])
        correction1 = 1 - beta1**self.step
        limit = _MAX_FEEDBACK * correction1 / math.sqrt(1 - beta2**self.step)
        return CompactScalars(correction1 * beta1 / (1 - beta1), limit, *dither.phases(self.step))

    def _state_tensors(self, key: str | None) -> list[Tensor]:
        if key not in self.states[0]:
            return []
        return [*map(dict.__getitem__, self.states, itertools.repeat(key))]  # a WeightState's own lookup is slower

    def kernel_arguments(self) -> SimpleNamespace:
        """Returns the fields that `checked_call` in tensors.h reads by name."""
        *first, second = ("",) if self.algorithm.orthogonalizes else self.algorithm.moments
        return SimpleNamespace(
            algorithm=self.algorithm.name,
            weights=self.weights,
            weight_deltas=self._state_tensors(WEIGHT_DELTA),
            first_moments=self._state_tensors(first[0] if first else None),
            second_moments=self._state_tensors(second),
            second_moment_deltas=self._state_tensors(DELTA_OF.get(second)),
            grads=self.grads,
            grad_offsets=self.grad_offsets,
            grad_scale=self.grad_scale,
            scalars=self.scalars(),
            compact=self.compact_scalars() if self.is_compact else None,
            rng_offset=self.rng_offset,
            sums=self.sums,
        )

    def chunked(self) -> Iterator[Chunk]:
        grad_offsets = self.grad_offsets or itertools.repeat((0, True))
        with_offsets = zip(self.grads, grad_offsets, strict=False)
        grads = ((grad.view(-1), *offsets) for grad, offsets in with_offsets if grad.numel())
        of_step = self.rng_offset
        for weight, state in zip(self.weights, self.states, strict=True):
            offset = 0
            while offset < weight.numel():
                grad, first, in_metrics = next(grads)
                for part in chunks(grad.numel()):
                    stored = window({WEIGHT: weight, **state}, slice(offset + part.start, offset + part.stop))
                    rng_offset = None if of_step is None else of_step + first + part.start
                    yield Chunk(stored, grad[part].float(), rng_offset, self.sums if in_metrics else None)
                offset += grad.numel()
