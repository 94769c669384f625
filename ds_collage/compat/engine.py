"""What we use of a DeepSpeed engine, which has no types of its own."""

from typing import Any, Protocol

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from ds_collage.optim.base import CollageOptimizer


class Engine(Protocol):
    module: Any  # a torch module, or a pipeline
    optimizer: Any  # under ds-collage, a CollageMixin
    basic_optimizer: CollageOptimizer
    client_optimizer: Any
    param_names: dict[Tensor, str]
    device: torch.device
    mpu: Any
    monitor: Any
    timers: Any
    checkpoint_engine: Any
    communication_data_type: torch.dtype
    has_moe_layers: bool
    pipeline_parallelism: bool

    global_rank: int
    local_rank: int
    dp_world_size: int
    seq_dp_world_size: int
    mp_world_size: int
    data_parallel_group: ProcessGroup
    seq_data_parallel_group: ProcessGroup
    expert_parallel_group: dict[str, ProcessGroup]
    expert_data_parallel_group: dict[str, ProcessGroup]

    global_steps: int
    global_samples: int
    skipped_steps: int

    def bfloat16_enabled(self) -> bool: ...
    def fp16_enabled(self) -> bool: ...
    def get_data_types(self) -> tuple[torch.dtype, torch.dtype]: ...
    def gradient_clipping(self) -> float: ...
    def loss_scale(self) -> float: ...
    def dynamic_loss_scale(self) -> bool: ...
    def dynamic_loss_scale_args(self) -> dict[str, Any] | None: ...
    def optimizer_name(self) -> str | None: ...
    def scheduler_params(self) -> dict[str, Any] | None: ...
    def train_batch_size(self) -> int: ...
    def wall_clock_breakdown(self) -> bool: ...
    def was_step_applied(self) -> bool: ...
    def zero_optimization(self) -> bool: ...
    def zero_optimization_stage(self) -> int: ...
    def zero_nvme_offload_optimizer(self) -> bool: ...
    def load_universal_checkpoint(self) -> bool: ...

    def backward(self, loss: Tensor) -> Tensor: ...
    def step(self) -> None: ...
    def get_global_grad_norm(self) -> Tensor | float: ...
    def save_checkpoint(self, save_dir: Any, **options: Any) -> bool: ...
    def load_checkpoint(self, load_dir: Any, tag: str | None = None, **options: Any) -> tuple[str, dict[str, Any]]: ...
    def destroy(self) -> None: ...
    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...


def config_of(engine: Any) -> dict[str, Any]:
    """The ds_config as it was written."""
    return engine._config._param_dict


def shape_of(param: Tensor) -> torch.Size:
    return torch.Size(getattr(param, "ds_shape", param.shape))


def is_trained(param: Tensor) -> bool:
    return param.requires_grad and shape_of(param).numel() > 0
