"""`state_dict` and `load_state_dict` without an engine. These run as hooks inside torch's own methods."""

import collections
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.optim import dtensors, hyperparameters, quantized, saved_state, torch_layout
from ds_collage.optim.state import Record, WeightState, new_tensor, repair_state
from ds_collage.optim.updater import Group, Updater
from ds_collage.storage import codes
from ds_collage.storage.modes import MODES, SLOTS, WEIGHT, WEIGHT_DELTA, state_dtypes


def finish_saved(optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
    updater, states, params = Updater(optimizer), {}, {}
    for group, saved_group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
        for param, index in zip(group["params"], saved_group["params"], strict=True):
            state, params[index] = optimizer.state.get(param) or {}, param
            if WEIGHT_DELTA not in state and (delta := updater.delta(param)) is not None:
                # As in torch, what is saved before the first step shares no memory with the steps to come.
                state = WeightState({**state, WEIGHT_DELTA: delta.clone()})
                repair_state(state, param, updater.state_dtypes(param, group))
            if isinstance(state, WeightState) and state:
                states[index] = state
    for index, entry in zip(states, optimizer._entries.of([*states.values()]), strict=True):
        if states[index].record.pending:
            entry[WEIGHT_DELTA] = updater.delta(params[index])
        if type(params[index]) is not torch.nn.Parameter or hasattr(params[index], "_fsdp_flattened"):
            optimizer._entries.widen(params[index], states[index], entry)
        saved["state"][index] = entry
    groups = [hyperparameters.without_unused_flags(group) for group in saved["param_groups"]]
    for group in groups:
        if any(codes.is_coded(saved["state"].get(index, {}).get(codes.FIRST)) for index in group["params"]):
            torch_layout.mark_as_coded(group)
    saved = collections.OrderedDict(saved, param_groups=groups, **{saved_state.FORMAT_KEY: saved_state.FORMAT_VERSION})
    # torch.distributed.checkpoint would refuse every older checkpoint for lacking a new key. So no key names the
    # algorithm, and the version goes where a module's state_dict has its own.
    vars(saved)["_metadata"] = dict(saved_state.WRITTEN_BY)
    return saved


class StateLoader:
    """Takes our tensors past torch, which would cast them to their parameter's dtype. Other keys go through torch."""

    def __init__(self) -> None:
        self.rounded: set[str] = set()
        self._ours: dict[Tensor, tuple[int | None, dict[str, Tensor]]] = {}  # the step count, and this rank's tensors

    def check(self, optimizer: Any, state_dict: dict[str, Any]) -> dict[str, Any]:
        saved_state.check_format(state_dict, "The optimizer state")
        own_groups, saved_groups = optimizer.param_groups, [*map(torch_layout.unmarked, state_dict["param_groups"])]
        sizes, saved_sizes = ([len(group["params"]) for group in side] for side in (own_groups, saved_groups))
        if sizes != saved_sizes:
            raise CheckpointError(
                f"The optimizer state has groups of {saved_sizes} parameters, and this optimizer {sizes}. "
                "It belongs to another model."
            )
        groups, others, deltas = [], dict(state_dict["state"]), state_dict.get(torch_layout.DELTAS, {})
        for group, saved_group in zip(own_groups, saved_groups, strict=True):
            saved_state.check_algorithm(optimizer._algorithm_of(group), saved_group, "The optimizer state")
            groups.append({**group, **saved_state.saved_hyperparameters(saved_group), "params": saved_group["params"]})
            for param, index in zip(group["params"], saved_group["params"], strict=True):
                saved = torch_layout.as_stored(others.pop(index, None) or {}, deltas.get(index, {}))
                saved, source = quantized.dequantized(saved), f"The state of parameter {index}"
                if ours := {key: saved[key] for key in (*SLOTS, "step") if saved.get(key) is not None}:
                    saved_state.check_state(optimizer._algorithm_of(group), saved, param.numel(), source)
                    saved_state.check_not_cast(saved, saved_group, source)
                    steps = None if [*ours] == [WEIGHT_DELTA] else saved_state.saved_step(ours, saved_group)
                    own = {key: dtensors.local_like(param, ours[key]) for key in ours if key != "step"}
                    self._ours[param] = steps, narrowed(torch_layout.with_integer_codes(own), saved_group.get("mode"))
                if rest := {key: value for key, value in saved.items() if key not in (*SLOTS, "step")}:
                    others[index] = rest
        return {"state": others, "param_groups": groups}

    def install(self, optimizer: Any) -> None:
        """Converts one parameter at a time, after torch has let go of the old state, so that both never add up."""
        records = Updater(optimizer).records
        for group in optimizer.param_groups:
            for param in group["params"]:
                record, old = Record(group["mode"], param.dtype, None, param._version), records.pop(param, None)
                if old and old.is_watched:
                    record = records[param] = old
                # Moments alone are being loaded or reset, under a weight that nobody has written since our step.
                elif old and (old.mode, old.dtype, old.weight_version) == (record.mode, record.dtype, param._version):
                    record.delta, records[param] = old.delta, record
                if param in self._ours:
                    records[param] = record
                    self._install(optimizer, group, param, record)

    def _install(self, optimizer: Any, group: Group, param: Tensor, record: Record) -> None:
        (steps, saved), dtypes = self._ours.pop(param), Updater(optimizer).state_dtypes(param, group)
        wanted = [key for key in dtypes if (key in saved if key == WEIGHT_DELTA else steps is not None)]
        is_as_saved = {key: dtypes[key] for key in wanted} == {key: saved[key].dtype for key in saved}
        state = {key: new_tensor(param, dtypes[key], zeroed=not is_as_saved) for key in wanted}
        target = {key: dtensors.local(tensor) for key, tensor in state.items()}
        if is_as_saved:
            for key, tensor in target.items():
                tensor.copy_(saved[key].reshape(tensor.shape))
        else:
            self.rounded |= saved_state.restore(target, saved)
            if WEIGHT_DELTA in saved and record.is_watched and param.dtype == torch.float32:
                record.unfolded = saved.pop(WEIGHT_DELTA)
                saved_state.fold_delta(dtensors.local(param), record.unfolded)
            self.rounded |= saved_state.restore_delta(dtensors.local(param), target, saved)
        if WEIGHT_DELTA in state:
            record.delta, record.pending = state[WEIGHT_DELTA], None
            record.awaited = None if record.awaited == WEIGHT_DELTA else WEIGHT
        if steps is not None:
            entry = optimizer.state[param] = WeightState({"step": steps, **state, **optimizer.state[param]}, record)
            repair_state(entry, param, dtypes)


class StateDictEntries:
    """Makes the weights' entries in a state_dict, which share the live state's memory except for two copies.

    The step count becomes a tensor, as in torch. Sharded int16 is widened, since neither NCCL nor gloo can send it.
    torch.distributed.checkpoint loads by writing into a state_dict, so writes to these copies are carried over.
    """

    def __init__(self) -> None:
        self._writers: set[Callable[[], None]] = set()  # none holds a copy or a state, so both can be freed

    def of(self, states: list[WeightState]) -> list[dict[str, Any]]:
        entries: list[dict[str, Any]] = [collections.OrderedDict(dict.items(state)) for state in states]
        counted = [index for index, entry in enumerate(entries) if "step" in entry]
        counts = np.array([float(entries[index]["step"]) for index in counted], np.float32)  # one array, for speed
        seen, lent = counts.copy(), counts[:]
        for index, count in zip(counted, torch.from_numpy(lent).unbind(), strict=True):
            entries[index]["step"] = count
        live, given = ([weakref.ref(each[index]) for index in counted] for each in (states, entries))

        def write_counts() -> None:
            for index, entry in enumerate(given):
                if type(number := (entry() or {}).get("step")) is int:  # a number is loaded by replacing the tensor
                    counts[index] = number
            for index in np.flatnonzero(counts != seen).tolist():
                if (state := live[index]()) is not None:
                    state["step"] = int(counts[index])
            seen[:] = counts

        self._watch(lent, write_counts)
        return entries

    def widen(self, param: Tensor, state: WeightState, entry: dict[str, Any]) -> None:
        integers = [key for key in SLOTS if codes.is_coded(entry.get(key))]
        if integers and getattr(param, "_fsdp_flattened", False):  # FSDP1 wants one floating dtype for all the state
            entry.update({key: entry[key].float() for key in SLOTS if key in entry})
        for key in integers:
            if entry[key].dtype == torch.int16 and dtensors.sharding_of(entry[key]):
                entry[key] = entry[key].int()
                self._watch(entry[key], _narrowing_writer(state, key, entry[key]))

    def _watch(self, copy: Any, write: Callable[[], None]) -> None:
        self._writers.add(write)
        weakref.finalize(copy, self._forget, write).atexit = False

    def _forget(self, write: Callable[[], None]) -> None:
        write()
        self._writers.discard(write)

    def write_back(self) -> None:
        for write in list(self._writers):
            write()


def _narrowing_writer(state: WeightState, key: str, copy: Tensor) -> Callable[[], None]:
    live, record, whole, part = weakref.ref(state), state.record, copy.detach(), dtensors.local(copy).detach()
    seen = [whole._version, part._version]

    @torch.no_grad()
    def write() -> None:
        own = record.delta if key == WEIGHT_DELTA else dict(live() or {}).get(key)
        if own is not None and seen != [whole._version, part._version]:
            seen[:] = whole._version, part._version
            dtensors.local(own).copy_(part)

    return write


def narrowed(saved: dict[str, Any], mode: Any) -> dict[str, Any]:
    """Undoes the widening of integer state. The state of an fp32 parameter has no δ and holds fractions."""
    if mode not in MODES:
        return saved
    dtypes = state_dtypes(mode, torch.bfloat16, tuple(key for key in SLOTS if key in saved and key != WEIGHT_DELTA))
    if WEIGHT_DELTA in dtypes:
        for_fsdp1 = getattr(saved.get(WEIGHT_DELTA), "dtype", None) == torch.float32
    else:
        wide = [saved[key] for key, dtype in dtypes.items() if key in saved and not dtype.is_floating_point]
        for_fsdp1 = bool(wide) and all(value.dtype == torch.float32 and not value.frac().any() for value in wide)
    return {
        key: value.to(dtypes[key]) if key in dtypes and (for_fsdp1 or value.dtype == torch.int32) else value
        for key, value in saved.items()
    }
