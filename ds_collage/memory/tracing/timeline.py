"""What a micro-batch holds after each operation, and how that grows with its size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

KINDS = ACTIVATIONS, LOGITS, GRADIENTS = range(3)
START, FORWARD, LOSS, BACKWARD, GRADIENT, END = "start", "forward", "loss", "backward", "gradient", "end"
REFERENCE = "reference"  # the reference model's forward pass enters a module


class Event(NamedTuple):
    """What DeepSpeed acts on: a module is entered, or a parameter has its gradient."""

    what: str
    name: str = ""


@dataclass(frozen=True, eq=False)
class Timeline:
    events: tuple[Event, ...]
    starts: np.ndarray  # each event's own point; those up to the next belong to it too
    bytes: np.ndarray  # of each kind, at each point

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=self.bytes.shape[1])

    @cached_property
    def loss_point(self) -> int:
        return self.starts[self.events.index(Event(LOSS))]

    @property
    def kept(self) -> np.ndarray:
        """The bytes of each kind that are kept between forward and backward."""
        return self.bytes[:, self.loss_point]

    def agrees_with(self, other: "Timeline") -> bool:
        ours, theirs = ([line.kept.sum(), line.bytes.sum(0).max()] for line in (self, other))
        return np.allclose(ours, theirs, rtol=1e-6, atol=0)

    def shortened(self, whole: np.ndarray) -> "Timeline":
        """Returns a timeline with only the first and the fullest point of each event that is not marked `whole`."""
        total, points = self.bytes.sum(0), []
        for start, length, keep in zip(self.starts, self.lengths, whole, strict=True):
            own = np.arange(start, start + length)
            points.append(own if keep else own[[0, total[own].argmax()]])
        starts = np.cumsum([0, *map(len, points[:-1])])
        return Timeline(self.events, starts, self.bytes[:, np.concatenate(points)])


def _straighten(sizes: list[int], lines: list[Timeline], loops: np.ndarray) -> None:
    """Makes a loop's peak linear in the size. It falls on different points, and a parabola would bend far astray."""
    if len(lines) == 3:
        middle, last = (line.bytes[:, loops + 1] - line.bytes[:, loops] for line in lines[1:])
        rise = middle + (last - middle) * (sizes[0] - sizes[1]) / (sizes[2] - sizes[1])
        lines[0].bytes[:, loops + 1] = lines[0].bytes[:, loops] + rise


def through(known: dict[int, Timeline]) -> Callable[[int], Timeline]:
    """Fits a polynomial through the known sizes, point by point. That is exact, since a tensor's bytes are one."""
    sizes, lines = list(known), list(known.values())
    if any(line.events != lines[0].events for line in lines):  # as when short inputs reach only some experts
        size, line = max(sizes), known[max(sizes)]
        return lambda to: Timeline(line.events, line.starts, line.bytes * [[to / size], [to / size], [1]])
    alike = np.all([line.lengths == lines[0].lengths for line in lines], axis=0)
    if not alike.all():
        lines = [line.shortened(alike) for line in lines]
        _straighten(sizes, lines, lines[0].starts[~alike])
    differences = [line.bytes for line in lines]  # Newton's
    for order in range(1, len(sizes)):
        for last in reversed(range(order, len(sizes))):
            differences[last] = (differences[last] - differences[last - 1]) / (sizes[last] - sizes[last - order])

    def at(to: int) -> Timeline:
        result = differences[-1]
        for size, difference in zip(sizes[-2::-1], differences[-2::-1], strict=True):
            result = result * (to - size) + difference
        return Timeline(lines[0].events, lines[0].starts, result)

    return at
