"""What deepspeed.utils.safe_get_full_fp32_param and its family call at stage 3."""

from typing import Any

import torch
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.zero.stage3 import DeepSpeedZeroOptimizer_Stage3
from torch import Tensor

from ds_collage.zero.patching import replaced
from ds_collage.zero.shards import Sharded


class Stage3Accessors(Sharded, DeepSpeedZeroOptimizer_Stage3):
    def _gradients(self, index: int) -> list[Tensor]:
        """Where DeepSpeed accumulated them, with or without offload."""
        partitions = self._DeepSpeedZeroOptimizer_Stage3__param_id_to_grad_partition
        return [partitions[param.ds_id] for param in self.fp16_groups[index]]

    def get_full_hp_param(self, param: Any, optim_state_key: str | None = None) -> Tensor | None:
        return self.read_full(param, optim_state_key) if param in self.places else None

    def set_full_hp_param(self, value: Tensor, param: Any, optim_state_key: str | None = None) -> None:
        if param in self.places:
            self.write_full(param, value, optim_state_key)
            param.ds_secondary_tensor = None

    def get_local_fp32_param(self, param: Any, optim_state_key: str | None = None) -> Tensor | None:
        if param not in self.places:
            return None
        value = self.read_fragment(param, optim_state_key).to(get_accelerator().current_device_name())
        return torch.nn.functional.pad(value, (0, param.partition_numel() - value.numel()))

    def set_local_hp_param(self, value: Tensor, param: Any, optim_state_key: str | None = None) -> None:
        if param not in self.places:
            return
        if value.numel() != param.partition_numel():
            raise ValueError(
                f"This rank holds {param.partition_numel()} elements of {self.param_names[param]}, "
                f"but the value has {value.numel()}."
            )
        self.write_fragment(param, optim_state_key, value.detach().reshape(-1)[: self.places[param][1].size])

    def _fp32_state_allgather(self, param: Any, fp32_state_partition: Tensor) -> Tensor:
        with replaced(self, master_weights_and_grads_dtype=torch.float32):
            return super()._fp32_state_allgather(param, fp32_state_partition)

    def _get_fp32_grad_state_partition(self, param: Any, release_swap_buffers: bool) -> Any:
        with self._gradients_not_offloaded():
            return super()._get_fp32_grad_state_partition(param, release_swap_buffers)

    def set_fp32_grad_for_param(self, value: Tensor, param: Any) -> None:
        with self._gradients_not_offloaded():
            super().set_fp32_grad_for_param(value, param)

    def set_local_grad_for_param(self, value: Tensor, param: Any) -> None:
        with self._gradients_not_offloaded():
            super().set_local_grad_for_param(value, param)

    def update_fp32_grad_for_param_vectorized(self, update_func: Any, param_list: list[Any]) -> None:
        with self._gradients_not_offloaded():
            super().update_fp32_grad_for_param_vectorized(update_func, param_list)

    def get_fp32_grad_partitions(self) -> Any:
        grads = {index: self._gradients(index) for index in range(len(self.shards()))}
        with self._gradients_not_offloaded(), replaced(self, averaged_gradients=grads):
            return super().get_fp32_grad_partitions()

    def _gradients_not_offloaded(self) -> Any:
        """Sends DeepSpeed to the accumulated gradients, and not to the second copy that we never make."""
        return replaced(self, offload_optimizer=False, swap_optimizer=False)
