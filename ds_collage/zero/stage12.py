"""ZeRO stages 1 and 2. DeepSpeed's own step runs, with each of its passes over the shard turned into nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.zero import stage_1_and_2
from deepspeed.runtime.zero.offload_config import OffloadStateTypeEnum
from deepspeed.runtime.zero.stage_1_and_2 import DeepSpeedZeroOptimizer
from torch import Tensor

from ds_collage.optim import kernels
from ds_collage.zero import norm
from ds_collage.zero.patching import replaced
from ds_collage.zero.saved_shards import stage12_overlap
from ds_collage.zero.shards import Fragment
from ds_collage.zero.state import Saveable


class _NeverCloned(Tensor):
    """DeepSpeed makes its master copy with `partition.detach().clone()`, in the middle of a long constructor."""

    def clone(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.as_subclass(Tensor).detach()


class CollageZeroOptimizer(Saveable, DeepSpeedZeroOptimizer):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._lending_partitions = True
        self._pinned: list[Tensor] = []  # DeepSpeed frees pinned memory with the tensor that it returned
        self._grads: list[Tensor] = []
        self._scale: Tensor | None = None
        super().__init__(*args, **{**kwargs, "check_grad_overflow": True})
        self.stage = 2 if self.partition_gradients else 1

    # Layout

    def shards(self) -> list[Tensor]:
        return self.single_partition_of_fp32_groups

    def model_partition(self, index: int) -> Tensor:
        size = self.partition_size[index]
        return self.bit16_groups_flat[index].narrow(0, comm.get_rank(self.process_group(index)) * size, size)

    def fragments(self, index: int) -> list[Fragment]:
        size = self.partition_size[index]
        first = comm.get_rank(self.process_group(index)) * size
        placed = zip(self.round_robin_bit16_groups[index], self.round_robin_bit16_offsets[index], strict=True)
        return [Fragment(param, *stage12_overlap(offset, param.numel(), first, size)) for param, offset in placed]

    def group_index(self, index: int) -> int:
        return index

    def process_group(self, index: int) -> Any:
        return self.real_dp_process_group[index]

    @contextmanager
    def opened(self, index: int, write: bool = False) -> Iterator[dict[str, Any]]:
        self._wait_for_offload_copies()
        yield self.stored(index)

    def publish(self) -> None:
        self.follower.rebind()
        self.update_lp_params()

    def home_address(self, index: int) -> int:
        return self.bit16_groups_flat[index].data_ptr()

    def is_aliased(self, index: int) -> bool:
        return not self.cpu_offload or get_accelerator().device_name() == "cpu"

    def take_over(self, index: int, params: list[Tensor]) -> None:
        super().take_over(index, params)
        flat, written = self.bit16_groups_flat[index], set(params)
        for param, offset in zip(
            self.round_robin_bit16_groups[index], self.round_robin_bit16_offsets[index], strict=True
        ):
            if param in written:  # the other ranks' parts too, in case this step is skipped
                flat[offset : offset + param.numel()].copy_(self.visible(param, param.data).reshape(-1))

    def share_memory(self, index: int) -> None:
        shard, own = self.shards()[index], self.model_partition(index)
        if self.is_aliased(index) and shard.data_ptr() != own.data_ptr():
            shard.data = own.data.copy_(shard.data) if shard.numel() else own.data
        if self.cpu_offload:
            self.param_buffer_of_bit16_for_cpu_offload_groups[index] = shard.detach()  # no cast, so no staging
        flat = self.bit16_groups_flat[index]
        self.parallel_partitioned_bit16_groups[index] = self.get_data_parallel_partitions(flat, index)
        self._update_model_bit16_weights(index)

    # Start-up

    def _configure_master_weights(self, **_: Any) -> torch.dtype:
        super()._configure_master_weights()
        return self.weight_dtype()

    def get_data_parallel_partitions(self, tensor: Tensor, group_id: int) -> list[Tensor]:
        partitions = super().get_data_parallel_partitions(tensor, group_id)
        return [part.as_subclass(_NeverCloned) for part in partitions] if self._lending_partitions else partitions

    def initialize_optimizer_states(self) -> None:
        self._lending_partitions = False
        for index, shard in enumerate(self.shards()):
            self.share_memory(index)
            if self.cpu_offload:
                grad = torch.zeros_like(shard, dtype=self.gradient_accumulation_dtype)
                if self.cpu_offload_pin_memory:
                    grad = get_accelerator().pin_memory(grad)
                    self._pinned.append(grad)
                shard.grad = _placeholder(shard)
                shard.grad.data = grad  # only through .data may the gradient of a 16-bit tensor be fp32
            self.create_state(index)

    def _link_all_hp_params(self) -> None:
        super()._link_all_hp_params()
        self.serve_accessors()

    # The step

    def step(self, closure: Any = None) -> None:
        self.before_step()
        self._loss_scale_of_grads = self.loss_scale  # DeepSpeed may raise its own before it unscales
        if get_accelerator().device_name() != "cpu":
            return super().step(closure)
        with replaced(stage_1_and_2, all_gather_dp_groups=_broadcast_partitions):
            return super().step(closure)

    def check_overflow(self, partition_gradients: bool = True) -> None:
        """The norm reveals an overflow, so a separate look is needed only where there is no norm of ours."""
        if self.cpu_offload or not self.compute_grad_norm:
            super().check_overflow(partition_gradients)

    def has_overflow_partitioned_grads_serial(self) -> Tensor:
        grads = [grad for index in range(len(self.shards())) for grad in self.averaged_gradients[index]]
        return ~kernels.sum_of_squares(grads).isfinite().view(1)

    def get_grad_norm_direct(
        self, gradients: list[Tensor], params: list[Tensor], norm_type: float = 2, **groups: Any
    ) -> Tensor:
        if norm_type == 2:
            unpadded = (grad for grad in gradients if not getattr(grad, "_zero_padding", False))
            gradients, params = norm.stand_ins(zip(unpadded, params, strict=False), self.device)  # a pad may trail
        return super().get_grad_norm_direct(gradients, params, norm_type, **groups)

    def _get_preflattened_grad_partition(self, group_idx: int) -> Tensor:
        flat = super()._get_preflattened_grad_partition(group_idx)
        self._grads = list(self.averaged_gradients[group_idx]) if flat is None else [flat]
        return _placeholder(self.shards()[group_idx])

    def unscale_and_clip_grads(self, grad_groups_flat: list[Tensor], total_norm: Tensor | None) -> None:
        self._scale = norm.grad_scale(total_norm, self.clip_grad, self._loss_scale_of_grads, self.device)

    def _optimizer_step(self, group_no: int) -> None:
        grads, self._grads = self._grads, []
        if self.cpu_offload:
            grads = [self.single_partition_of_fp32_groups[group_no].grad]
        self.update({group_no: grads}, self._scale)

    # Changes from outside

    def refresh_fp32_params(self) -> None:
        self.follower.follow()
        super().refresh_fp32_params()
        self.drop_weight_deltas()

    def offload_states(self, include: Any = None, **options: Any) -> None:
        """δ is optimizer state and moves with it. There is no master copy to move."""
        wanted = set(OffloadStateTypeEnum if include is None else include) - {OffloadStateTypeEnum.hp_params}
        moves_weights = OffloadStateTypeEnum.lp_params in wanted - self.offloaded_states
        if moves_weights:
            self.follower.follow()
            self._let_go_of_the_model()
        try:
            super().offload_states(wanted, **options)
        finally:
            if moves_weights:
                self.follower.rebind()

    def reload_states(self, non_blocking: bool = False) -> None:
        moves_weights = OffloadStateTypeEnum.lp_params in self.offloaded_states
        if moves_weights:
            self.follower.follow()
        super().reload_states(non_blocking)
        if moves_weights:
            self._let_go_of_the_model()
            self.follower.rebind()
            self._link_all_hp_params()
        self.states_to_their_shards()

    def _let_go_of_the_model(self) -> None:
        """So that its memory is free by the time that DeepSpeed empties the cache."""
        for index, shard in enumerate(self.shards()):
            if self.is_aliased(index):
                shard.data = shard.data.new_empty(0)


def _broadcast_partitions(partitioned_param_groups: list[list[Tensor]], dp_process_group: list[Any], **_: Any) -> None:
    """An all-gather in place. gloo's own goes through a temporary as large as the model, which NCCL's does not."""
    transfers = [
        comm.broadcast(partition, comm.get_global_rank(group, rank), group=group, async_op=True)
        for partitions, group in zip(partitioned_param_groups, dp_process_group, strict=True)
        for rank, partition in enumerate(partitions)
        if len(partitions) > 1
    ]
    for transfer in transfers:
        transfer.wait()


def _placeholder(shard: Tensor) -> Tensor:
    """Passes for the shard's gradient and takes no memory."""
    return shard.new_empty(1).expand(shard.shape)
