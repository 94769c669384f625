"""`state_dict` and `load_state_dict` without an engine. These run as hooks inside torch's own methods."""

import collections
import functools
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.optim import dtensors, hyperparameters, quantized, saved_state
from ds_collage.optim.state import Record, WeightState, new_tensor, repair_state
from ds_collage.optim.updater import Group, Updater
from ds_collage.storage import codes
from ds_collage.storage.modes import MODES, SLOTS, WEIGHT_DELTA, state_dtypes

_CODE_NAME = "exp_avg_code"


def rename_codes(_optimizer: Any, saved: dict[str, Any]) -> None:
    """A state_dict hook that makes torch's AdamW fail on a compact mode's state, which it would take for moments."""
    for entry in saved["state"].values():
        if codes.is_coded(entry.get(codes.FIRST)):
            entry[_CODE_NAME] = entry.pop(codes.FIRST)


def with_plain_names(entry: Mapping[str, Any]) -> dict[str, Any]:
    return {codes.FIRST if key == _CODE_NAME else key: value for key, value in entry.items()}


def finish_saved(optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
    for group, saved_group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
        for param, index in zip(group["params"], saved_group["params"], strict=True):
            state = optimizer.state.get(param) or {}
            if WEIGHT_DELTA not in state and Updater(optimizer).delta(param) is not None:  # cleared since the last step
                state = Updater(optimizer).ensure_state(param, group)
            if state:
                saved["state"][index] = optimizer._entries.of(param, state)
    groups = [hyperparameters.without_unused_flags(group) for group in saved["param_groups"]]
    saved = collections.OrderedDict(saved, param_groups=groups, **{saved_state.FORMAT_KEY: saved_state.FORMAT_VERSION})
    # torch.distributed.checkpoint would refuse every older checkpoint for lacking a new key. So no key names the
    # algorithm, and the version goes where a module's state_dict has its own.
    vars(saved)["_metadata"] = dict(saved_state.WRITTEN_BY)
    return saved


class StateLoader:
    """Takes our tensors past torch, which would cast them to their parameter's dtype. Other keys go through torch."""

    def __init__(self) -> None:
        self.rounded: set[str] = set()
        self._ours: dict[Tensor, dict[str, Any]] = {}

    def convert(self, optimizer: Any, state_dict: dict[str, Any]) -> dict[str, Any]:
        saved_state.check_format(state_dict, "The optimizer state")
        own_groups, saved_groups = optimizer.param_groups, state_dict["param_groups"]
        sizes, saved_sizes = ([len(group["params"]) for group in side] for side in (own_groups, saved_groups))
        if sizes != saved_sizes:
            raise CheckpointError(
                f"The optimizer state has groups of {saved_sizes} parameters, and this optimizer {sizes}. "
                "It belongs to another model."
            )
        groups, others = [], dict(state_dict["state"])
        for group, saved_group in zip(own_groups, saved_groups, strict=True):
            saved_state.check_algorithm(optimizer._algorithm_of(group), saved_group, "The optimizer state")
            groups.append({**group, **saved_state.saved_hyperparameters(saved_group), "params": saved_group["params"]})
            for param, index in zip(group["params"], saved_group["params"], strict=True):
                saved = quantized.dequantized(with_plain_names(others.pop(index, None) or {}))
                ours = {key: value for key, value in saved.items() if key in (*SLOTS, "step") and value is not None}
                source = f"The state of parameter {index}"
                if ours:
                    saved_state.check_state(optimizer._algorithm_of(group), saved, param.numel(), source)
                    saved_state.check_not_cast(saved, saved_group, source)
                    self._ours[param] = self._converted(optimizer, param, groups[-1], ours, saved_group)
                if rest := {key: value for key, value in saved.items() if key not in (*SLOTS, "step")}:
                    others[index] = rest
        return {"state": others, "param_groups": groups}

    def _converted(
        self, optimizer: Any, param: Tensor, group: Group, saved: dict[str, Any], saved_group: Group
    ) -> dict[str, Any]:
        state = {key: new_tensor(param, dtype) for key, dtype in Updater(optimizer).state_dtypes(param, group).items()}
        target = {key: dtensors.local(tensor) for key, tensor in state.items()}
        source = {key: dtensors.local_like(param, saved[key]) for key in saved if key != "step"}
        source = narrowed(source, saved_group.get("mode"))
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
                    entries = {**self._ours[param], **optimizer.state[param]}
                    state = optimizer.state[param] = WeightState(entries, record)
                    repair_state(state, param, Updater(optimizer).state_dtypes(param, group))


class _WatchedCopy:
    """Writes a change of a copied tensor back. It holds neither the entry nor the tensor, so both can be freed."""

    def __init__(self, entry: dict[str, Any], key: str, write: Callable[[Any], None]) -> None:
        self._entry, self._key, self._write = weakref.ref(entry), key, write
        self._whole, self._part = entry[key].detach(), dtensors.local(entry[key]).detach()
        self._seen = self._versions()

    def _versions(self) -> tuple[int, int]:
        return self._whole._version, self._part._version

    @torch.no_grad()
    def write_back(self) -> None:
        if self._versions() != self._seen:
            self._seen = self._versions()
            self._write(self._part)
        if (entry := self._entry()) and type(number := entry.get(self._key)) is int:
            self._entry = lambda: None  # type: ignore[assignment]
            self._write(number)  # a count that was saved as a number is loaded by replacing the tensor


class StateDictEntries:
    """Makes each weight's entry in a state_dict, which shares the live state's memory except for two copies.

    The step count becomes a tensor, as in torch. Sharded int16 is widened, since neither NCCL nor gloo can send it.
    torch.distributed.checkpoint loads by writing into a state_dict, so writes to these copies are carried over.
    """

    def __init__(self) -> None:
        self._copies: set[_WatchedCopy] = set()

    def of(self, param: Tensor, state: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(state, WeightState):
            return state
        entry, record, live = collections.OrderedDict(state), state.record, weakref.ref(state)

        def set_step(count: Any) -> None:
            if (state := live()) is not None:
                state["step"] = int(count)

        def write_narrowed(key: str, wide: Tensor) -> None:
            own = record.delta if key == WEIGHT_DELTA else dict(live() or {}).get(key)
            if own is not None:
                dtensors.local(own).copy_(wide)

        if "step" in entry:
            entry["step"] = torch.tensor(float(entry["step"]), dtype=torch.float32, device="cpu")
            self._watch(entry, "step", set_step)
        integers = [key for key in SLOTS if codes.is_coded(entry.get(key))]
        if integers and getattr(param, "_fsdp_flattened", False):  # FSDP1 wants one floating dtype for all the state
            entry.update({key: entry[key].float() for key in SLOTS if key in entry})
        for key in integers:
            if entry[key].dtype == torch.int16 and dtensors.sharding_of(entry[key]):
                entry[key] = entry[key].int()
                self._watch(entry, key, functools.partial(write_narrowed, key))
        return entry

    def _watch(self, entry: dict[str, Any], key: str, write: Callable[[Any], None]) -> None:
        copy = _WatchedCopy(entry, key, write)
        self._copies.add(copy)
        weakref.finalize(entry[key], self._forget, copy).atexit = False

    def _forget(self, copy: _WatchedCopy) -> None:
        copy.write_back()
        self._copies.discard(copy)

    def write_back(self) -> None:
        for copy in list(self._copies):
            copy.write_back()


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
