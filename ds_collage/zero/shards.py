"""The interface that all ZeRO stages share: flat shards of the weights, and where the parameters lie in them."""

import contextlib
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from deepspeed import DeepSpeedEngine
from deepspeed.runtime.utils import is_model_parallel_parameter
from deepspeed.utils.bwc import bwc_tensor_model_parallel_rank, bwc_tensor_model_parallel_world_size
from torch import Tensor
from torch.distributed import ProcessGroup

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
    process_group: ProcessGroup  # the data-parallel ranks that hold these parameters
    fragments: list[Fragment]  # one for each parameter that any rank's shard of this index holds
    aliased: bool  # the weight is the model's own memory, as it is unless offload puts them on different devices


class ZeroStage:
    """What the step, the accessors and the checkpoints need from a stage. The defaults suit stage 0."""

    stage: int
    shards: list[Shard]
    optimizer: CollageOptimizer
    param_names: Mapping[Tensor, str]

    # Gradients

    def finish_gradients(self) -> None:
        """Completes the gradients before a step reads them."""

    def gradients(self, shard: Shard) -> list[Tensor]:
        """Returns pieces of gradient that cover the shard end to end, without copying. Empty if it has none."""
        raise NotImplementedError

    def grad_norm(self) -> Tensor | float | None:
        """Returns the global norm, still loss-scaled: not finite after an overflow, or else None if turned off."""
        raise NotImplementedError

    def discard_gradients(self) -> None:
        raise NotImplementedError

    # Where the weights lie

    def swapped_in(self, shard: Shard, write: bool = False) -> AbstractContextManager[Any]:
        """Keeps the shard and its state in memory within the block, even under NVMe offload."""
        return contextlib.nullcontext()

    def update_batches(self) -> list[list[Shard]]:
        """Returns lists of shards to update together, each within one parameter group."""
        return [[shard] for shard in self.shards]

    def model_partition(self, shard: Shard) -> Tensor | None:
        """Returns the shard's elements in the model's flat buffer, if it has one."""
        return None

    def storage_of(self, param: Tensor) -> Tensor:
        """Returns the tensor from which the model gets this parameter."""
        return param

    def share_memory(self, shard: Shard) -> None:
        """Makes the parameters, and an aliased shard, views of the model's flat buffer. The shard's values win."""

    def copy_to_flat(self, shard: Shard, param: Tensor, value: Tensor) -> None:
        """Copies a value of `storage_of(param)` into the model's flat buffer."""

    # Getting updated weights to the model

    def copy_to_model(self, shard: Shard, fragment: Fragment | None = None) -> None:
        """Copies a swapped-in shard that is not aliased, or one fragment of it, into this rank's model."""

    def release_gathered(self) -> None:
        """Releases gathered parameters, before the shards that they came from change."""

    def release_for_step(self) -> None:
        """Does the same, but may leave those that `all_gather_params` overwrites in place."""

    def all_gather_params(self) -> None:
        """Gives each rank what it needs of the others' shards, after all have changed theirs."""

    # State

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

    def stored_for_saving(self, shard: Shard) -> Stored:
        """Returns the same for reading only, even from NVMe. It is valid until the next step."""
        return self.stored(shard)


def tensor_parallel_rank_and_size(engine: DeepSpeedEngine) -> tuple[int, int]:
    mpu = None if hasattr(engine.mpu, "initialize_sequence_parallel") else engine.mpu
    return bwc_tensor_model_parallel_rank(mpu), bwc_tensor_model_parallel_world_size(mpu)


def counts_on_this_rank(param: Tensor, tensor_rank: int) -> bool:
    """False for a pipeline's second copy of a tied weight, and for tensor parallelism's replicas."""
    return not getattr(param, "ds_pipe_replicated", False) and (not tensor_rank or is_model_parallel_parameter(param))
