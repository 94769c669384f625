"""The base class of CollageAdamW, CollageSGD and CollageMuon."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ds_collage.mcf import never_compiled
from ds_collage.optim import dtensors, hyperparameters, kernels, saved_state, state_dicts
from ds_collage.optim.algorithms import Algorithm
from ds_collage.optim.metrics import Meter
from ds_collage.optim.state import Record, WeightState
from ds_collage.optim.state_dicts import StateDictEntries
from ds_collage.optim.updater import Group, Updater
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, value_of


class EngineStep:
    """A closure that runs an engine's update inside `optimizer.step`, where hooks and schedulers expect it."""

    def __init__(self, run: Callable[[], None]) -> None:
        self._run, self.done = run, False

    def __call__(self) -> Any:
        if not self.done:
            self.done = True
            self._run()


class CollageOptimizer(torch.optim.Optimizer):
    kernel: str | None = None
    _algorithm: ClassVar[Algorithm]
    _in_engine = False
    # GradScaler then sets grad_scale and found_inf, and leaves the gradients as they are.
    _step_supports_amp_scaling = True

    def __init__(self, params: ParamsT, defaults: dict[str, Any], metrics_interval: int) -> None:
        self._meter = Meter(hyperparameters.checked_interval(self._algorithm, metrics_interval))
        self._records: dict[Tensor, Record] = {}
        self._overlaps, self._entries = dict[int, bool](), StateDictEntries()
        given: Any = params if isinstance(params, Tensor) else list(params)  # a bare tensor is left for torch to refuse
        super().__init__(given, {**defaults, **hyperparameters.checked(self._algorithm, defaults)})
        if not isinstance(given[0], dict):  # the user's own dicts must remain the groups, as they do in torch
            self.param_groups = [hyperparameters.ParamGroup(group, self.defaults) for group in self.param_groups]
        # Here, so that no rank compiles while the others wait for it in a step. Weights on the host may yet move.
        for device in {param.device for group in self.param_groups for param in group["params"]}:
            if device.type == ("cuda" if torch.cuda.is_available() else "cpu"):
                kernels.select(device)

    def __getstate__(self) -> dict[str, Any]:
        self._entries.write_back()
        return {**super().__getstate__(), "_meter": self._meter, "_records": self._records, "kernel": self.kernel}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.param_groups = [hyperparameters.ParamGroup(group, self.defaults) for group in self.param_groups]
        for name, make in {"_meter": Meter, "_records": dict, "_overlaps": dict, "_entries": StateDictEntries}.items():
            vars(self).setdefault(name, make())  # older pickles lack some of these
        for weight in state.get("_records", {}).keys() & self.state.keys():
            self.state[weight] = WeightState(self.state[weight], self._records[weight])

    def _algorithm_of(self, group: Group) -> Algorithm:
        """Returns a group's algorithm. Everything that depends on the algorithm asks here, group by group."""
        return self._algorithm

    @property
    def metrics(self) -> dict[str, float] | None:
        """The metrics of the last measured step, or None before the first."""
        return self._meter.latest

    def add_param_group(self, param_group: Group) -> None:
        """Adds `param_group`, a dict of "params" and any hyperparameters or "mode". Not after deepspeed.initialize."""
        if self._in_engine:
            raise RuntimeError(hyperparameters.added_too_late("A parameter group was added"))
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        algorithm = self._algorithm_of(group)
        hyperparameters.check_extra_keys(algorithm, group)
        group.update(hyperparameters.checked(algorithm, group))
        hyperparameters.remove_unused_flags(group)
        for param in group["params"]:
            if param.requires_grad:
                hyperparameters.check_dtype(algorithm, group, param)
        self.param_groups.append(group)

    @never_compiled
    @torch.no_grad()
    def full_precision(self, param: Tensor) -> Tensor:
        """Returns `param`, one of this optimizer's parameters, plus its δ, as a new fp32 tensor."""
        if param not in self.state and not any(param is own for group in self.param_groups for own in group["params"]):
            raise ValueError(
                f"{self._algorithm.optimizer_type}.full_precision: this parameter is not one of the optimizer's. "
                "Under ZeRO, which partitions δ, use deepspeed.utils.safe_get_full_fp32_param."
            )
        self._entries.write_back()
        stored = {WEIGHT: dtensors.local(param)}
        if (delta := Updater(self).delta(param)) is not None:
            stored[WEIGHT_DELTA] = dtensors.local(delta).to(stored[WEIGHT].device)
        return dtensors.like(param, value_of(stored, WEIGHT))

    @never_compiled
    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        """Updates every parameter that has a gradient. `closure`, if given, is called first and its loss returned."""
        self._refuse_graph_capture()
        self._entries.write_back()
        if isinstance(closure, EngineStep):
            return closure()
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if not getattr(self, "found_inf", False):
            loss_scale = getattr(self, "grad_scale", None)
            Updater(self).step_without_engine(None if loss_scale is None else loss_scale.float().reciprocal())
        return loss

    def _refuse_graph_capture(self) -> None:
        if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                f"Attempting CUDA graph capture of step() for {self._algorithm.optimizer_type}, which is not "
                "capturable: every replay would repeat this step's learning rate and bias correction. Capture the "
                "forward and backward passes only, and call step() between replays."
            )

    def state_dict(self) -> dict[str, Any]:
        """Returns the state in torch's layout, with δ beside the moments."""
        self._entries.write_back()
        with self.register_state_dict_post_hook(state_dicts.finish_saved, prepend=True):
            return super().state_dict()

    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Loads a `state_dict` of any mode, or of torch's optimizer, into this mode. On an error nothing changes."""
        self._entries.write_back()
        load = state_dicts.StateLoader()
        # Ours run between the user's hooks, so theirs see the state as it was saved and as it ends up.
        with (
            self.register_load_state_dict_pre_hook(load.check),
            self.register_load_state_dict_post_hook(load.install, prepend=True),
        ):
            super().load_state_dict(state_dict)
        saved_state.warn_of_rounding(load.rounded)
