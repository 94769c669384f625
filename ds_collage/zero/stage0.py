"""Training without ZeRO, where DeepSpeed's own wrappers would make an fp32 copy. Each parameter is a shard."""

import math
from typing import Any

import torch
from deepspeed.moe.utils import is_moe_param
from deepspeed.runtime.base_optimizer import DeepSpeedOptimizer
from deepspeed.runtime.utils import (
    get_norm_with_moe_layers,
    get_weight_norm,
    is_invalid_grad_norm,
    is_model_parallel_parameter,
    is_optimized_parameter,
)
from torch import Tensor

from ds_collage.optim import kernels
from ds_collage.optim.base import CollageOptimizer
from ds_collage.zero import loss_scale, norm
from ds_collage.zero.shards import Fragment
from ds_collage.zero.state import Saveable


def _no_gradient() -> None:
    """What safe_get_full_grad falls back on when param.grad is None."""


class CollageReplicatedOptimizer(Saveable, DeepSpeedOptimizer):
    stage = 0

    def __init__(self, engine: Any, optimizer: CollageOptimizer) -> None:
        self.optimizer = optimizer
        self.param_names = engine.param_names
        self.mpu = engine.mpu
        self.clip_grad = engine.gradient_clipping()
        self.loss_scaler = loss_scale.scaler_for(engine)
        self.overflow = False
        self._global_grad_norm = 0.0
        self._data_parallel_group = engine.seq_data_parallel_group
        self._expert_data_parallel_groups = engine.expert_data_parallel_group
        self._params: list[Any] = []
        self._group_indices: list[int] = []
        for group_index, group in enumerate(optimizer.param_groups):
            for param in filter(is_optimized_parameter, group["params"]):
                self._params.append(param)
                self._group_indices.append(group_index)
                self.create_state(len(self._params) - 1)

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self.optimizer.param_groups

    @property
    def loss_scale(self) -> float:
        return self.loss_scaler.cur_scale

    cur_scale = loss_scale

    @property
    def state(self) -> Any:
        return self.optimizer.state

    @state.setter
    def state(self, state: Any) -> None:
        self.optimizer.state = state

    def shards(self) -> list[Tensor]:
        return self._params

    def model_partition(self, index: int) -> Tensor:
        return self._params[index]

    def fragments(self, index: int) -> list[Fragment]:
        return [Fragment(self._params[index], 0, 0, self._params[index].numel())]

    def group_index(self, index: int) -> int:
        return self._group_indices[index]

    def process_group(self, index: int) -> Any:
        param = self._params[index]
        return self._expert_data_parallel_groups[param.group_name] if is_moe_param(param) else self._data_parallel_group

    def publish(self) -> None:
        """Every rank holds every weight."""

    def stored(self, index: int) -> dict[str, Any]:
        self._params[index].data = self._params[index].data.contiguous()
        return super().stored(index)

    def claim_parameters(self) -> None:
        super().claim_parameters()
        self.serve_accessors()
        for param in self._params:
            param._hp_mapping = None  # its presence sends safe_get_full_fp32_param to the methods above
            param.get_full_hp_grad = _no_gradient

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def refresh_fp32_params(self) -> None:
        self.drop_weight_deltas()

    def step(self, closure: Any = None) -> None:
        self.before_step()
        grads = {index: [param.grad.to_dense()] for index, param in enumerate(self._params) if param.grad is not None}
        total = self._norm({self._params[index]: pieces for index, pieces in grads.items()})
        self.overflow = is_invalid_grad_norm(total)
        self._global_grad_norm = math.inf if self.overflow else total / self.loss_scale
        if not self.overflow:
            on_device = torch.full((), total, dtype=torch.float32, device=self._params[0].device)
            self.update(grads, norm.grad_scale(on_device, self.clip_grad, self.loss_scale, on_device.device))
        self.loss_scaler.update_scale(self.overflow)

    def _norm(self, grads: dict[Any, list[Tensor]]) -> float:
        """Data-parallel ranks hold the same gradients by now, so they reach the same verdict."""
        dense = [(grad, param) for param, (grad,) in grads.items() if not is_moe_param(param)]
        norms, params = norm.stand_ins(dense, self._params[0].device)
        for value, param in zip(norms, params, strict=True):
            marks = {"ds_pipe_replicated": getattr(param, "ds_pipe_replicated", False)}
            vars(value).update(marks, model_parallel=is_model_parallel_parameter(param))
        total = get_weight_norm(norms, mpu=self.mpu)

        experts: dict[str, list[Tensor]] = {}
        for param in filter(is_moe_param, grads):
            experts.setdefault(param.group_name, []).extend(grads[param])
        if not experts:
            return total
        expert_norms = {name: [kernels.sum_of_squares(parts).sqrt().view(1)] for name, parts in experts.items()}
        return get_norm_with_moe_layers(total, self.mpu, expert_norms)
