"""A weight's entry in a state_dict. It shares the state's memory, as torch's does, but for two copies.

The step count is a tensor there, as in torch. And some modes store int16, which neither NCCL nor gloo can send, so a
sharded one is widened. torch.distributed.checkpoint loads into a state_dict and trusts that to change the optimizer, so
what is written into a copy is carried over.
"""

import collections
import functools
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ds_collage.optim import dtensors
from ds_collage.optim.state import WeightState
from ds_collage.storage import codes
from ds_collage.storage.modes import MODES, SLOTS, WEIGHT_DELTA, state_dtypes


class _Copy:
    """Holds neither the entry nor the tensor in it, so that they go when their user is done."""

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


class Entries:
    def __init__(self) -> None:
        self._copies: set[_Copy] = set()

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
            if entry[key].dtype == torch.int16 and dtensors.spread_of(entry[key]):
                entry[key] = entry[key].int()
                self._watch(entry, key, functools.partial(write_narrowed, key))
        return entry

    def _watch(self, entry: dict[str, Any], key: str, write: Callable[[Any], None]) -> None:
        copy = _Copy(entry, key, write)
        self._copies.add(copy)
        weakref.finalize(entry[key], self._forget, copy).atexit = False

    def _forget(self, copy: _Copy) -> None:
        copy.write_back()
        self._copies.discard(copy)

    def write_back(self) -> None:
        for copy in list(self._copies):
            copy.write_back()


def narrowed(saved: dict[str, Any], mode: Any) -> dict[str, Any]:
    """Undoes the widening. The state of a parameter that is fp32 itself has no δ, and holds fractions."""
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
