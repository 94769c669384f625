"""An engine's weights and moments, parameter by parameter, as other code reads and writes them."""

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
from ds_collage.storage import formats
from ds_collage.storage.modes import MODES, WEIGHT, WEIGHT_DELTA, assign, value_of, window
from ds_collage.zero.outside.following import Follower
from ds_collage.zero.outside.rewrites import Rewrites, differing
from ds_collage.zero.outside.rounding import RoundingCheck
from ds_collage.zero.shards import Fragment, Shard, Stage, Stored, shape_of

_OWNERS = WeakIdKeyDictionary()


def owner_of(param: Tensor) -> "Weights | None":
    reference = _OWNERS.get(param)
    return reference() if reference else None


class Place(NamedTuple):
    shard: Shard
    fragment: Fragment
    shape: torch.Size


class Write(NamedTuple):
    """A parameter's new value: the whole of it, or where `in_part`, this rank's fragment."""

    param: Tensor
    visible: Tensor
    precise: Tensor | None = None  # the fp32 value that `visible` was rounded from
    wholly: bool = False  # elements that stay the same do so by chance
    in_part: bool = False


def _get_full_hp_param(param: Tensor, optim_state_key: str | None = None) -> Tensor | None:
    owner = owner_of(param)
    return owner.read_full(param, optim_state_key) if owner else None


def _set_full_hp_param(param: Tensor, value: Tensor, optim_state_key: str | None = None) -> None:
    if owner := owner_of(param):
        owner.write_full(param, value, optim_state_key)


class Weights:
    watched = True  # whether writes to the model are to be taken into the shards
    restored = False  # whether they may be left out, since a checkpoint's shards are about to be loaded

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.places = {
            part.param: Place(shard, part, shape_of(part.param)) for shard in stage.shards for part in shard.fragments
        }
        self.rewrites, self.follower, self.rounding = Rewrites(), Follower(stage), RoundingCheck(stage.shards)
        self.remembered: dict[Tensor, Tensor] = {}
        _OWNERS.update((param, weakref.ref(self)) for param in self.places)

    def _by_shard(self, params: Iterable[Tensor]) -> dict[Shard, list[Tensor]]:
        found: dict[Shard, list[Tensor]] = {}
        for param in params:
            found.setdefault(self.places[param].shard, []).append(param)
        return found

    def _window(self, stored: Stored, param: Tensor) -> dict[str, Tensor]:
        return window(stored, self.places[param].fragment.in_shard)

    def visible(self, param: Tensor, value: Tensor) -> Tensor:
        """A cast would round a tie to even, which is not always the bf16 from which an integer δ counts."""
        shard = self.places[param].shard
        delta = MODES[self.stage.group_of(shard)["mode"]].weight_delta
        if delta and not delta.is_floating_point and shard.dtype == torch.bfloat16 != value.dtype:
            return formats.split(value, shard.dtype, delta)[0]
        return value.detach().to(shard.dtype)

    # deepspeed.utils.safe_get_full_fp32_param and its family

    def serve_accessors(self) -> None:
        """Below stage 3 they call methods of the parameter."""
        for param in self.places:
            vars(param)["get_full_hp_param"] = functools.partial(_get_full_hp_param, param)
            vars(param)["set_full_hp_param"] = functools.partial(_set_full_hp_param, param)

    def _key(self, own: dict[str, Tensor], state_key: str | None) -> str:
        keys = [key for key in own if key != WEIGHT]
        if state_key is not None and state_key not in keys:
            raise ValueError(f"{self.stage.optimizer._algorithm.optimizer_type}: {unknown('state', state_key, keys)}")
        return state_key or WEIGHT

    def read_fragment(self, param: Tensor, state_key: str | None) -> Tensor:
        """This rank's part of the weight or of a state, with its δ, as fp32."""
        shard = self.places[param].shard
        with self.stage.resident(shard):
            own = self._window(self.stage.stored(shard), param)
            if (key := self._key(own, state_key)) in (WEIGHT, WEIGHT_DELTA) and WEIGHT_DELTA in own:
                own[WEIGHT_DELTA] = own[WEIGHT_DELTA].to(own[WEIGHT].device, copy=True)
                self.rewrites.apply(param, own[WEIGHT], own[WEIGHT_DELTA])
            return value_of(own, key)

    @torch.no_grad()
    def write_fragment(self, param: Tensor, state_key: str | None, value: Tensor) -> None:
        shard, fragment, _ = self.places[param]
        with self.stage.resident(shard, write=True):
            own = self._window(self.stage.stored(shard), param)
            assign(own, key := self._key(own, state_key), value)
            if key in (WEIGHT, WEIGHT_DELTA):
                self.rewrites.forget(param)
            if key == WEIGHT and self.stage.stage == 3:
                self.stage.copy_to_model(shard, fragment)
            if key == WEIGHT and param in self.remembered:
                self.remembered[param].copy_(own[WEIGHT])

    def read_full(self, param: Tensor, state_key: str | None = None) -> Tensor:
        shard, fragment, shape = self.places[param]
        full = torch.zeros(shape, dtype=torch.float32, device=get_accelerator().current_device_name())
        full.view(-1)[fragment.in_param] = self.read_fragment(param, state_key)
        if self.stage.stage:
            comm.all_reduce(full, group=shard.process_group)
        return full

    @torch.no_grad()
    def write_full(self, param: Tensor, value: Tensor, state_key: str | None = None) -> None:
        """Every rank passes the same value."""
        _, fragment, shape = self.places[param]
        if value.numel() != shape.numel():
            raise ValueError(
                f"Cannot set {self.stage.param_names[param]}, of shape {tuple(shape)}, "
                f"to a value of shape {tuple(value.shape)}."
            )
        self.write_fragment(param, state_key, value.detach().reshape(-1)[fragment.in_param])
        if state_key is None and param.numel() == value.numel():  # at stage 3, only while it is gathered
            param.data.copy_(self.visible(param, value).reshape(param.shape))

    # Writes to the model

    def remember(self, params: Iterable[Tensor]) -> None:
        """Before a write that goes straight into the shards."""
        for param in params:
            if (shard := self.places[param].shard).aliased:
                self.remembered[param] = self._window(self.stage.stored(shard), param)[WEIGHT].clone()

    @torch.no_grad()
    def take(self, writes: Iterable[Write]) -> None:
        """Into the shards. The model has these values, or is about to get them."""
        by_param = {write.param: write for write in writes if self.places[write.param].fragment.size}
        for shard, params in self._by_shard(by_param).items():
            with self.stage.resident(shard, write=True):
                stored = self.stage.stored(shard)
                for param in params:
                    self._take_one(by_param[param], self._window(stored, param), trained=stored["step"] > 0)

    def _take_one(self, write: Write, own: dict[str, Tensor], trained: bool) -> None:
        param, weight, delta = write.param, own[WEIGHT], own.get(WEIGHT_DELTA)
        part = slice(weight.numel()) if write.in_part else self.places[param].fragment.in_param
        new, low = write.visible.detach().reshape(-1)[part].to(weight.device).contiguous(), None
        if write.precise is not None and delta is not None:
            high, low = formats.split(write.precise.reshape(-1)[part], weight.dtype, delta.dtype)
            low.masked_fill_(differing(high, new), 0)  # edited after the load
        self.rewrites.note(param, self.remembered.get(param, weight), new, low, write.wholly)
        weight.copy_(new)
        if param in self.remembered:
            self.remembered[param].copy_(new)
        if not trained and (delta is None or not delta.any()):  # nothing is worth waiting for
            if delta is not None:
                self.rewrites.apply(param, weight, delta)
            self.rewrites.forget(param)

    @torch.no_grad()
    def follow(self) -> None:
        """Takes over the values of parameters that have been given other memory, or written apart from the shard."""
        for shard, params in self.follower.strays():
            writes = [self._held_by(param) for param in params]
            self.take(writes)
            for write in writes:
                self.stage.copy_to_flat(shard, write.param, write.visible)

    def _held_by(self, param: Tensor) -> Write:
        (shard, _, shape), value = self.places[param], self.stage.storage_of(param).data
        if value.numel() != getattr(param, "partition_numel", shape.numel)():
            raise RuntimeError(
                f"{self.stage.param_names[param]} has been resized or freed since deepspeed.initialize, which laid it "
                f"out in shape {tuple(shape)}. Resize it before, and put it back before a step."
            )
        precise = value.float() if value.element_size() > shard.dtype.itemsize else None
        return Write(param, self.visible(param, value), precise, in_part=self.stage.stage == 3)

    @torch.no_grad()
    def take_from_model(self) -> None:
        """All of it, with no δ."""
        self.follow()
        self.rewrites.clear()
        for shard in self.stage.shards:
            with self.stage.resident(shard, write=True):
                stored, own = self.stage.stored(shard), self.stage.model_partition(shard)
                if own is not None and not shard.aliased:
                    stored[WEIGHT].copy_(own)
                if WEIGHT_DELTA in stored:
                    stored[WEIGHT_DELTA].zero_()

    @torch.no_grad()
    def settle(self) -> None:
        """Before a step: what has been written is there to stay."""
        self.follow()
        for shard, params in self._by_shard(self.rewrites.params()).items():
            with self.stage.resident(shard, write=True):
                self._apply_rewrites(params, self.stage.stored(shard))
        self.rewrites.clear()

    def _apply_rewrites(self, params: list[Tensor], stored: Stored) -> None:
        for param in params if WEIGHT_DELTA in stored else ():
            own = self._window(stored, param)
            self.rewrites.apply(param, own[WEIGHT], own[WEIGHT_DELTA])

    def saveable(self, shard: Shard) -> Stored:
        """With δ as the next step would leave it."""
        stored = self.stage.saveable(shard)
        params = [part.param for part in shard.fragments if part.param in self.rewrites]
        if params and WEIGHT_DELTA in stored:
            stored[WEIGHT_DELTA] = stored[WEIGHT_DELTA].to("cpu", copy=True)
            self._apply_rewrites(params, stored)
        return stored

    def rewritten_names(self) -> list[str]:
        """Of the parameters that someone else has written since the last step, as far as this rank has seen."""
        return [
            self.stage.param_names[param]
            for shard, params in self._by_shard(self.rewrites.params()).items()
            for stored in [self.stage.saveable(shard)]
            for param in params
            if not self.rewrites.is_undone(param, self._window(stored, param)[WEIGHT])
        ]
