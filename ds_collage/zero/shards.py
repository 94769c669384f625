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
from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.batch import Segment, counter_for
from ds_collage.optim.modes import WEIGHT, WEIGHT_DELTA, assign, value_of, window
from ds_collage.zero import replicas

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

    @contextmanager
    def opened(self, index: int, write: bool = False) -> Iterator[dict[str, Any]]:
        """A shard under WEIGHT, and its state."""
        yield self.stored(index)

    def stored(self, index: int) -> dict[str, Any]:
        shard = self.shards()[index]
        return {WEIGHT: shard.detach(), **self.optimizer.state[shard]}

    def saveable(self, index: int) -> dict[str, Any]:
        """Like `opened`, but valid until the next step."""
        return self.stored(index)

    def create_state(self, index: int) -> None:
        """At start-up, so that a job that does not fit fails at once and δ can be set before the first step."""
        self.optimizer._complete_state(self.shards()[index], self.optimizer.param_groups[self.group_index(index)])

    def update(self, index: int, grads: list[Tensor], scale: Tensor | None) -> None:
        group, shard = self.optimizer.param_groups[self.group_index(index)], self.shards()[index]
        params, group["params"] = group["params"], [shard]
        try:
            with self.optimizer._using_grads({shard: grads}, scale, self.segments):
                self.optimizer.step()
        finally:
            group["params"] = params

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
            return value_of(window(stored, fragment.in_shard), self._key(stored, state_key))

    def write_fragment(self, param: Tensor, state_key: str | None, value: Tensor) -> None:
        index, fragment = self.places[param]
        with self.opened(index, write=True) as stored:
            assign(window(stored, fragment.in_shard), self._key(stored, state_key), value)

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
            param.data.copy_(self._visible(param, value).reshape(param.shape))

    def _visible(self, param: Tensor, value: Tensor) -> Tensor:
        """A cast would round a tie to even, which is not always the bf16 that `exact` counts its δ from."""
        mode = self.optimizer.param_groups[self.group_index(self.places[param][0])]["mode"]
        if mode == "exact" and param.dtype == torch.bfloat16 != value.dtype:
            return formats.split(value, param.dtype, formats.REMAINDER)[0]
        return value

    @torch.no_grad()
    def drop_weight_deltas(self) -> None:
        for index in range(len(self.shards())):
            with self.opened(index, write=True) as stored:
                if WEIGHT_DELTA in stored:
                    stored[WEIGHT_DELTA].zero_()
