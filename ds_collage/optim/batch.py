"""One kernel call: tensors that share their formats, a device, hyperparameters and a step count."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ds_collage.optim import dither
from ds_collage.optim.algorithms import Algorithm
from ds_collage.storage import codes
from ds_collage.storage.modes import CHUNK, DELTA_OF, WEIGHT, WEIGHT_DELTA, chunks, window
from ds_collage.storage.table import COMPACT_MODES

_MAX_FEEDBACK = 7  # in a compact mode, error feedback moves a weight by at most this many times the learning rate


class CompactScalars(NamedTuple):
    """For the compact modes. A ratio is m / √v times RATIO_SCALE, and a phase is the first element's threshold."""

    gain: float  # of the error feedback: how far a rounded-away part of m would have moved its weight in later steps
    gain_times_ratio: float  # holds the feedback to its limit: the gain is at most this over the ratio's binade
    largest_ratio: float  # whose feedback is still within the limit
    weight_phase: int
    root_phase: int
    ratio_phase: int


class Segment(NamedTuple):
    """Consecutive elements of a weight that belong to one parameter of the model, or are padding."""

    size: int
    rng_offset: int
    in_metrics: bool


def segment_table(segments: Iterable[Segment]) -> np.ndarray:
    """Returns the segments as the rows of an array, which the kernel reads without any work in Python."""
    return np.array([segment for segment in segments if segment.size], dtype=np.int64).reshape(-1, 3)


def chunk_size(tensors: list[Tensor]) -> int:
    """Returns how many elements PyTorch operations take at once.

    A CPU's chunks fit its cache. A GPU's are longer, so that it is not left waiting for launches, but short enough for
    their temporaries to stay well under a byte for each parameter.
    """
    return CHUNK if tensors[0].is_cpu else max(CHUNK, min(1 << 24, sum(map(Tensor.numel, tensors)) // 256))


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
    # A segment_table that covers them too. Without one, each gradient is a segment with an RNG offset of 0.
    segments: np.ndarray | None = None
    sums: Tensor | None = None

    def scalars(self) -> Any:
        return self.algorithm.scalars(self.group, self.step)

    @property
    def is_compact(self) -> bool:
        is_bf16 = self.weights[0].dtype == torch.bfloat16
        return self.group["mode"] in COMPACT_MODES and (is_bf16 or codes.is_coded(self.states[0].get(codes.FIRST)))

    @property
    def rng_offset(self) -> int | None:
        """What this step adds to each element's RNG offset, or None if nothing is rounded stochastically."""
        if self.group["mode"] == "stochastic" and self.weights[0].dtype == torch.bfloat16:
            return dither.rng_offset_for("step", self.step)
        return 0 if self.is_compact else None

    def compact_scalars(self) -> CompactScalars:
        if self.algorithm.orthogonalizes:  # only its weight is rounded
            return CompactScalars(0, 0, 0, *dither.phases(self.step))
        beta1, beta2 = map(float, self.group["betas"])
        correction1, width = 1 - beta1**self.step, codes.width_of(self.states[0])
        limit = _MAX_FEEDBACK * correction1 / math.sqrt(1 - beta2**self.step)  # in units of this step's size
        gain_times_ratio = limit * 2 ** (23 - width.ratio_shift)  # a binade has that many codes
        gain = min(correction1 * beta1 / (1 - beta1), gain_times_ratio / codes.LEAST_NORMAL_RATIO)
        top_gain = min(gain, gain_times_ratio / codes.TOP_RATIO_BINADE)
        largest = width.top_ratio + limit / max(top_gain, 2.0**-20)
        scaled = gain_times_ratio * codes.RATIO_SCALE, largest * codes.RATIO_SCALE
        return CompactScalars(gain, *scaled, *dither.phases(self.step))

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
            segments=self.segments,
            grad_scale=self.grad_scale,
            scalars=self.scalars(),
            compact=self.compact_scalars() if self.is_compact else None,
            rng_offset=self.rng_offset,
            sums=self.sums,
        )

    def _grads_by_segment(self) -> Iterator[tuple[Tensor, int, bool]]:
        """Cuts the gradients at the ends of the segments. Yields each piece, its RNG offset and `in_metrics`."""
        grads, rest = (grad.view(-1) for grad in self.grads if grad.numel()), self.weights[0].new_empty(0)
        if self.segments is None:
            yield from ((grad, 0, True) for grad in grads)
            return
        for size, rng_offset, in_metrics in self.segments.tolist():
            while size:
                grad = rest if rest.numel() else next(grads)
                piece, rest = grad[:size], grad[size:]
                yield piece, rng_offset, in_metrics
                size, rng_offset = size - len(piece), rng_offset + len(piece)

    def chunked(self) -> Iterator[Chunk]:
        grads, of_step, at_once = self._grads_by_segment(), self.rng_offset, chunk_size(self.weights)
        for weight, state in zip(self.weights, self.states, strict=True):
            offset = 0
            while offset < weight.numel():
                grad, first, in_metrics = next(grads)
                for part in chunks(grad.numel(), at_once):
                    stored = window({WEIGHT: weight, **state}, slice(offset + part.start, offset + part.stop))
                    rng_offset = None if of_step is None else of_step + first + part.start
                    yield Chunk(stored, grad[part].float(), rng_offset, self.sums if in_metrics else None)
                offset += grad.numel()
