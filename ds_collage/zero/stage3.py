"""ZeRO stage 3. Gradients are read where DeepSpeed accumulated them, with or without offload."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.zero.offload_config import OffloadDeviceEnum, OffloadStateTypeEnum
from deepspeed.runtime.zero.offload_states import offload_optimizer_states
from deepspeed.runtime.zero.partition_parameters import ZeroParamStatus
from torch import Tensor

from ds_collage.zero import norm
from ds_collage.zero.patching import wrap
from ds_collage.zero.saved_shards import stage3_parts
from ds_collage.zero.shards import Fragment
from ds_collage.zero.stage3_accessors import Stage3Accessors
from ds_collage.zero.stage3_nvme import Stage3Nvme
from ds_collage.zero.state import Saveable


def _fetch_with_empty_parameters(empty: list[Any], stock: Any, *args: Any, **kwargs: Any) -> None:
    """DeepSpeed fails when it gathers a parameter of zero elements, so these count as gathered already."""
    for param in empty:
        param.data, param.ds_status = param.data.view(param.ds_shape), ZeroParamStatus.AVAILABLE
    stock(*args, **kwargs)


class CollageZeroOptimizerStage3(Saveable, Stage3Accessors, Stage3Nvme):
    stage = 3
    _scale: Tensor | None = None
    _states_offloaded = False

    # Layout

    def shards(self) -> list[Tensor]:
        return self.fp32_partitioned_groups_flat

    def model_partition(self, index: int) -> Tensor | None:
        return self.fp16_partitioned_groups_flat[index]

    def shard_size(self, index: int) -> int:
        return self.fp16_partitioned_groups_flat_numel[index]  # on NVMe the tensor is empty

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
        finally:
            if on_nvme:
                (self._optimizer_states_and_gradient_swap_out if write else self._release_swap_buffers)(index)

    def publish_fragment(self, param: Any, weight: Tensor) -> None:
        index, fragment = self.places[param]
        if (flat := self.model_partition(index)) is None:
            self._partitioned_params_swap_out(index)
            return
        # One memory, unless the optimizer is offloaded or someone has moved the parameter.
        places = {own.data_ptr(): own for own in (flat.data[fragment.in_shard], param.ds_tensor.data[: fragment.size])}
        places.pop(weight.data_ptr(), None)
        for own in places.values():
            own.copy_(weight)

    def publish(self) -> None:
        self.follower.rebind()
        for index in range(len(self.shards())):
            if not self.is_aliased(index):
                with self.opened(index):
                    self._reassign_or_swap_out_partitioned_parameters(index)
        self.checkpoint_event_prologue()
        self.checkpoint_event_epilogue()

    def storage_of(self, param: Any) -> Tensor:
        return param.ds_tensor

    def home_address(self, index: int) -> int | None:
        own = self.model_partition(index)
        return None if own is None else own.data_ptr()

    def is_aliased(self, index: int) -> bool:
        return index in self.aliased_fp32_sub_groups

    def take_over(self, index: int, params: list[Tensor]) -> None:
        super().take_over(index, params)
        flat = self.fp16_partitioned_groups_flat[index].data
        for param in params if not self.is_aliased(index) else ():
            fragment = self.places[param][1]
            flat[fragment.in_shard].copy_(self.visible(param, self.storage_of(param).data[: fragment.size]))

    def share_memory(self, index: int) -> None:
        shard, own, offset = self.shards()[index], self.fp16_partitioned_groups_flat[index], 0
        if self.is_aliased(index) and shard.data_ptr() != own.data_ptr():
            shard.data = own.data.copy_(shard.data)
        for position, param in enumerate(self.fp16_groups[index]):
            size = param.partition_numel()
            if not hasattr(param.ds_tensor, "ds_numel"):  # a new tensor, without DeepSpeed's notes on the old one
                vars(param.ds_tensor).update(vars(self.fp16_partitioned_groups[index][position]))
            param.ds_tensor.data = own.data[offset : offset + size]
            self.fp16_partitioned_groups[index][position] = param.ds_tensor
            offset += size

    # Start-up

    def _configure_master_weights(self, **_: Any) -> torch.dtype:
        super()._configure_master_weights()
        return self.weight_dtype()

    def _create_fp32_partitions(self) -> None:
        self._pinned: list[Tensor] = []  # DeepSpeed frees pinned memory with the tensor that it returned
        super()._create_fp32_partitions(create_offloaded_master=self._shard_on)
        for index, made in enumerate(self.shards()):
            own = self.model_partition(index)
            if own is not None and own.dtype != made.dtype:  # kept in fp32, and DeepSpeed has cast it to 16 bits
                made.data = self._shard_on(own, made.device)
            if own is not None and made.numel() and made.data_ptr() == own.data_ptr():
                self.aliased_fp32_sub_groups.add(index)

    def _shard_on(self, own: Tensor, device: Any) -> Tensor:
        if own.device == torch.device(device):
            return own.detach()
        shard = own.detach().to(device)
        if shard.is_cpu and self.offload_optimizer_pin_memory:
            shard = get_accelerator().pin_memory(shard)
            self._pinned.append(shard)
        return shard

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

    def step(self, closure: Any = None) -> None:
        if OffloadStateTypeEnum.lp_params in self.offloaded_states:
            raise RuntimeError("The weights are offloaded: call engine.reload_states() before engine.step().")
        self.before_step()
        self._loss_scale_of_grads = self.loss_scale  # DeepSpeed may raise its own before it unscales
        super().step(closure)
        if self.loss_scale != self._loss_scale_of_grads:
            self._global_grad_norm *= self.loss_scale / self._loss_scale_of_grads

    def check_overflow(self, partition_gradients: bool = True) -> None:
        """The norm reveals an overflow, and needs no masks as large as the shard."""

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
        self._scale = norm.grad_scale(total_norm, self.clip_grad, self._loss_scale_of_grads, self.device)

    def _optimizer_step(self, sub_group_id: int) -> None:
        self.update({sub_group_id: self._gradients(sub_group_id)}, self._scale)

    def _reassign_or_swap_out_partitioned_parameters(self, sub_group_id: int) -> None:
        """DeepSpeed would upload a pinned shard to a temporary first, for its cast."""
        if (own := self.model_partition(sub_group_id)) is None:
            self._partitioned_params_swap_out(sub_group_id)
        elif not self.is_aliased(sub_group_id):
            own.data.copy_(self.shards()[sub_group_id].data)

    # Changes from outside

    def refresh_fp32_params(self) -> None:
        self.follower.follow()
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
        if OffloadStateTypeEnum.lp_params in wanted - self.offloaded_states:
            self.follower.follow()
            self._return_to_the_buffer()
        if OffloadStateTypeEnum.optim_states in wanted:
            offload_optimizer_states(self.optimizer, device.value, pin_memory, non_blocking)
            self._states_offloaded = True
        rest = wanted - {OffloadStateTypeEnum.optim_states, OffloadStateTypeEnum.hp_params}
        super().offload_states(rest, device, pin_memory, non_blocking)

    def _return_to_the_buffer(self) -> None:
        """DeepSpeed moves only the one buffer that all sub-groups began in."""
        offset = 0
        for index, flat in enumerate(self.fp16_partitioned_groups_flat if len(self.lp_param_buffers) == 1 else ()):
            home, offset = self.lp_param_buffer.data[offset : offset + flat.numel()], offset + flat.numel()
            if flat.data_ptr() != home.data_ptr():
                flat.data = home.copy_(flat.data)
                self.share_memory(index)

    def reload_states(self, non_blocking: bool = False) -> None:
        moves_weights = OffloadStateTypeEnum.lp_params in self.offloaded_states
        super().reload_states(non_blocking)
        if moves_weights:
            self.follower.rebind()
        if self._states_offloaded:
            self.states_to_their_shards()
            self._states_offloaded = False
