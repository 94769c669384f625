"""ZeRO stages 1 and 2: every rank holds each group's flat weights, and updates its own part of them in place."""

import math
from contextlib import AbstractContextManager
from typing import Any

import torch
from deepspeed import DeepSpeedEngine, comm
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.utils import all_gather_dp_groups
from deepspeed.runtime.zero import stage_1_and_2
from deepspeed.runtime.zero.offload_config import OffloadStateTypeEnum
from deepspeed.runtime.zero.stage_1_and_2 import INITIAL_MICRO_STEP_ID
from torch import Tensor

from ds_collage._patching import replaced
from ds_collage.checkpoint.saved_shards import stage12_overlap
from ds_collage.compat.optimizers import VersionedStage12
from ds_collage.optim import kernels
from ds_collage.state.stage import Fragment, Shard
from ds_collage.zero.optimizer import norm
from ds_collage.zero.optimizer.base import CollageMixin
from ds_collage.zero.optimizer.gradient_sums import GradientSums
from ds_collage.zero.optimizer.param_groups import ParamGroupGuard


class _NeverCloned(Tensor):
    """Turns DeepSpeed's master copy, `partition.detach().clone()` in the middle of its constructor, into a view."""

    def clone(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.as_subclass(Tensor).detach()


class CollageZeroOptimizer(CollageMixin, VersionedStage12):
    cpu_offload_pin_memory: bool
    local_overflow: bool

    # Start-up

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.shards = []
        self._offsets: dict[Tensor, tuple[int, torch.Size]] = {}
        self._pinned: list[Tensor] = []  # DeepSpeed frees pinned memory with the tensor that it returned
        super().__init__(*args, **kwargs)
        self.stage = 2 if self.partition_gradients else 1

    def _configure_master_weights(self, **_: Any) -> torch.dtype:
        super()._configure_master_weights()
        # torch never unlocks pinned memory that is freed, so DeepSpeed must not pin the buffers that we will drop.
        self._pins_memory, self.cpu_offload_pin_memory = self.cpu_offload_pin_memory, False
        return self.weight_dtype()

    def get_data_parallel_partitions(self, tensor: Tensor, group_id: int) -> list[Tensor]:
        partitions = super().get_data_parallel_partitions(tensor, group_id)
        return partitions if self.shards else [part.as_subclass(_NeverCloned) for part in partitions]

    def initialize_optimizer_states(self) -> None:
        self.shards = [self._describe_shard(index) for index in range(len(self.bit16_groups_flat))]
        if self.cpu_offload:
            self._set_up_offload()
        self._sums = [self._sums_for(shard) for shard in self.shards]
        self._sums_of = {part.param: self._sums[shard.index] for shard in self.shards for part in shard.fragments}
        for shard in self.shards:
            self.ensure_state(shard)  # now, so that a job that does not fit fails at once

    def _describe_shard(self, index: int) -> Shard:
        flat, ranks = self.bit16_groups_flat[index], self.real_dp_process_group[index]
        size, fragments = len(flat) // comm.get_world_size(ranks), []
        for param in self.round_robin_bit16_groups[index]:
            offset = (param.data_ptr() - flat.data_ptr()) // flat.element_size()
            self._offsets[param] = offset, param.shape
            overlap = stage12_overlap(offset, param.numel(), comm.get_rank(ranks) * size, size)
            fragments.append(Fragment(param, *overlap))
        weight = self.single_partition_of_fp32_groups[index]
        return Shard(index, weight, size, flat.dtype, index, ranks, fragments, aliased=weight.device == flat.device)

    def _set_up_offload(self) -> None:
        """Gives each shard its gradient on the host, in place of DeepSpeed's buffers for casting and accumulating."""
        self.cpu_offload_pin_memory = self._pins_memory
        unused = self.temp_grad_buffer_for_cpu_offload, self.temp_grad_buffer_for_gpu_offload
        for buffer in (*unused, *self.param_buffer_of_bit16_for_cpu_offload_groups):
            buffer.data = buffer.new_empty(0)
        for shard in self.shards:
            if not shard.aliased:
                shard.weight.data = self._pinned_if_asked(shard.weight.data)
            self.share_memory(shard)
            grad = self._pinned_if_asked(torch.zeros_like(shard.weight, dtype=self.gradient_accumulation_dtype))
            shard.weight.grad = shard.weight.detach()
            shard.weight.grad.data = grad  # only through .data may the gradient of a 16-bit tensor be fp32

    def _pinned_if_asked(self, tensor: Tensor) -> Tensor:
        if self.cpu_offload_pin_memory:
            self._pinned.append(tensor := get_accelerator().pin_memory(tensor))
        return tensor

    def _sums_for(self, shard: Shard) -> GradientSums:
        dtype = torch.float32 if self.gradient_accumulation_dtype == torch.float32 else shard.dtype
        # Stage 1 still holds every whole gradient when it starts to reduce. Each sum takes the place of one of those.
        contiguous = self.contiguous_gradients and self.partition_gradients
        return GradientSums(shard, dtype, contiguous, shard.weight.grad)

    def attach_to_engine(self, engine: DeepSpeedEngine, group_guard: ParamGroupGuard) -> None:
        super().attach_to_engine(engine, group_guard)
        self._take_over_accessors()
        self._tied = engine.module.get_tied_weights_and_groups() if engine.pipeline_parallelism else []

    def _take_over_accessors(self) -> None:
        self.weights.install_accessors()
        for param in self.weights.placements:
            if mapping := vars(param).get("_hp_mapping"):  # it serves the gradient; its views would hold on to memory
                mapping.hp_fragment = mapping.optim_fragment = None

    # Gradients

    def reduce_gradients(self, pipeline_parallel: bool = False) -> None:
        """Also reduces tied weights under fp32 accumulation, which the pipeline misses since they are in grad_accum."""
        for weight, ranks in self._tied:
            if weight.grad is None and getattr(weight, "grad_accum", None) is not None:
                comm.all_reduce(weight.grad_accum, group=ranks)
        # For a pipeline DeepSpeed allocates the bucket here, even if backward has done so.
        super().reduce_gradients(pipeline_parallel and not self.ready_for_gradients)

    def copy_grads_in_partition(self, param: Tensor, *group_index: int) -> None:
        """Adds a gradient that has just been reduced to its sum, and frees it. DeepSpeed has chosen the stream."""
        if (grad := self.get_gradient_for_reduction(param)) is None:
            return
        if self.deepspeed_sums_gradients:
            super().copy_grads_in_partition(param, *group_index)
        else:
            total = self._sums_of[param].add(param, grad)
            if self.cpu_offload:  # DeepSpeed would copy the gradient to fp64 for this
                self.norm_for_param_grads[self.get_param_id(param)] = kernels.sum_of_squares([total]).sqrt()
        if not get_accelerator().resolves_data_dependency():
            grad.record_stream(get_accelerator().current_stream())
        self.clear_grad_attribute(param)

    def reduce_ipg_grads(self, *args: Any, **kwargs: Any) -> None:
        """Also frees each reduced gradient, which DeepSpeed leaves on its parameter without contiguous_gradients."""
        if self.contiguous_gradients:
            super().reduce_ipg_grads(*args, **kwargs)
            return
        waiting = [param_id for bucket in self.ipg_buckets.values() for *_, param_id in bucket.params]
        super().reduce_ipg_grads(*args, **kwargs)
        with get_accelerator().stream(self.reduction_stream if self.overlap_comm else None):
            for param_id in waiting:
                if self.params_already_reduced[param_id] and self.is_param_in_current_partition[param_id]:
                    self.copy_grads_in_partition(self.param_dict[param_id])

    def get_all_grad_tensors(self, params: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
        """Adds any gradient that passed through no bucket to its sum, and leaves DeepSpeed nothing to add."""
        for param in params:
            self.copy_grads_in_partition(param)
        return []

    def get_flat_partition(self, *_: Any, device: str, param_group_idx: int, **__: Any) -> list[Tensor]:
        return self._sums[param_group_idx].pieces(device)

    def independent_gradient_partition_epilogue(self) -> None:
        super().independent_gradient_partition_epilogue()
        if self.use_grad_accum_attribute:  # each rank has freed its own, and all must agree on what is left to reduce
            self.zero_grad(set_to_none=True)

    def finish_gradients(self) -> None:
        if not self.cpu_offload:
            return
        get_accelerator().synchronize()  # the host is about to read what the device has been copying to it
        if by_id := self.norm_for_param_grads:  # in one transfer, where DeepSpeed would make one for each
            norms = torch.stack(list(by_id.values())).cpu()
            by_id.update(zip(list(by_id), norms, strict=True))
            self.local_overflow |= not norms.isfinite().all()

    def gradients(self, shard: Shard) -> list[Tensor]:
        if self.cpu_offload:
            return [grad] if (grad := shard.weight.grad) is not None else []
        return self.accumulated_pieces(shard.index)

    def grad_norm(self) -> Tensor | float | None:
        """Returns the norm, which reveals an overflow. Only without the kernel's norm is a separate check needed."""
        wanted = self.wants_norm()
        if (self.cpu_offload or not wanted) and self.has_overflow():
            return math.inf
        return self.scaled_global_norm() if wanted else None

    def has_overflow_partitioned_grads_serial(self) -> Tensor:
        return ~kernels.sum_of_squares(
            [grad for shard in self.shards for grad in self.gradients(shard)]
        ).isfinite().view(1)

    def get_grad_norm_direct(
        self, gradients: list[Tensor], params: list[Tensor], norm_type: float = 2, **groups: Any
    ) -> Tensor:
        """Returns one group's norm, for scaled_global_norm."""
        if norm_type == 2:
            pairs = self.with_their_parameters(gradients, params)
            classes = [(params[0], gradients)] if params and self.all_count_alike else norm.by_flags(pairs)
            gradients, params = norm.norms_of(classes, self.device)
        return norm.inf_if_overflowed(super().get_grad_norm_direct(gradients, params, norm_type, **groups))

    def complete_grad_norm_calculation_for_cpu_offload(self, params: list[Tensor]) -> Tensor:
        return norm.inf_if_overflowed(super().complete_grad_norm_calculation_for_cpu_offload(params))

    def discard_gradients(self) -> None:
        self.micro_step_id = INITIAL_MICRO_STEP_ID
        self.zero_grad(set_to_none=True)
        self.clear_accumulation()
        for sums in self._sums:
            sums.clear()

    # Weights

    def model_partition(self, shard: Shard) -> Tensor:
        start = comm.get_rank(shard.process_group) * shard.size
        return self.bit16_groups_flat[shard.index].narrow(0, start, shard.size)

    def _in_flat(self, shard: Shard, param: Tensor) -> Tensor:
        offset, shape = self._offsets[param]
        return self.bit16_groups_flat[shard.index].data[offset : offset + shape.numel()].view(shape)

    def copy_to_flat(self, shard: Shard, param: Tensor, value: Tensor) -> None:
        self._in_flat(shard, param).copy_(value.reshape(self._offsets[param][1]))

    def share_memory(self, shard: Shard) -> None:
        own, flat = self.model_partition(shard).data, self.bit16_groups_flat[shard.index]
        if shard.aliased and shard.weight.data_ptr() != own.data_ptr():
            shard.weight.data = own.copy_(shard.weight.data) if shard.weight.numel() else own
        self.parallel_partitioned_bit16_groups[shard.index] = self.get_data_parallel_partitions(flat, shard.index)
        for fragment in shard.fragments:
            fragment.param.data = self._in_flat(shard, fragment.param)

    def copy_to_model(self, shard: Shard, fragment: Fragment | None = None) -> None:
        self.model_partition(shard).data.copy_(shard.weight.data, non_blocking=True)

    def all_gather_params(self) -> None:
        partitions, groups = self.parallel_partitioned_bit16_groups, self.real_dp_process_group
        alignment, bucket = self.nccl_start_alignment_factor, self.allgather_bucket_size
        gather_partitions(self.bit16_groups_flat, partitions, groups, alignment, bucket)

    def offload_states(self, include: Any = None, **options: Any) -> None:
        """Offloads as DeepSpeed does. δ counts as optimizer state, and there are no master weights to move."""
        wanted = set(OffloadStateTypeEnum if include is None else include) - {OffloadStateTypeEnum.hp_params}
        with self.moving_weights(OffloadStateTypeEnum.lp_params in wanted - self.offloaded_states):
            super().offload_states(wanted, **options)

    def reload_states(self, non_blocking: bool = False) -> None:
        with self.moving_weights(OffloadStateTypeEnum.lp_params in self.offloaded_states, early=False):
            super().reload_states(non_blocking)
        self._take_over_accessors()
        for shard in self.shards:
            self.ensure_state(shard)  # aligns it with the weights now, while no gradients take up memory


def gather_partitions(
    groups_flat: list[Tensor],
    partitioned_param_groups: list[list[Tensor]],
    dp_process_group: list[Any],
    start_alignment_factor: int,
    allgather_bucket_size: int,
) -> None:
    """Gathers the new weights in place. It has the arguments of DeepSpeed's all_gather_dp_groups."""
    if get_accelerator().device_name() != "cpu":
        all_gather_dp_groups(
            groups_flat, partitioned_param_groups, dp_process_group, start_alignment_factor, allgather_bucket_size
        )
        return
    # gloo's all-gather goes through a temporary as large as the model, which NCCL's does not.
    transfers = [
        comm.broadcast(partition, comm.get_global_rank(group, rank), group=group, async_op=True)
        for partitions, group in zip(partitioned_param_groups, dp_process_group, strict=True)
        for rank, partition in enumerate(partitions)
        if len(partitions) > 1
    ]
    for transfer in transfers:
        transfer.wait()


def stock_using_gather_partitions() -> AbstractContextManager[None]:
    return replaced(stage_1_and_2, all_gather_dp_groups=gather_partitions)
