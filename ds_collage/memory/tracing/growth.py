"""Predicts a model's timeline at any micro-batch size and length, from as few traces as possible."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from ds_collage.memory.tracing.recorder import TooManyOperations
from ds_collage.memory.tracing.timeline import Timeline, through

_MOST_OPERATIONS = 4000  # in one module
_USUAL_STRIDE, _STRIDE_OF_A_SCAN = 64, 8


@dataclass
class _Fit:
    """A fit that is valid at least from length `low` to `high`. A sliding window, for example, starts another."""

    at: Callable[[int], Timeline]
    low: int
    high: int

    def distance(self, length: int) -> float:
        return max(self.low / length, length / self.high, 1)


class Growth:
    def __init__(self, trace: Callable[[int, int, float], Timeline], chunk: int, positions: int | None) -> None:
        """Takes `trace(samples, length, most operations)`, and the `chunk` length to which the model pads."""
        self.chunk = chunk
        self._trace = functools.cache(trace)
        self._positions = positions or math.inf
        self._stride = max(1, int(min(chunk if chunk > 1 else _USUAL_STRIDE, self._positions / 4)))
        self._curves: dict[int, list[_Fit]] = {}
        self._by_samples: dict[int, Callable[[int], Timeline]] = {}
        self._extrapolated: dict[int, Callable[[int], Timeline]] = {}
        self.longest_traced: int | None = None  # of a model that loops over its tokens

    def at(self, samples: int, length: int) -> Timeline:
        if self.longest_traced is None:
            try:
                return self._trace(samples, length, _MOST_OPERATIONS)
            except TooManyOperations:
                short = (self._trace(samples, times * _STRIDE_OF_A_SCAN, math.inf) for times in (1, 2))
                by_token = len({line.bytes.shape for line in short}) > 1  # or by chunk
                self.longest_traced = 3 * (_STRIDE_OF_A_SCAN if by_token else self._stride)
        if samples not in self._extrapolated:
            lengths = (self.longest_traced // 3 * times for times in (1, 2, 3))
            self._extrapolated[samples] = through({n: self._trace(samples, n, math.inf) for n in lengths})
        return self._extrapolated[samples](length)

    def with_samples(self, samples: int, length: int) -> Timeline:
        if samples == 1:  # which spares some copies
            return self.at(1, length)
        if length not in self._by_samples:
            self._by_samples[length] = through({count: self.at(count, length) for count in (2, 3)})
        return self._by_samples[length](samples)

    def with_length(self, samples: int, length: int) -> Timeline:
        """Predicts the timeline by the nearest curve. `check` must have made one."""
        return min(self._curves[samples], key=lambda curve: curve.distance(length)).at(length)

    def check(self, samples: int, length: int) -> bool:
        """Returns whether `with_length` was right at this length, and adds a curve if it was not."""
        curves = self._curves.setdefault(samples, [])
        nearest = min(curves, key=lambda curve: curve.distance(length), default=None)
        if nearest and (nearest.distance(length) == 1 or nearest.at(length).agrees_with(self.at(samples, length))):
            nearest.low, nearest.high = min(nearest.low, length), max(nearest.high, length)
            return True
        stride = self._stride if length + 2 * self._stride <= self._positions else -self._stride
        lengths = [length + times * stride for times in range(3)]
        curves.append(_Fit(through({n: self.at(samples, n) for n in lengths}), length, length))
        return False
