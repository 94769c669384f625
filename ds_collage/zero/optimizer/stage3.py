"""ZeRO stage 3: a rank holds only its part of each parameter, in flat sub-groups, which it updates in place."""

from functools import partial
from typing import Any

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.zero.offload_config import OffloadDeviceEnum, OffloadStateTypeEnum
from deepspeed.runtime.zero.offload_states import offload_optimizer_states
from deepspeed.runtime.zero.partition_parameters import ZeroParamStatus
from torch import Tensor

from ds_collage._errors import warn
from ds_collage._patching import Original, replaced, wrap
from ds_collage.checkpoint.saved_shards import stage3_parts
from ds_collage.compat.engine import Engine
from ds_collage.zero.optimizer import norm
from ds_collage.zero.optimizer.accessors import Stage3Accessors
from ds_collage.zero.optimizer.nvme import Stage3Nvme
from ds_collage.zero.optimizer.param_groups import ParamGroupGuard
from ds_collage.zero.shards import Fragment, Shard


def _fetch_with_empty_parameters(empty: list[Any], original: Original, *args: Any, **kwargs: Any) -> None:
    """DeepSpeed fails when it gathers a parameter of zero elements, so these count as gathered already."""
    for param in empty:
        param.data, param.ds_status = param.data.view(param.ds_shape), ZeroParamStatus.AVAILABLE
    original(*args, **kwargs)


class CollageZeroOptimizerStage3(Stage3Accessors, Stage3Nvme):
    stage = 3
    _states_offloaded = False
    n_caching_allocator_flushes: int

    # Start-up

    def _configure_master_weights(self, **_: Any) -> torch.dtype:
        super()._configure_master_weights()
        return self.weight_dtype()

    def _create_fp32_partitions(self) -> None:
        """DeepSpeed makes its masters from empty tensors, and they are then given the model's memory."""
        flats = self.fp16_partitioned_groups_flat
        in_memory = [flat is not None and not self._swappable_optimizer_subgroup(i) for i, flat in enumerate(flats)]
        emptied = [flat.new_empty(0) if resident else flat for flat, resident in zip(flats, in_memory, strict=True)]
        with replaced(self, fp16_partitioned_groups_flat=emptied, offload_optimizer_pin_memory=False):
            super()._create_fp32_partitions()
        self.disable_master_aliasing()
        self._pinned: list[Tensor] = []  # DeepSpeed frees pinned memory with the tensor that it returned
        self.shards = [self._describe_shard(index, resident) for index, resident in enumerate(in_memory)]

    def _describe_shard(self, index: int, in_memory: bool) -> Shard:
        weight, flat = self.fp32_partitioned_groups_flat[index], self.fp16_partitioned_groups_flat[index]
        aliased = in_memory and flat.device == torch.device(self.device)
        if in_memory:
            own = flat.data.to(self.device)
            if not aliased and self.offload_optimizer_pin_memory:
                self._pinned.append(own := get_accelerator().pin_memory(own))
            weight.data = own
        params, ranks = self.fp16_groups[index], self.ranks_of_sub_group(index)
        parts = stage3_parts([param.ds_numel for param in params], comm.get_rank(ranks), comm.get_world_size(ranks))
        fragments = [Fragment(param, *part) for param, part in zip(params, parts, strict=True)]
        size, group = self.fp16_partitioned_groups_flat_numel[index], self.sub_group_to_group_id[index]
        return Shard(index, weight, size, params[0].ds_tensor.dtype, group, ranks, fragments, aliased)

    def initialize_optimizer_states(self) -> None:
        """Now, so that a job that does not fit fails at once."""
        for shard in self.shards:
            with self.swapped_in(shard, write=True):
                self.ensure_state(shard)

    def attach_to_engine(self, engine: Engine, group_guard: ParamGroupGuard) -> None:
        super().attach_to_engine(engine, group_guard)
        # These two would have backward copy each gradient once more, and the accessors round it, for a master's sake.
        self.offload_optimizer, self.master_weights_and_grads_dtype = False, torch.float32
        if empty := [param for param in self.module.parameters() if param.ds_numel == 0]:
            coordinator = self.parameter_offload.get_param_coordinator()
            wrap(coordinator, "fetch_sub_module", partial(_fetch_with_empty_parameters, empty))

    # Gradients

    def finish_gradients(self) -> None:
        if OffloadStateTypeEnum.lp_params in self.offloaded_states:
            raise RuntimeError("The weights are offloaded: call engine.reload_states() before engine.step().")
        self._pre_step()
        if torch.device(self.device).type != get_accelerator().device_name():
            get_accelerator().synchronize()  # the host is about to read what the device has been copying to it

    def gradients(self, shard: Shard) -> list[Tensor]:
        partitions = self.gradient_partitions()
        return [partitions[param.ds_id] for param in self.fp16_groups[shard.index]]

    def grad_norm(self) -> Tensor:
        device, norms = get_accelerator().current_device_name(), []
        for shard, params in zip(self.shards, self.fp16_groups, strict=True):
            classes = norm.norms_by_parallelism(zip(self.gradients(shard), params, strict=True), device)
            norms.append(norm.inf_if_overflowed(self.get_grad_norm_direct(*classes)))
        return torch.linalg.vector_norm(torch.stack(norms))

    def discard_gradients(self) -> None:
        self.zero_grad(set_to_none=True)
        self.clear_accumulation()

    # Weights

    def storage_of(self, param: Any) -> Tensor:
        return param.ds_tensor

    def model_partition(self, shard: Shard) -> Tensor | None:
        """offload_states empties DeepSpeed's list."""
        return (
            self.fp16_partitioned_groups_flat[shard.index]
            if self.fp16_partitioned_groups_flat
            else self._flat_buffer_slice(shard)
        )

    def _flat_buffer_slice(self, shard: Shard) -> Tensor:
        """Its part of the one buffer that all sub-groups began in."""
        start = sum(earlier.size for earlier in self.shards[: shard.index])
        return self.lp_param_buffer.data[start : start + shard.size]

    def copy_to_flat(self, shard: Shard, param: Tensor, value: Tensor) -> None:
        fragment, flat = self.weights.placements[param].fragment, self.model_partition(shard)
        if flat is not None and not shard.aliased:
            flat.data[fragment.in_shard].copy_(value[: fragment.size])

    def share_memory(self, shard: Shard) -> None:
        flat, offset = self.model_partition(shard), 0
        assert flat is not None
        if shard.aliased and shard.weight.data_ptr() != flat.data_ptr():
            shard.weight.data = flat.data.copy_(shard.weight.data) if shard.weight.numel() else flat.data
        partitions = self.fp16_partitioned_groups[shard.index]
        for position, param in enumerate(self.fp16_groups[shard.index]):
            if not hasattr(param.ds_tensor, "ds_numel"):  # a new tensor, without DeepSpeed's notes on the old one
                vars(param.ds_tensor).update(vars(partitions[position]))
            partitions[position] = param.ds_tensor
            param.ds_tensor.data = flat.data[offset : (offset := offset + param.partition_numel())]

    def copy_to_model(self, shard: Shard, fragment: Fragment | None = None) -> None:
        if (flat := self.model_partition(shard)) is None:
            self._partitioned_params_swap_out(shard.index)
        elif fragment is None:
            flat.data.copy_(shard.weight.data)
        else:  # all three are one memory, unless the optimizer is offloaded or someone has moved the parameter
            value = shard.weight.data[fragment.in_shard]
            targets = flat.data[fragment.in_shard], self.storage_of(fragment.param).data[: fragment.size]
            for address, target in {target.data_ptr(): target for target in targets}.items():
                if address != value.data_ptr():
                    target.copy_(value)

    def release_gathered(self) -> None:
        self.checkpoint_event_prologue()

    def all_gather_params(self) -> None:
        """Only the small parameters that stay gathered need the other ranks' parts."""
        self.checkpoint_event_epilogue()
        if get_accelerator().device_name() == "cuda":
            self._warn_of_cache_flushes()

    def _warn_of_cache_flushes(self) -> None:
        flushes = get_accelerator().memory_stats().get("num_alloc_retries") or 0
        if flushes > self.n_caching_allocator_flushes and comm.get_rank() == 0:
            warn(
                f"ds-collage: GPU memory is so short that torch flushed its cache {flushes} times so far, which is "
                "slow. Lower the micro-batch size, or choose a mode with fewer bytes."
            )
        self.n_caching_allocator_flushes = flushes

    def offload_states(
        self,
        include: Any = None,
        device: Any = OffloadDeviceEnum.cpu,
        pin_memory: bool = True,
        non_blocking: bool = False,
    ) -> None:
        """DeepSpeed would move Adam's two moments only. There is no master copy to move."""
        wanted = set(OffloadStateTypeEnum if include is None else include) - {OffloadStateTypeEnum.hp_params}
        moves_weights = OffloadStateTypeEnum.lp_params in wanted - self.offloaded_states and self.has_one_flat_buffer()
        if moves_weights:
            self._return_to_flat_buffer()
        if OffloadStateTypeEnum.optim_states in wanted:
            offload_optimizer_states(self.optimizer, device.value, pin_memory, non_blocking)
            self._states_offloaded = True
        with self.moving_weights(moves_weights):
            super().offload_states(wanted - {OffloadStateTypeEnum.optim_states}, device, pin_memory, non_blocking)

    def _return_to_flat_buffer(self) -> None:
        """DeepSpeed moves only that one buffer."""
        self.weights.sync_moved_params()
        for shard, flat in zip(self.shards, self.fp16_partitioned_groups_flat, strict=True):
            if flat.data_ptr() != self._flat_buffer_slice(shard).data_ptr():
                flat.data = self._flat_buffer_slice(shard).copy_(flat.data)

    def reload_states(self, non_blocking: bool = False) -> None:
        with self.moving_weights(OffloadStateTypeEnum.lp_params in self.offloaded_states):
            super().reload_states(non_blocking)
        for shard in self.shards if self._states_offloaded else ():
            self.ensure_state(shard)
        self._states_offloaded = False
