"""Optimizer offload to NVMe. DeepSpeed's swapper knows one dtype, so δ and the moments travel under the weight's."""

from typing import Any

import torch
from deepspeed.runtime.zero.stage3 import DeepSpeedZeroOptimizer_Stage3
from torch import Tensor

from ds_collage.optim.modes import SLOTS, WEIGHT, WEIGHT_DELTA, state_dtypes
from ds_collage.optim.state import steps_taken
from ds_collage.zero.shards import Sharded

# The weight, at most four state tensors, and a gradient. In 16 bits that is less than the default four of fp32.
_BUFFERS = 6


class Stage3Nvme(Sharded, DeepSpeedZeroOptimizer_Stage3):
    def _configure_tensor_swapping(self, offload_optimizer_config: Any, aio_config: Any) -> None:
        if any(group["mode"] == "fp32-moments" for group in self.optimizer.param_groups):
            raise ValueError("NVMe offload needs 16-bit state, which mode fp32-moments lacks. Offload to the CPU.")
        changes = {"buffer_count": max(offload_optimizer_config.buffer_count, _BUFFERS)}
        changes |= {"pipeline_read": False, "pipeline_write": False, "pipeline": False}  # three times the buffers
        super()._configure_tensor_swapping(offload_optimizer_config.model_copy(update=changes), aio_config)

    def _swappable_optimizer_subgroup(self, sub_group_id: int) -> bool:
        """The few parameters kept in fp32 stay in memory."""
        kept_in_fp32 = self._is_kept_in_fp32(self.fp16_groups[sub_group_id][0])
        return not kept_in_fp32 and super()._swappable_optimizer_subgroup(sub_group_id)

    def _true_dtypes(self, index: int) -> dict[str, torch.dtype]:
        mode, dtype = self.optimizer.param_groups[self.group_index(index)]["mode"], self.master_weights_and_grads_dtype
        return {WEIGHT: dtype, **state_dtypes(mode, dtype, self.optimizer._algorithm.moments)}

    def _state_tensors(self, index: int) -> dict[str, Tensor]:
        shard = self.shards()[index]
        state = {**self.optimizer.state[shard], WEIGHT_DELTA: self.optimizer._delta_of(shard)}
        return {key: state[key] for key in SLOTS if state.get(key) is not None}

    def shard_dtype(self, index: int) -> torch.dtype:
        on_nvme = self._swappable_optimizer_subgroup(index)
        return self.master_weights_and_grads_dtype if on_nvme else super().shard_dtype(index)

    def _optimizer_states_and_gradient_swap_in(self, sub_group_id: int, timer_names: Any = None) -> None:
        shard, dtypes = self.shards()[sub_group_id], self._true_dtypes(sub_group_id)
        shard.data = shard.data.to(dtypes[WEIGHT])  # the swapper empties a tensor by making it fp32, and trusts that
        super()._optimizer_states_and_gradient_swap_in(sub_group_id, timer_names)
        for key, tensor in self._state_tensors(sub_group_id).items():
            tensor.data = tensor.data.view(dtypes[key])

    def _optimizer_states_and_gradient_swap_out(self, sub_group_id: int, timer_names: Any = None) -> None:
        for tensor in self._state_tensors(sub_group_id).values():
            tensor.data = tensor.data.view(self.master_weights_and_grads_dtype)
        super()._optimizer_states_and_gradient_swap_out(sub_group_id, timer_names)

    def saveable(self, index: int) -> dict[str, Any]:
        if not self._swappable_optimizer_subgroup(index):
            return self.stored(index)
        shard, size = self.shards()[index], self.shard_size(index)
        if not getattr(self.optimizer.state[shard], "in_order", False):
            with self.opened(index, write=True):
                self.create_state(index)
        swapped, dtypes = self.optimizer_swapper._get_param_swap_info(shard), self._true_dtypes(index)
        paths = dict(zip(swapped.get_compute_tensors(), swapped.get_swap_paths(), strict=True))
        stored: dict[str, Any] = {"step": steps_taken(self.optimizer.state[shard])}
        for key, tensor in {WEIGHT: shard, **self._state_tensors(index)}.items():
            if tensor in paths:  # mapped, since the whole state need not fit in memory
                stored[key] = torch.from_file(paths[tensor], shared=False, size=size, dtype=dtypes[key])
            else:  # a moment that was made in mid-run
                stored[key] = tensor.view(dtypes[key])
        return stored
