"""ZeRO stage 3. Gradients are read where DeepSpeed accumulated them, with or without offload."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.zero.offload_config import OffloadDeviceEnum, OffloadStateTypeEnum
from deepspeed.runtime.zero.offload_states import offload_optimizer_states, reload_optimizer_states
from deepspeed.runtime.zero.partition_parameters import ZeroParamStatus
from torch import Tensor

from ds_collage.optim.modes import SLOTS
from ds_collage.zero import norm
from ds_collage.zero.patching import wrap
from ds_collage.zero.saved_shards import stage3_parts
from ds_collage.zero.shards import Fragment
from ds_collage.zero.stage3_accessors import Stage3Accessors
from ds_collage.zero.state import Saveable


def _fetch_with_empty_parameters(empty: list[Any], stock: Any, *args: Any, **kwargs: Any) -> None:
    """DeepSpeed fails when it gathers a parameter of zero elements, so these count as gathered already."""
    for param in empty:
        param.data, param.ds_status = param.data.view(param.ds_shape), ZeroParamStatus.AVAILABLE
    stock(*args, **kwargs)


class CollageZeroOptimizerStage3(Saveable, Stage3Accessors):
    stage = 3
    _scale: Tensor | None = None
    _states_offloaded = False

    # Layout

    def shards(self) -> list[Tensor]:
        return self.fp32_partitioned_groups_flat

    def model_partition(self, index: int) -> Tensor | None:
        return self.fp16_partitioned_groups_flat[index]

    def fragments(self, index: int) -> list[Fragment]:
        params, group = self.fp16_groups[index], self.process_group(index)
        parts = stage3_parts([param.ds_numel for param in params], comm.get_rank(group), comm.get_world_size(group))
        return [Fragment(param, *part) for param, part in zip(params, parts, strict=True)]

    def group_index(self, index: int) -> int:
        return self.sub_group_to_group_id[index]

    def process_group(self, index: int) -> Any:
        return self.sub_group_process_groups[index]

    @contextmanager
    def opened(self, index: int, write: bool = False) -> Iterator[dict[str, Any]]:
        on_nvme = self._swappable_optimizer_subgroup(index)
        if on_nvme:
            self._optimizer_states_and_gradient_swap_in(index)
        try:
            yield self.stored(index)
            if write:
                self._reassign_or_swap_out_partitioned_parameters(index)
        finally:
            if on_nvme:
                (self._optimizer_states_and_gradient_swap_out if write else self._release_swap_buffers)(index)

    def saveable(self, index: int) -> dict[str, Any]:
        stored = self.stored(index)
        if self._swappable_optimizer_subgroup(index):  # mapped, since the whole state need not fit in memory
            shard, size = self.shards()[index], self.fp16_partitioned_groups_flat_numel[index]
            paths = self.optimizer_swapper._get_param_swap_info(shard).get_swap_paths()
            keys = [key for key, value in stored.items() if isinstance(value, Tensor)]
            for key, path in zip(keys, paths, strict=True):
                stored[key] = torch.from_file(path, shared=False, size=size, dtype=torch.bfloat16)
        return stored

    def publish(self) -> None:
        self.checkpoint_event_prologue()
        self.checkpoint_event_epilogue()

    # Start-up

    def _configure_master_weights(self, **_: Any) -> torch.dtype:
        super()._configure_master_weights()
        return torch.bfloat16

    def _configure_tensor_swapping(self, offload_optimizer_config: Any, aio_config: Any) -> None:
        # Six bf16 buffers are smaller than the default four of fp32. Pipelining would need three times as many.
        changes = {"buffer_count": max(offload_optimizer_config.buffer_count, len(SLOTS) + 1)}
        changes |= {"pipeline_read": False, "pipeline_write": False, "pipeline": False}
        super()._configure_tensor_swapping(offload_optimizer_config.model_copy(update=changes), aio_config)

    def _swappable_optimizer_subgroup(self, sub_group_id: int) -> bool:
        """The swapper has one dtype, so the few parameters kept in fp32 stay in memory."""
        kept_in_fp32 = self._is_kept_in_fp32(self.fp16_groups[sub_group_id][0])
        return not kept_in_fp32 and super()._swappable_optimizer_subgroup(sub_group_id)

    def _optimizer_states_and_gradient_swap_in(self, sub_group_id: int, timer_names: Any = None) -> None:
        shard = self.shards()[sub_group_id]
        shard.data = shard.data.bfloat16()  # the swapper empties a tensor by making it fp32, and then trusts its dtype
        super()._optimizer_states_and_gradient_swap_in(sub_group_id, timer_names)

    def _create_fp32_partitions(self) -> None:
        super()._create_fp32_partitions(create_offloaded_master=self._shard_on)
        for index, made in enumerate(self.shards()):
            own = self.model_partition(index)
            if own is not None and own.dtype != made.dtype:  # kept in fp32, and DeepSpeed has cast it to bf16
                made.data = self._shard_on(own, made.device)
            if own is not None and made.numel() and made.data_ptr() == own.data_ptr():
                self.aliased_fp32_sub_groups.add(index)

    def _shard_on(self, own: Tensor, device: Any) -> Tensor:
        if own.device == torch.device(device):
            return own.detach()
        shard = own.detach().to(device)
        return get_accelerator().pin_memory(shard) if shard.is_cpu and self.offload_optimizer_pin_memory else shard

    def initialize_optimizer_states(self) -> None:
        for index in range(len(self.shards())):
            on_nvme = self._swappable_optimizer_subgroup(index)
            if on_nvme:
                self._optimizer_states_and_gradient_swap_in(index)
            self.create_state(index)
            if on_nvme:
                self._optimizer_states_and_gradient_swap_out(index)

    def _link_all_hp_params(self) -> None:
        super()._link_all_hp_params()
        if empty := [param for param in self.module.parameters() if param.ds_numel == 0]:
            wrap(self._get_param_coordinator(), "fetch_sub_module", partial(_fetch_with_empty_parameters, empty))

    # The step

    def _offload_grad_partition_at_boundary(self, param: Any, *_: Any) -> None:
        """The accumulated gradient is on the host already; DeepSpeed would copy it again, for a cast."""
        self._offload_copied_param_ids.add(param.ds_id)

    def _get_norm_groups(self) -> list[Tensor]:
        device = get_accelerator().current_device_name()
        if self.offload_optimizer:
            get_accelerator().synchronize()  # the host is about to read what the device has been copying to it
        return [
            self.get_grad_norm_direct(*norm.stand_ins(zip(self._gradients(index), params, strict=True), device))
            for index, params in enumerate(self.fp16_groups)
        ]

    def _prepare_fp32_grad_for_sub_group(self, sub_group_id: int) -> None:
        self.averaged_gradients[sub_group_id] = None

    def unscale_and_clip_grads(self, sub_group_id: int, total_norm: Tensor) -> None:
        self._scale = norm.grad_scale(total_norm, self.clip_grad, self.loss_scale)

    def _optimizer_step(self, sub_group_id: int) -> None:
        self.update(sub_group_id, self._gradients(sub_group_id), self._scale)

    def _reassign_or_swap_out_partitioned_parameters(self, sub_group_id: int) -> None:
        if sub_group_id not in self.aliased_fp32_sub_groups:
            super()._reassign_or_swap_out_partitioned_parameters(sub_group_id)

    # Changes from outside

    def refresh_fp32_params(self) -> None:
        super().refresh_fp32_params()
        self.drop_weight_deltas()

    def offload_states(
        self,
        include: Any = None,
        device: Any = OffloadDeviceEnum.cpu,
        pin_memory: bool = True,
        non_blocking: bool = False,
    ) -> None:
        """DeepSpeed would move Adam's two moments only. There is no master copy to move."""
        wanted = set(OffloadStateTypeEnum if include is None else include)
        if OffloadStateTypeEnum.optim_states in wanted:
            offload_optimizer_states(self.optimizer, device.value, pin_memory, non_blocking)
            self._states_offloaded = True
        rest = wanted - {OffloadStateTypeEnum.optim_states, OffloadStateTypeEnum.hp_params}
        super().offload_states(rest, device, pin_memory, non_blocking)

    def reload_states(self, non_blocking: bool = False) -> None:
        if self._states_offloaded:
            reload_optimizer_states(self.optimizer, get_accelerator().current_device_name())
            self._states_offloaded = False
        super().reload_states(non_blocking)
