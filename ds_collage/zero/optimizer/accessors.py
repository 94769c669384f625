"""What deepspeed.utils.safe_get_full_fp32_param and its family call at stage 3."""

from typing import Any

import torch
from deepspeed.accelerator import get_accelerator
from torch import Tensor

from ds_collage._patching import replaced
from ds_collage.compat.optimizers import VersionedStage3
from ds_collage.zero.optimizer.base import CollageMixin


class Stage3Accessors(CollageMixin, VersionedStage3):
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

    # Our gradients are never on NVMe.

    def set_fp32_grad_for_param(self, value: Tensor, param: Any) -> None:
        with replaced(self, swap_optimizer=False):
            super().set_fp32_grad_for_param(value, param)

    def set_local_grad_for_param(self, value: Tensor, param: Any) -> None:
        with replaced(self, swap_optimizer=False):
            super().set_local_grad_for_param(value, param)

    def update_fp32_grad_for_param_vectorized(self, update_func: Any, param_list: list[Any]) -> None:
        with replaced(self, swap_optimizer=False):
            super().update_fp32_grad_for_param_vectorized(update_func, param_list)
