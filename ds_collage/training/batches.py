"""Sequences of tokens in an order that depends on the seed alone, so a run's position is a single number."""

import functools
import math
import random
from collections.abc import Iterable

import numpy as np
import torch


@functools.lru_cache(maxsize=4)
def _permutation(count: int, seed: int, epoch: int) -> tuple[int, int]:
    """(stride, shift): visits each of `count` places once, and needs no table however large the corpus."""
    generator = random.Random(f"{seed} {epoch}")
    while math.gcd(stride := generator.randint(count // 4, count - count // 4), count) != 1:
        pass
    return stride, generator.randrange(count)


def shuffled_indices(count: int, first: int, size: int, seed: int) -> list[int]:
    """Samples [first, first + size) of an endless stream, in which each epoch has an order of its own."""
    indices = []
    for epoch, place in (divmod(sample, count) for sample in range(first, first + size)):
        stride, shift = _permutation(count, seed, epoch)
        indices.append((place * stride + shift) % count)
    return indices


class Sequences:
    def __init__(self, tokens: np.ndarray, length: int, what: str) -> None:
        self._tokens, self._length = tokens, length
        self.count = len(tokens) // length
        if not self.count:
            raise ValueError(f"{what} has {len(tokens)} tokens, fewer than --seq-len {length}. Give more text.")

    def at(self, indices: Iterable[int]) -> torch.Tensor:
        rows = [self._tokens[index * self._length : (index + 1) * self._length] for index in indices]
        return torch.from_numpy(np.stack(rows).astype(np.int64))

    def shuffled(self, first: int, size: int, seed: int) -> torch.Tensor:
        return self.at(shuffled_indices(self.count, first, size, seed))

    def spread(self, first: int, size: int, total: int) -> torch.Tensor:
        """Samples [first, first + size) of `total` that are evenly spread over the text."""
        return self.at(sample * self.count // total for sample in range(first, first + size))
