"""`state_dict` and `load_state_dict` without an engine. These run as hooks of torch's own, which does the rest."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from ds_collage.optim import dtensors, entries, hyperparameters, saved_state
from ds_collage.optim.state import Record, WeightState, new_tensor, put_in_order
from ds_collage.storage.modes import SLOTS, WEIGHT_DELTA

if TYPE_CHECKING:
    from ds_collage.optim.base import CollageOptimizer


def finish_saved(optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
    for group, saved_group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
        for param, index in zip(group["params"], saved_group["params"], strict=True):
            state = optimizer.state.get(param) or {}
            if WEIGHT_DELTA not in state and optimizer._delta_of(param) is not None:  # cleared since the last step
                state = optimizer._state_in_order(param, group)
            if state:
                saved["state"][index] = optimizer._entries.of(param, state)
    groups = [hyperparameters.without_idle_switches(group) for group in saved["param_groups"]]
    return {**saved, "param_groups": groups, saved_state.FORMAT_KEY: saved_state.FORMAT_VERSION}


class Load:
    """Our tensors go around torch, which would cast them to their parameter's dtype. A wrapper's own go through it."""

    def __init__(self) -> None:
        self.rounded: set[str] = set()
        self._ours: dict[Tensor, dict[str, Any]] = {}

    def convert(self, optimizer: Any, state_dict: dict[str, Any]) -> dict[str, Any]:
        saved_state.check_format(state_dict, "The optimizer state")
        own_groups, saved_groups = optimizer.param_groups, state_dict["param_groups"]
        sizes, saved_sizes = ([len(group["params"]) for group in side] for side in (own_groups, saved_groups))
        if sizes != saved_sizes:
            raise saved_state.CheckpointError(
                f"The optimizer state has groups of {saved_sizes} parameters, and this optimizer {sizes}. "
                "It belongs to another model."
            )
        groups, others = [], dict(state_dict["state"])
        for group, saved_group in zip(own_groups, saved_groups, strict=True):
            saved_state.check_algorithm(optimizer._algorithm, saved_group, "The optimizer state")
            groups.append({**group, **saved_state.saved_hyperparameters(saved_group), "params": saved_group["params"]})
            for param, index in zip(group["params"], saved_group["params"], strict=True):
                saved = others.pop(index, None) or {}
                ours = {key: value for key, value in saved.items() if key in (*SLOTS, "step") and value is not None}
                source = f"The state of parameter {index}"
                if ours:
                    saved_state.check_state(optimizer._algorithm, saved, param.numel(), source)
                    saved_state.check_not_cast(saved, saved_group, source)
                    self._ours[param] = self._converted(optimizer, param, groups[-1], ours, saved_group)
                if rest := {key: value for key, value in saved.items() if key not in (*SLOTS, "step")}:
                    others[index] = rest
        return {"state": others, "param_groups": groups}

    def _converted(
        self,
        optimizer: "CollageOptimizer",
        param: Tensor,
        group: dict[str, Any],
        saved: dict[str, Any],
        saved_group: dict[str, Any],
    ) -> dict[str, Any]:
        state = {key: new_tensor(param, dtype) for key, dtype in optimizer._state_dtypes(param, group).items()}
        target = {key: dtensors.local(tensor) for key, tensor in state.items()}
        source = {key: dtensors.local_like(param, saved[key]) for key in saved if key != "step"}
        source = entries.narrowed(source, saved_group.get("mode"))
        self.rounded |= saved_state.restore(target, source)
        self.rounded |= saved_state.restore_delta(dtensors.local(param), target, source)
        if WEIGHT_DELTA not in saved:
            state.pop(WEIGHT_DELTA, None)
        return {"step": saved_state.saved_step(saved, saved_group), **state}

    def install(self, optimizer: Any) -> None:
        earlier, optimizer._records = optimizer._records, {}
        for group in optimizer.param_groups:
            for param in group["params"]:
                record, old = Record(group["mode"], param.dtype, None, param._version), earlier.get(param)
                # Moments alone are being loaded or reset, under a weight that nobody has written since our step.
                if old and (old.mode, old.dtype, old.weight_version) == (record.mode, record.dtype, param._version):
                    record.delta = old.delta
                    optimizer._records[param] = record
                if param in self._ours:
                    optimizer._records[param] = record
                    state = optimizer.state[param] = WeightState(
                        {**self._ours[param], **optimizer.state[param]}, record
                    )
                    put_in_order(state, param, optimizer._state_dtypes(param, group))
