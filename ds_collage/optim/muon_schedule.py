"""Decides which rank orthogonalizes which of Muon's matrices. Every rank computes the same schedule."""

import functools
import math
from typing import NamedTuple

# A stack of matrices is cut into batches of about so many elements. That bounds the step's memory, and the cut depends
# only on the shape, so that no layout changes a bit.
BATCH_ELEMENTS = 1 << 22


class Spread(NamedTuple):
    """How a parameter lies on the ranks of its process group."""

    shape: tuple[int, ...]
    # Rank r holds the flattened elements from bounds[r] up to bounds[r + 1]. None if each rank holds them all.
    bounds: tuple[int, ...] | None = None


class MatrixTask(NamedTuple):
    """A matrix, or a batch from a stack, and the rank that orthogonalizes it."""

    index: int  # type: ignore[assignment]  # of its parameter
    start: int  # in the flattened parameter
    shape: tuple[int, ...]
    owner: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cost(self) -> int:
        return self.size * min(self.shape[-2:])

    def part_of(self, rank: int, spread: Spread) -> range:
        """Returns those of its elements that a rank holds, as indices into the parameter."""
        first, end = spread.bounds[rank : rank + 2] if spread.bounds else (0, math.prod(spread.shape))
        first = max(first, self.start)
        return range(first, max(first, min(end, self.start + self.size)))


def tasks_of(index: int, shape: tuple[int, ...]) -> list[MatrixTask]:
    """Three dimensions are a stack, as of experts. A convolution's four or more are one matrix, as in DeepSpeed."""
    if len(shape) != 3:
        return [MatrixTask(index, 0, (shape[0], math.prod(shape[1:])))]
    count, each = shape[0], shape[1] * shape[2]
    at_once = max(1, BATCH_ELEMENTS // each)
    return [
        MatrixTask(index, first * each, (min(at_once, count - first), *shape[1:])) for first in range(0, count, at_once)
    ]


@functools.lru_cache(16)
def schedule(spreads: tuple[Spread, ...], ranks: int) -> tuple[list[MatrixTask], list[list[MatrixTask]]]:
    """Returns the tasks that lie whole on their owner and nowhere else, and the others in rounds of one per rank."""
    local, shared, load = [], [], [0] * ranks
    for index, spread in enumerate(spreads):
        for task in tasks_of(index, spread.shape):
            holders = [rank for rank in range(ranks) if task.part_of(rank, spread)]
            if len(holders) == 1:
                local.append(task._replace(owner=holders[0]))
                load[holders[0]] += task.cost
            else:
                shared.append(task)
    shared.sort(key=lambda task: -task.cost)  # ranks wait for each other in a round, so like goes with like
    rounds = []
    for first in range(0, len(shared), ranks):
        idlest = sorted(range(ranks), key=load.__getitem__)
        tasks = [task._replace(owner=rank) for task, rank in zip(shared[first:], idlest, strict=False)]
        for task in tasks:
            load[task.owner] += task.cost
        rounds.append(sorted(tasks, key=lambda task: task.owner))
    return local, rounds
