"""The interface that all ZeRO stages share, beyond that of a job without an engine."""

from deepspeed import DeepSpeedEngine
from deepspeed.runtime.utils import is_model_parallel_parameter
from deepspeed.utils.bwc import bwc_tensor_model_parallel_rank, bwc_tensor_model_parallel_world_size
from torch import Tensor

from ds_collage.state.stage import Shard, Stage, Stored


class ZeroStage(Stage):
    """What the step, the accessors and the checkpoints need from a stage. The defaults suit stage 0."""

    stage: int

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

    def release_gathered(self) -> None:
        """Releases gathered parameters, before the shards that they came from change."""

    def release_for_step(self) -> None:
        """Does the same, but may leave those that `all_gather_params` overwrites in place."""

    def all_gather_params(self) -> None:
        """Gives each rank what it needs of the others' shards, after all have changed theirs."""

    def stored_for_saving(self, shard: Shard) -> Stored:
        """Returns the same for reading only, even from NVMe. It is valid until the next step."""
        return self.stored(shard)


def tensor_parallel_rank_and_size(engine: DeepSpeedEngine) -> tuple[int, int]:
    mpu = None if hasattr(engine.mpu, "initialize_sequence_parallel") else engine.mpu
    return bwc_tensor_model_parallel_rank(mpu), bwc_tensor_model_parallel_world_size(mpu)


def counts_on_this_rank(param: Tensor, tensor_rank: int) -> bool:
    """False for a pipeline's second copy of a tied weight, and for tensor parallelism's replicas."""
    return not getattr(param, "ds_pipe_replicated", False) and (not tensor_rank or is_model_parallel_parameter(param))
