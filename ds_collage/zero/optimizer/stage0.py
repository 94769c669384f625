"""Training without ZeRO, where DeepSpeed's own wrappers would make an fp32 copy. Each parameter is a shard."""

import itertools
import math
from types import SimpleNamespace
from typing import Any

from deepspeed import DeepSpeedEngine
from deepspeed.moe.utils import is_moe_param
from deepspeed.runtime.base_optimizer import DeepSpeedOptimizer
from deepspeed.runtime.fp16.loss_scaler import CreateLossScaler
from deepspeed.runtime.utils import get_norm_with_moe_layers, get_weight_norm, is_model_parallel_parameter
from deepspeed.utils.timer import NoopTimer
from torch import Tensor

from ds_collage._patching import Original, replaced
from ds_collage.compat.versions import is_trained
from ds_collage.optim import kernels
from ds_collage.optim.base import CollageOptimizer
from ds_collage.state.stage import Fragment, Shard, Stored
from ds_collage.zero.optimizer import norm
from ds_collage.zero.optimizer.base import CollageMixin
from ds_collage.zero.optimizer.param_groups import ParamGroupGuard


def _no_gradient() -> None:
    """Returns None to safe_get_full_grad, which calls this when param.grad is None."""


class CollageReplicatedOptimizer(CollageMixin, DeepSpeedOptimizer):
    stage = 0

    def __init__(self, engine: DeepSpeedEngine, optimizer: CollageOptimizer) -> None:
        self.optimizer, self.param_names, self.mpu = optimizer, engine.param_names, engine.mpu
        scaling = engine.loss_scale(), engine.dynamic_loss_scale(), engine.dynamic_loss_scale_args()
        self.loss_scaler = CreateLossScaler(engine.get_data_types()[0], *scaling)
        self.clip_grad = engine.gradient_clipping()
        self.timers = engine.timers if engine.wall_clock_breakdown() else NoopTimer()
        self.overflow, self._global_grad_norm = False, 0.0
        self.shards = []
        for group_index, group in enumerate(optimizer.param_groups):
            for param in filter(is_trained, group["params"]):
                size, ranks = param.numel(), engine.seq_data_parallel_group
                if is_moe_param(param):
                    ranks = engine.expert_data_parallel_group[vars(param)["group_name"]]
                whole = [Fragment(param, 0, 0, size)]
                self.shards.append(Shard(len(self.shards), param, size, param.dtype, group_index, ranks, whole, True))
                self.stored(self.shards[-1])

    def attach_to_engine(self, engine: DeepSpeedEngine, group_guard: ParamGroupGuard) -> None:
        super().attach_to_engine(engine, group_guard)
        self.weights.install_accessors()
        for shard in self.shards:  # a mapping's presence sends the accessors to the parameter's methods
            vars(shard.weight).update(_hp_mapping=None, get_full_hp_grad=_no_gradient)

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self.optimizer.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self.optimizer.param_groups = groups

    @property
    def loss_scale(self) -> float:  # type: ignore[override]
        return self.loss_scaler.cur_scale

    cur_scale = loss_scale

    @property
    def state(self) -> Any:
        return self.optimizer.state

    @state.setter
    def state(self, state: Any) -> None:
        self.optimizer.state = state

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def update_lp_params(self) -> None:
        """Does nothing, since there are no master weights to copy. DeepSpeed calls it after a universal load."""

    def stored(self, shard: Shard) -> Stored:
        shard.weight.data = shard.weight.data.contiguous()
        return super().stored(shard)

    def update_batches(self) -> list[list[Shard]]:
        return [list(batch) for _, batch in itertools.groupby(self.shards, lambda shard: shard.group_index)]

    def finish_gradients(self) -> None:
        for shard in self.shards:
            if (grad := shard.weight.grad) is not None and grad.is_sparse:
                shard.weight.grad = grad.to_dense()

    def gradients(self, shard: Shard) -> list[Tensor]:
        return [] if (grad := shard.weight.grad) is None else [grad]

    def grad_norm(self) -> float:
        """Returns the norm without a data-parallel reduction, since those ranks hold the same gradients by now."""
        dense, experts = [], dict[str, list[Tensor]]()
        for param in (shard.weight for shard in self.shards):
            if param.grad is not None and is_moe_param(param):
                experts.setdefault(vars(param)["group_name"], []).append(param.grad)
            elif param.grad is not None:
                dense.append((param.grad, param))
        norms, params = norm.norms_of(norm.by_flags(dense), self.shards[0].weight.device, of_one_shard=False)
        for value, param in zip(norms, params, strict=True):
            marks = {"ds_pipe_replicated": getattr(param, "ds_pipe_replicated", False)}
            vars(value).update(marks, model_parallel=is_model_parallel_parameter(param))
        total = get_weight_norm(norms, mpu=self.mpu)
        if experts:
            expert_norms = {name: [kernels.sum_of_squares(parts).sqrt().view(1)] for name, parts in experts.items()}
            total = get_norm_with_moe_layers(total, self.mpu, expert_norms)
        return math.inf if total < 0 else total

    def discard_gradients(self) -> None:
        for shard in self.shards:
            shard.weight.grad = None


def scale_at_stage0(original: Original, engine: DeepSpeedEngine, *args: Any, **kwargs: Any) -> Any:
    """Scales the fp16 loss. Without ZeRO, engine.backward and engine.scale do so only for autocast's GradScaler."""
    if engine.optimizer.stage or not engine.fp16_enabled():
        return original(engine, *args, **kwargs)
    with replaced(engine, torch_autocast_z0_gradscaler=SimpleNamespace(scale=engine.optimizer.loss_scaler.scale_loss)):
        return original(engine, *args, **kwargs)
