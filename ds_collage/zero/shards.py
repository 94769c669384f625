"""What all stages have in common: flat shards of the weights, each with its state, and where parameters lie in them."""

import functools
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ds_collage._messages import unknown
from ds_collage.optim import formats
from ds_collage.optim.base import CollageOptimizer, EngineStep, Range, Update
from ds_collage.optim.batch import Segment, counter_for
from ds_collage.optim.modes import SLOTS, WEIGHT, WEIGHT_DELTA, assign, value_of, window
from ds_collage.optim.state import steps_taken
from ds_collage.zero import replicas, rewrites
from ds_collage.zero.following import Follower
from ds_collage.zero.rewrites import Rewrites
from ds_collage.zero.roster import Roster

_OWNERS = WeakIdKeyDictionary()


class Fragment(NamedTuple):
    """The part of a flattened parameter that this rank's shard holds. It may be empty."""

    param: Any
    start: int
    shard_start: int
    size: int

    @property
    def in_param(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def in_shard(self) -> slice:
        return slice(self.shard_start, self.shard_start + self.size)


class Write(NamedTuple):
    """A parameter's new value from outside: the whole of it, or where `in_part`, this rank's fragment."""

    param: Tensor
    visible: Tensor
    precise: Tensor | None = None  # the fp32 value that `visible` was rounded from
    wholly: bool = False  # elements that stay the same do so by chance
    in_part: bool = False


def shape_of(param: Any) -> torch.Size:
    return torch.Size(getattr(param, "ds_shape", param.shape))


def owner_of(param: Tensor) -> "Sharded | None":
    reference = _OWNERS.get(param)
    return reference() if reference else None


def _get_full_hp_param(param: Tensor, optim_state_key: str | None = None) -> Tensor | None:
    owner = owner_of(param)
    return owner.read_full(param, optim_state_key) if owner else None


def _set_full_hp_param(param: Tensor, value: Tensor, optim_state_key: str | None = None) -> None:
    if owner := owner_of(param):
        owner.write_full(param, value, optim_state_key)


class Sharded:
    """A subclass supplies the methods that raise NotImplementedError."""

    optimizer: CollageOptimizer
    param_names: Mapping[Tensor, str]
    stage: int
    loss_scaler: Any
    tensor_rank = 0
    watches_writes = True
    roster: Roster
    follower: Follower

    @property
    def metrics(self) -> dict[str, float] | None:
        return self.optimizer.metrics

    def weight_dtype(self) -> torch.dtype:
        dtypes = {param.dtype for group in self.optimizer.param_groups for param in group["params"]}
        return torch.float16 if torch.float16 in dtypes else torch.bfloat16

    def shards(self) -> list[Tensor]:
        """What the optimizer updates: the model's own memory, unless offload puts the two on different devices."""
        raise NotImplementedError

    def model_partition(self, index: int) -> Tensor | None:
        """The same elements in the model, or None while they are on NVMe."""
        raise NotImplementedError

    def fragments(self, index: int) -> list[Fragment]:
        """One for each parameter that any rank's shard of this index holds."""
        raise NotImplementedError

    def group_index(self, index: int) -> int:
        raise NotImplementedError

    def process_group(self, index: int) -> Any:
        """The data-parallel ranks that hold these parameters."""
        raise NotImplementedError

    def publish(self) -> None:
        """After shards were written on every rank, bring each rank's model up to date."""
        raise NotImplementedError

    def publish_fragment(self, param: Tensor, weight: Tensor) -> None:
        """Where the model holds only this rank's fragment: bring that up to date, while the shard is open."""

    def storage_of(self, param: Any) -> Tensor:
        """The tensor from which the model gets this parameter."""
        return param

    def home_address(self, index: int) -> int | None:
        """Of the flat memory that these parameters belong in, if there is any."""
        return None

    def is_aliased(self, index: int) -> bool:
        """Whether the shard is meant to be the model's own memory."""
        return True

    def share_memory(self, index: int) -> None:
        """Points the parameters, and an aliased shard, at that memory, with the shard's values."""

    @contextmanager
    def opened(self, index: int, write: bool = False) -> Iterator[dict[str, Any]]:
        """A shard under WEIGHT, and its state."""
        yield self.stored(index)

    def group_of(self, index: int) -> dict[str, Any]:
        return self.optimizer.param_groups[self.group_index(index)]

    def state_is_whole(self, index: int) -> bool:
        shard = self.shards()[index]
        state, dtypes = self.optimizer.state.get(shard) or {}, self.optimizer._state_dtypes(shard, self.group_of(index))
        return all(getattr(state.get(key), "dtype", None) == dtype for key, dtype in dtypes.items())

    def stored(self, index: int) -> dict[str, Any]:
        """State that someone has moved stays where it is: only a step needs it back."""
        if not self.state_is_whole(index):
            self.create_state(index)
        shard = self.shards()[index]
        state = self.optimizer.state[shard]
        return {
            WEIGHT: shard.detach(),
            "step": steps_taken(state),
            **{key: state[key] for key in SLOTS if key in state},
        }

    def saveable(self, index: int) -> dict[str, Any]:
        """Like `opened`, but valid until the next step."""
        return self.stored(index)

    def create_state(self, index: int) -> None:
        """At start-up, so that a job that does not fit fails at once and δ can be set before the first step."""
        self.optimizer._state_in_order(self.shards()[index], self.group_of(index))

    def states_to_their_shards(self) -> None:
        """DeepSpeed reloads every tensor of the state to the device, the step count too."""
        for index, shard in enumerate(self.shards()):
            if shard.numel():  # not on NVMe
                self.create_state(index)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)  # which says why not

    def before_step(self) -> None:
        self.roster.check()
        self.optimizer._check_hyperparameters()
        self.follower.follow()
        for index, params in self._by_shard(self.rewrites.params()).items():
            with self.opened(index, write=True) as stored:
                self.apply_rewrites(params, stored)
        self.rewrites.clear()

    def update(self, grads: Mapping[int, list[Tensor]], scale: Tensor | None) -> None:
        """For each shard, the pieces of its gradient."""
        by_group: dict[int, list[Update]] = {}
        for index, pieces in grads.items():
            shard = self.shards()[index]
            whole = Range(slice(0, shard.numel()), self.segments(shard))
            by_group.setdefault(self.group_index(index), []).append(Update(shard, pieces, whole))

        def run() -> None:
            for group_index, updates in by_group.items():
                self.optimizer._update(self.optimizer.param_groups[group_index], updates, scale)
                for update in updates:
                    self.optimizer._count_step(update.weight)

        self.optimizer.step(EngineStep(run))

    def segments(self, shard: Tensor) -> list[Segment]:
        return self._segments[shard]

    @functools.cached_property
    def _segments(self) -> dict[Tensor, list[Segment]]:
        """Random bits follow a parameter's name and elements, so they are the same however it is partitioned."""
        found: dict[Tensor, list[Segment]] = {}
        for index, shard in enumerate(self.shards()):
            own_part = self.stage > 0 or comm.get_rank(self.process_group(index)) == 0
            segments, end = found.setdefault(shard, []), 0
            for part in (part for part in self.fragments(index) if part.size):
                counter = counter_for(self.param_names[part.param]) + part.start
                counted = own_part and replicas.is_counted(part.param, self.tensor_rank)
                segments += [Segment(part.shard_start - end, 0, False), Segment(part.size, counter, counted)]
                end = part.in_shard.stop
            segments.append(Segment(self.shard_size(index) - end, 0, False))
        return found

    def shard_size(self, index: int) -> int:
        return self.shards()[index].numel()

    def shard_dtype(self, index: int) -> torch.dtype:
        return self.shards()[index].dtype

    def copied_shards(self) -> list[int]:
        """Those that are a second copy on the model's own device. There must be none."""
        pairs = [(shard, self.model_partition(index)) for index, shard in enumerate(self.shards())]
        return [
            index
            for index, (shard, own) in enumerate(pairs)
            if own is not None
            and shard.numel()
            and (shard.dtype != own.dtype or (shard.device == own.device and shard.data_ptr() != own.data_ptr()))
        ]

    @functools.cached_property
    def places(self) -> dict[Tensor, tuple[int, Fragment]]:
        return {part.param: (index, part) for index in range(len(self.shards())) for part in self.fragments(index)}

    def claim_parameters(self) -> None:
        _OWNERS.update((param, weakref.ref(self)) for param in self.places)
        self.rewrites, self.follower = Rewrites(), Follower(self)
        self.remembered: dict[Tensor, Tensor] = {}
        self._shapes = {param: shape_of(param) for param in self.places}

    def _by_shard(self, params: list[Tensor]) -> dict[int, list[Tensor]]:
        found: dict[int, list[Tensor]] = {}
        for param in params:
            found.setdefault(self.places[param][0], []).append(param)
        return found

    def remember(self, params: list[Tensor]) -> None:
        """Before a write that goes straight into the shards."""
        for param in params:
            index, fragment = self.places[param]
            if self.is_aliased(index):
                self.remembered[param] = self.stored(index)[WEIGHT].view(-1)[fragment.in_shard].clone()

    @torch.no_grad()
    def take(self, writes: list[Write]) -> None:
        """Into the shards. The model has these values, or is about to get them."""
        by_param = {write.param: write for write in writes if self.places[write.param][1].size}
        for index, params in self._by_shard(list(by_param)).items():
            with self.opened(index, write=True) as stored:
                for param in params:
                    self._take(by_param[param], window(stored, self.places[param][1].in_shard), stored["step"] > 0)

    def _take(self, write: Write, own: dict[str, Tensor], trained: bool) -> None:
        param, weight, delta = write.param, own[WEIGHT], own.get(WEIGHT_DELTA)
        part = slice(weight.numel()) if write.in_part else self.places[param][1].in_param
        new, low = write.visible.detach().reshape(-1)[part].to(weight.device), None
        if write.precise is not None and delta is not None:
            high, low = formats.split(write.precise.reshape(-1)[part], weight.dtype, delta.dtype)
            low.masked_fill_(rewrites.differing(high, new), 0)  # edited after the load
        self.rewrites.note(param, self.remembered.get(param, weight), new, low, write.wholly)
        weight.copy_(new)
        if param in self.remembered:
            self.remembered[param].copy_(new)
        if not trained and (delta is None or not delta.any()):  # nothing is worth waiting for
            if delta is not None:
                self.rewrites.apply(param, weight, delta)
            self.rewrites.forget(param)

    def take_over(self, index: int, params: list[Tensor]) -> None:
        """From memory other than the shard's."""
        writes = []
        for param in params:
            value, own = self.storage_of(param).data, self.stage == 3
            if value.numel() != (getattr(param, "partition_numel", None) or self._shapes[param].numel)():
                raise RuntimeError(
                    f"{self.param_names[param]} has been resized or freed since deepspeed.initialize, which laid it "
                    f"out in shape {tuple(self._shapes[param])}. Resize it before, and put it back before a step."
                )
            wide = value.element_size() > self.shard_dtype(index).itemsize
            writes.append(Write(param, self.visible(param, value), value.float() if wide else None, in_part=own))
        self.take(writes)

    def apply_rewrites(self, params: list[Tensor], stored: Mapping[str, Any]) -> None:
        for param in params if WEIGHT_DELTA in stored else ():
            own = window(stored, self.places[param][1].in_shard)
            self.rewrites.apply(param, own[WEIGHT], own[WEIGHT_DELTA])

    def as_rewritten(self, index: int, stored: dict[str, Any]) -> dict[str, Any]:
        if WEIGHT_DELTA in stored and (params := self._by_shard(self.rewrites.params()).get(index)):
            stored = {**stored, WEIGHT_DELTA: stored[WEIGHT_DELTA].to("cpu", copy=True)}
            self.apply_rewrites(params, stored)
        return stored

    def rewritten_names(self) -> list[str]:
        """Of the parameters that someone else has written since the last step, as far as this rank has seen."""
        names = []
        for index, params in self._by_shard(self.rewrites.params()).items():
            weight = self.saveable(index)[WEIGHT].view(-1)
            kept = (p for p in params if not self.rewrites.is_undone(p, weight[self.places[p][1].in_shard]))
            names += [self.param_names[param] for param in kept]
        return names

    def serve_accessors(self) -> None:
        """Below stage 3, deepspeed.utils.safe_get_full_fp32_param and its family call methods of the parameter."""
        for param in self.places:
            vars(param)["get_full_hp_param"] = functools.partial(_get_full_hp_param, param)
            vars(param)["set_full_hp_param"] = functools.partial(_set_full_hp_param, param)

    def _key(self, stored: Mapping[str, Any], state_key: str | None) -> str:
        keys = [key for key, value in stored.items() if key != WEIGHT and isinstance(value, Tensor)]
        if state_key is not None and state_key not in keys:
            raise ValueError(f"{self.optimizer._algorithm.optimizer_type}: {unknown('state', state_key, keys)}")
        return state_key or WEIGHT

    def read_fragment(self, param: Tensor, state_key: str | None) -> Tensor:
        """This rank's part of the weight or of a state, with its δ, as fp32."""
        index, fragment = self.places[param]
        with self.opened(index) as stored:
            key, own = self._key(stored, state_key), window(stored, fragment.in_shard)
            if key in (WEIGHT, WEIGHT_DELTA) and WEIGHT_DELTA in own:
                own[WEIGHT_DELTA] = own[WEIGHT_DELTA].to(own[WEIGHT].device, copy=True)
                self.rewrites.apply(param, own[WEIGHT], own[WEIGHT_DELTA])
            return value_of(own, key)

    def write_fragment(self, param: Tensor, state_key: str | None, value: Tensor) -> None:
        index, fragment = self.places[param]
        with self.opened(index, write=True) as stored:
            key, own = self._key(stored, state_key), window(stored, fragment.in_shard)
            assign(own, key, value)
            if key in (WEIGHT, WEIGHT_DELTA):
                self.rewrites.forget(param)
            if key == WEIGHT:
                self.publish_fragment(param, own[WEIGHT])
                if param in self.remembered:
                    self.remembered[param].copy_(own[WEIGHT])

    def read_full(self, param: Tensor, state_key: str | None = None) -> Tensor:
        index, fragment = self.places[param]
        full = torch.zeros(shape_of(param), dtype=torch.float32, device=get_accelerator().current_device_name())
        full.view(-1)[fragment.in_param] = self.read_fragment(param, state_key)
        if self.stage:
            comm.all_reduce(full, group=self.process_group(index))
        return full

    @torch.no_grad()
    def write_full(self, param: Tensor, value: Tensor, state_key: str | None = None) -> None:
        """Every rank passes the same value."""
        if value.numel() != shape_of(param).numel():
            raise ValueError(
                f"Cannot set {self.param_names[param]}, of shape {tuple(shape_of(param))}, "
                f"to a value of shape {tuple(value.shape)}."
            )
        self.write_fragment(param, state_key, value.detach().reshape(-1)[self.places[param][1].in_param])
        if state_key is None and param.numel() == value.numel():  # at stage 3, only while it is gathered
            param.data.copy_(self.visible(param, value).reshape(param.shape))

    def visible(self, param: Tensor, value: Tensor) -> Tensor:
        """A cast would round a tie to even, which is not always the bf16 that `exact` counts its δ from."""
        index = self.places[param][0]
        dtype = self.shard_dtype(index)
        if self.group_of(index)["mode"] == "exact" and dtype == torch.bfloat16 != value.dtype:
            return formats.split(value, dtype, formats.REMAINDER)[0]
        return value.detach().to(dtype)

    @torch.no_grad()
    def drop_weight_deltas(self) -> None:
        self.rewrites.clear()
        for index in range(len(self.shards())):
            with self.opened(index, write=True) as stored:
                if WEIGHT_DELTA in stored:
                    stored[WEIGHT_DELTA].zero_()
