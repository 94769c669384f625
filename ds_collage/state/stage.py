"""Shards of the weights, and where the parameters lie in them: flat ones under ZeRO, and else each parameter."""

import contextlib
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.state import steps_taken
from ds_collage.optim.updater import Updater
from ds_collage.storage.modes import SLOTS, WEIGHT

Stored = dict[str, Any]  # a shard's weight under WEIGHT, its state, and "step"


class Fragment(NamedTuple):
    """The part of a flattened parameter that this rank's shard holds. It may be empty."""

    param: Tensor
    start: int
    shard_start: int
    size: int

    @property
    def in_param(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def in_shard(self) -> slice:
        return slice(self.shard_start, self.shard_start + self.size)


@dataclass(eq=False)
class Shard:
    index: int
    weight: Tensor  # what the optimizer updates, and keeps the state under. Empty while it is on NVMe.
    size: int
    dtype: torch.dtype
    group_index: int
    process_group: Any  # under an engine, the data-parallel ranks that hold these parameters
    fragments: list[Fragment]  # one for each parameter that any rank's shard of this index holds
    aliased: bool  # the weight is the model's own memory, as it is unless offload puts them on different devices


class Stage:
    """A rank's shards, and the optimizer that keeps their state."""

    shards: list[Shard]
    optimizer: CollageOptimizer
    param_names: Mapping[Tensor, str]

    def swapped_in(self, shard: Shard, write: bool = False) -> AbstractContextManager[Any]:
        """Keeps the shard and its state in memory within the block, even under NVMe offload."""
        return contextlib.nullcontext()

    def copy_to_model(self, shard: Shard, fragment: Fragment | None = None) -> None:
        """Copies a swapped-in shard that is not aliased, or one fragment of it, into this rank's model."""

    @property
    def updater(self) -> Updater:
        return Updater(self.optimizer)

    def group_of(self, shard: Shard) -> dict[str, Any]:
        return self.optimizer.param_groups[shard.group_index]

    def ensure_state(self, shard: Shard) -> None:
        """Creates any missing optimizer state, and moves it to the shard's device."""
        self.updater.ensure_state(shard.weight, self.group_of(shard))

    def stored(self, shard: Shard) -> Stored:
        """Returns a swapped-in shard's weight and state. Offloaded state stays put: only a step needs it back."""
        state = self.optimizer.state.get(shard.weight) or {}
        dtypes = self.updater.state_dtypes(shard.weight, self.group_of(shard))
        if any(getattr(state.get(key), "dtype", None) != dtype for key, dtype in dtypes.items()):
            self.ensure_state(shard)
            state = self.optimizer.state[shard.weight]
        return {WEIGHT: shard.weight.detach(), "step": steps_taken(state), **{k: state[k] for k in SLOTS if k in state}}
