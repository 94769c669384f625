"""Reads and writes an engine's weights and moments by parameter, on behalf of other code."""

import functools
import weakref
from collections.abc import Iterable
from typing import NamedTuple

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ds_collage._messages import unknown
from ds_collage.compat.versions import shape_of
from ds_collage.state import writes
from ds_collage.state.stage import Fragment, Shard, Stored
from ds_collage.state.writes import PendingWrite, Write
from ds_collage.storage.modes import MODES, WEIGHT, WEIGHT_DELTA, assign, value_of, window
from ds_collage.zero.shards import ZeroStage
from ds_collage.zero.weights.moves import MoveTracker
from ds_collage.zero.weights.rounding import RoundingCheck

_OWNERS = WeakIdKeyDictionary()


def owner_of(param: Tensor) -> "WeightAccess | None":
    reference = _OWNERS.get(param)
    return reference() if reference else None


class ParamPlacement(NamedTuple):
    shard: Shard
    fragment: Fragment
    shape: torch.Size


def _get_full_hp_param(param: Tensor, optim_state_key: str | None = None) -> Tensor | None:
    owner = owner_of(param)
    return owner.read_full(param, optim_state_key) if owner else None


def _set_full_hp_param(param: Tensor, value: Tensor, optim_state_key: str | None = None) -> None:
    if owner := owner_of(param):
        owner.write_full(param, value, optim_state_key)


class WeightAccess:
    tracks_writes = True  # whether writes to the model are applied to the shards
    skips_model_weights = False  # a checkpoint's shards are about to be loaded, so load_state_dict need not copy

    def __init__(self, stage: ZeroStage) -> None:
        self.stage = stage
        self.placements = {
            part.param: ParamPlacement(shard, part, shape_of(part.param))
            for shard in stage.shards
            for part in shard.fragments
        }
        self.pending_writes, self.move_tracker = dict[Tensor, PendingWrite](), MoveTracker(stage)
        self.rounding = RoundingCheck(stage.shards)
        self.snapshots: dict[Tensor, Tensor] = {}
        _OWNERS.update((param, weakref.ref(self)) for param in self.placements)

    def _by_shard(self, params: Iterable[Tensor]) -> dict[Shard, list[Tensor]]:
        found: dict[Shard, list[Tensor]] = {}
        for param in params:
            found.setdefault(self.placements[param].shard, []).append(param)
        return found

    def _window(self, stored: Stored, param: Tensor) -> dict[str, Tensor]:
        return window(stored, self.placements[param].fragment.in_shard)

    def visible(self, param: Tensor, value: Tensor) -> Tensor:
        shard = self.placements[param].shard
        return writes.visible(value, shard.dtype, MODES[self.stage.group_of(shard)["mode"]].weight_delta)

    # deepspeed.utils.safe_get_full_fp32_param and the other accessors

    def install_accessors(self) -> None:
        """Gives the parameters the methods that DeepSpeed's accessors call below stage 3."""
        for param in self.placements:
            vars(param)["get_full_hp_param"] = functools.partial(_get_full_hp_param, param)
            vars(param)["set_full_hp_param"] = functools.partial(_set_full_hp_param, param)

    def _key(self, own: dict[str, Tensor], state_key: str | None) -> str:
        keys = [key for key in own if key != WEIGHT]
        if state_key is not None and state_key not in keys:
            raise ValueError(f"{type(self.stage.optimizer).__name__}: {unknown('state', state_key, keys)}")
        return state_key or WEIGHT

    def read_fragment(self, param: Tensor, state_key: str | None) -> Tensor:
        """Returns this rank's part of the weight or of a state, plus its δ, as fp32."""
        shard = self.placements[param].shard
        with self.stage.swapped_in(shard):
            own = self._window(self.stage.stored(shard), param)
            if (key := self._key(own, state_key)) in (WEIGHT, WEIGHT_DELTA) and WEIGHT_DELTA in own:
                own[WEIGHT_DELTA] = own[WEIGHT_DELTA].to(own[WEIGHT].device, copy=True)
                self._apply_pending_write(param, own)
            return value_of(own, key)

    @torch.no_grad()
    def write_fragment(self, param: Tensor, state_key: str | None, value: Tensor) -> None:
        shard, fragment, _ = self.placements[param]
        with self.stage.swapped_in(shard, write=True):
            own = self._window(self.stage.stored(shard), param)
            assign(own, key := self._key(own, state_key), value)
            if key in (WEIGHT, WEIGHT_DELTA):
                self.pending_writes.pop(param, None)
            if key == WEIGHT and self.stage.stage == 3:
                self.stage.copy_to_model(shard, fragment)
            if key == WEIGHT and param in self.snapshots:
                self.snapshots[param].copy_(own[WEIGHT])

    def read_full(self, param: Tensor, state_key: str | None = None) -> Tensor:
        shard, fragment, shape = self.placements[param]
        full = torch.zeros(shape, dtype=torch.float32, device=get_accelerator().current_device_name())
        full.view(-1)[fragment.in_param] = self.read_fragment(param, state_key)
        if self.stage.stage:
            comm.all_reduce(full, group=shard.process_group)
        return full

    @torch.no_grad()
    def write_full(self, param: Tensor, value: Tensor, state_key: str | None = None) -> None:
        """Sets a whole weight or state. Every rank must pass the same value."""
        _, fragment, shape = self.placements[param]
        if value.numel() != shape.numel():
            raise ValueError(
                f"Cannot set {self.stage.param_names[param]}, of shape {tuple(shape)}, "
                f"to a value of shape {tuple(value.shape)}."
            )
        self.write_fragment(param, state_key, value.detach().reshape(-1)[fragment.in_param])
        if state_key is None and param.numel() == value.numel():  # at stage 3, only while it is gathered
            param.data.copy_(self.visible(param, value).reshape(param.shape))

    # Writes to the model

    def snapshot(self, params: Iterable[Tensor]) -> None:
        """Copies the current values, before other code writes straight into the shards."""
        for param in params:
            if (shard := self.placements[param].shard).aliased:
                self.snapshots[param] = self._window(self.stage.stored(shard), param)[WEIGHT].clone()

    @torch.no_grad()
    def apply_writes(self, values: Iterable[Write]) -> None:
        """Puts new values into the shards. The model has these values, or is about to get them."""
        by_param = {write.param: write for write in values if self.placements[write.param].fragment.size}
        for shard, params in self._by_shard(by_param).items():
            with self.stage.swapped_in(shard, write=True):
                stored = self.stage.stored(shard)
                for param in params:
                    self._apply_write(by_param[param], self._window(stored, param), trained=stored["step"] > 0)

    def _apply_write(self, write: Write, own: dict[str, Tensor], trained: bool) -> None:
        param, weight, delta = write.param, own[WEIGHT], own.get(WEIGHT_DELTA)
        part = slice(weight.numel()) if write.is_fragment else self.placements[param].fragment.in_param
        pending = writes.put(write, part, own, self.snapshots.get(param, weight), self.pending_writes.pop(param, None))
        if param in self.snapshots:
            self.snapshots[param].copy_(weight)
        if pending and (trained or (delta is not None and delta.any())):
            self.pending_writes[param] = pending
        elif pending and delta is not None:  # undoing the write would have no δ to restore
            pending.apply(weight, delta)

    @torch.no_grad()
    def sync_moved_params(self) -> None:
        """Takes the values of parameters that were given other memory, or were written apart from their shard."""
        for shard, params in self.move_tracker.moved_params():
            values = [self._current_value(param) for param in params]
            self.apply_writes(values)
            for write in values:
                self.stage.copy_to_flat(shard, write.param, write.visible)

    def _current_value(self, param: Tensor) -> Write:
        (shard, _, shape), value = self.placements[param], self.stage.storage_of(param).data
        if value.numel() != getattr(param, "partition_numel", shape.numel)():
            raise RuntimeError(
                f"{self.stage.param_names[param]} has been resized or freed since deepspeed.initialize, which laid it "
                f"out in shape {tuple(shape)}. Resize it before, and put it back before a step."
            )
        fp32_value = value.float() if value.element_size() > shard.dtype.itemsize else None
        return Write(param, self.visible(param, value), fp32_value, is_fragment=self.stage.stage == 3)

    @torch.no_grad()
    def reset_from_model(self) -> None:
        """Takes every weight from the model, and zeroes δ."""
        self.sync_moved_params()
        self.pending_writes.clear()
        for shard in self.stage.shards:
            with self.stage.swapped_in(shard, write=True):
                stored, own = self.stage.stored(shard), self.stage.model_partition(shard)
                if own is not None and not shard.aliased:
                    stored[WEIGHT].copy_(own)
                if WEIGHT_DELTA in stored:
                    stored[WEIGHT_DELTA].zero_()

    @torch.no_grad()
    def flush_writes(self) -> None:
        """Makes the pending writes final, by resetting δ where the weights changed. Runs before each step."""
        self.sync_moved_params()
        for shard, params in self._by_shard(self.pending_writes).items():
            with self.stage.swapped_in(shard, write=True):
                self._apply_pending_writes(params, self.stage.stored(shard))
        self.pending_writes.clear()

    def _apply_pending_write(self, param: Tensor, own: dict[str, Tensor]) -> None:
        if param in self.pending_writes and WEIGHT_DELTA in own:
            self.pending_writes[param].apply(own[WEIGHT], own[WEIGHT_DELTA])

    def _apply_pending_writes(self, params: list[Tensor], stored: Stored) -> None:
        for param in params:
            self._apply_pending_write(param, self._window(stored, param))

    def stored_for_saving(self, shard: Shard) -> Stored:
        """Returns a shard's weight and state, with δ as it will be once the pending writes are final."""
        stored = self.stage.stored_for_saving(shard)
        params = [part.param for part in shard.fragments if part.param in self.pending_writes]
        if params and WEIGHT_DELTA in stored:
            stored[WEIGHT_DELTA] = stored[WEIGHT_DELTA].to("cpu", copy=True)
            self._apply_pending_writes(params, stored)
        return stored

    def overwritten_names(self) -> list[str]:
        """Returns the parameters that other code has written since the last step, as far as this rank has seen."""
        return [
            self.stage.param_names[param]
            for shard, params in self._by_shard(self.pending_writes).items()
            for stored in [self.stage.stored_for_saving(shard)]
            for param in params
            if not self.pending_writes[param].is_undone(self._window(stored, param)[WEIGHT])
        ]
