"""ZeRO stage 3: a rank holds only its part of each parameter, in flat sub-groups, which it updates in place."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from deepspeed import DeepSpeedEngine, comm
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.zero.offload_config import OffloadDeviceEnum, OffloadStateTypeEnum
from deepspeed.runtime.zero.offload_states import offload_optimizer_states
from deepspeed.runtime.zero.partition_parameters import ZeroParamStatus
from torch import Tensor

from ds_collage._errors import warn
from ds_collage._patching import Original, replaced, wrap
from ds_collage.checkpoint.saved_shards import stage3_parts
from ds_collage.state.stage import Fragment, Shard
from ds_collage.zero.optimizer import norm
from ds_collage.zero.optimizer.nvme import Stage3Nvme
from ds_collage.zero.optimizer.param_groups import ParamGroupGuard
from ds_collage.zero.optimizer.persistent import PersistentParams


def _fetch_with_empty_parameters(empty: list[Any], original: Original, *args: Any, **kwargs: Any) -> None:
    """Marks parameters without elements as gathered, since DeepSpeed fails when it gathers one."""
    for param in empty:
        param.data, param.ds_status = param.data.view(param.ds_shape), ZeroParamStatus.AVAILABLE
    original(*args, **kwargs)


class CollageZeroOptimizerStage3(Stage3Nvme):
    stage = 3
    _states_offloaded = False
    _persistent = PersistentParams([], "")  # until the engine is there
    n_caching_allocator_flushes: int

    # Start-up

    def _configure_master_weights(self, **_: Any) -> torch.dtype:
        super()._configure_master_weights()
        return self.weight_dtype()

    def _create_fp32_partitions(self) -> None:
        """Lets DeepSpeed make its master weights from empty tensors, and then points them at the model's memory."""
        flats = self.fp16_partitioned_groups_flat
        in_memory = [flat is not None and not self._swappable_optimizer_subgroup(i) for i, flat in enumerate(flats)]
        emptied = [flat.new_empty(0) if resident else flat for flat, resident in zip(flats, in_memory, strict=True)]
        with replaced(self, fp16_partitioned_groups_flat=emptied, offload_optimizer_pin_memory=False):
            super()._create_fp32_partitions()
        self.disable_master_aliasing()
        self._pinned: list[Tensor] = []  # DeepSpeed frees pinned memory with the tensor that it returned
        self.shards = [self._describe_shard(index, resident) for index, resident in enumerate(in_memory)]
        self._param_ids = [[param.ds_id for param in params] for params in self.fp16_groups]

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
        """Creates the state now, so that a job that does not fit fails at once."""
        for shard in self.shards:
            with self.swapped_in(shard, write=True):
                self.ensure_state(shard)

    def attach_to_engine(self, engine: DeepSpeedEngine, group_guard: ParamGroupGuard) -> None:
        super().attach_to_engine(engine, group_guard)
        # Otherwise backward copies each gradient to the master weights, and the accessors round it to their dtype.
        self.offload_optimizer, self.master_weights_and_grads_dtype = False, torch.float32
        if all(flat is not None for flat in self.fp16_partitioned_groups_flat):  # else some are on NVMe
            resident = [param for param in self.persistent_parameters if param.ds_tensor.final_location != "nvme"]
            self._persistent = PersistentParams(resident, get_accelerator().current_device_name())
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
        return list(map(self.gradient_partitions().__getitem__, self._param_ids[shard.index]))

    def grad_norm(self) -> Tensor:
        device, norms = get_accelerator().current_device_name(), []
        for shard, params in zip(self.shards, self.fp16_groups, strict=True):
            grads = self.gradients(shard)
            classes = [(params[0], grads)] if self.all_count_alike else norm.by_flags(zip(grads, params, strict=True))
            norms.append(norm.inf_if_overflowed(self.get_grad_norm_direct(*norm.norms_of(classes, device))))
        return torch.linalg.vector_norm(torch.stack(norms))

    def discard_gradients(self) -> None:
        self.zero_grad(set_to_none=True)
        self.clear_accumulation()

    # Weights

    def storage_of(self, param: Any) -> Tensor:
        return param.ds_tensor

    def model_partition(self, shard: Shard) -> Tensor | None:
        """Returns the shard's flat weights, even while offload_states has emptied DeepSpeed's list of them."""
        flats = self.fp16_partitioned_groups_flat
        return flats[shard.index] if flats else self._flat_buffer_slice(shard)

    def _flat_buffer_slice(self, shard: Shard) -> Tensor:
        """Returns the shard's part of the one buffer that all sub-groups began in."""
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

    def release_for_step(self) -> None:
        """Releases all gathered parameters but the persistent ones, by showing DeepSpeed a model without those."""
        kept = self._persistent.keep()
        params = (param for module in self.module.modules() for param in module._parameters.values())
        others = [("", param) for param in params if param is not None and id(param) not in kept]
        external = self.module.ds_external_parameters
        model_without_kept = SimpleNamespace(named_parameters=lambda recurse: others, ds_external_parameters=external)
        self.parameter_offload.get_param_coordinator().release_and_reset_all(model_without_kept)

    def _partition_all_parameters(self) -> None:
        self._persistent.free()
        super()._partition_all_parameters()

    def empty_partition_cache(self) -> None:
        self._persistent.free()
        super().empty_partition_cache()

    def all_gather_params(self) -> None:
        """Gathers the small persistent parameters. The others are gathered when they are used."""
        self._persistent.gather()
        self.checkpoint_event_epilogue()  # gathers any that are left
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
        self, include: Any = None, device: Any = "cpu", pin_memory: bool = True, non_blocking: bool = False
    ) -> None:
        """Offloads all optimizer state, where DeepSpeed would move only Adam's two moments."""
        wanted = set(OffloadStateTypeEnum if include is None else include) - {OffloadStateTypeEnum.hp_params}
        device = OffloadDeviceEnum(device)
        moves_weights = OffloadStateTypeEnum.lp_params in wanted - self.offloaded_states and self.has_one_flat_buffer()
        if moves_weights:
            self._return_to_flat_buffer()
        if OffloadStateTypeEnum.optim_states in wanted:
            offload_optimizer_states(self.optimizer, device.value, pin_memory, non_blocking)
            self._states_offloaded = True
        with self.moving_weights(moves_weights):
            super().offload_states(wanted - {OffloadStateTypeEnum.optim_states}, device, pin_memory, non_blocking)

    def _return_to_flat_buffer(self) -> None:
        """Copies moved sub-groups back into the flat buffer, which is all that DeepSpeed offloads."""
        self.weights.sync_moved_params()
        for shard, flat in zip(self.shards, self.fp16_partitioned_groups_flat, strict=True):
            if flat.data_ptr() != self._flat_buffer_slice(shard).data_ptr():
                flat.data = self._flat_buffer_slice(shard).copy_(flat.data)

    def reload_states(self, non_blocking: bool = False) -> None:
        with self.moving_weights(OffloadStateTypeEnum.lp_params in self.offloaded_states):
            super().reload_states(non_blocking)
        if self._states_offloaded:
            for shard in self.shards:
                self.ensure_state(shard)
        self._states_offloaded = False

    # deepspeed.utils.safe_get_full_fp32_param and the other accessors

    def get_full_hp_param(self, param: Any, optim_state_key: str | None = None) -> Tensor | None:
        return self.weights.read_full(param, optim_state_key) if param in self.weights.placements else None

    def set_full_hp_param(self, value: Tensor, param: Any, optim_state_key: str | None = None) -> None:
        if param in self.weights.placements:
            self.weights.write_full(param, value, optim_state_key)
            param.ds_secondary_tensor = None

    def get_local_fp32_param(self, param: Any, optim_state_key: str | None = None) -> Tensor | None:
        if param not in self.weights.placements:
            return None
        value = self.weights.read_fragment(param, optim_state_key).to(get_accelerator().current_device_name())
        return torch.nn.functional.pad(value, (0, param.partition_numel() - value.numel()))

    def set_local_hp_param(self, value: Tensor, param: Any, optim_state_key: str | None = None) -> None:
        if param not in self.weights.placements:
            return
        if value.numel() != param.partition_numel():
            raise ValueError(
                f"This rank holds {param.partition_numel()} elements of {self.param_names[param]}, "
                f"but the value has {value.numel()}."
            )
        size = self.weights.placements[param].fragment.size
        self.weights.write_fragment(param, optim_state_key, value.detach().reshape(-1)[:size])

    # DeepSpeed would also write a gradient to NVMe, where it never is under ds-collage.

    def set_fp32_grad_for_param(self, value: Tensor, param: Any) -> None:
        with replaced(self, swap_optimizer=False):
            super().set_fp32_grad_for_param(value, param)

    def set_local_grad_for_param(self, value: Tensor, param: Any) -> None:
        with replaced(self, swap_optimizer=False):
            super().set_local_grad_for_param(value, param)

    def update_fp32_grad_for_param_vectorized(self, update_func: Any, param_list: list[Any]) -> None:
        with replaced(self, swap_optimizer=False):
            super().update_fp32_grad_for_param_vectorized(update_func, param_list)
