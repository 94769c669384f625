"""One rank's saved optimizer state, ours or a stock optimizer's, as pieces of named parameters."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ds_collage.checkpoint import loss_scale
from ds_collage.optim import algorithms, saved_state
from ds_collage.optim.saved_state import FORMAT_KEY, FORMAT_VERSION, CheckpointError
from ds_collage.storage.modes import SLOTS, WEIGHT

ANOTHER_MODEL = "It belongs to another model, or to one with other parameters frozen: load it into that one."
RESHARD_IT = "Run `ds-collage reshard CHECKPOINT OUT` and load OUT, which fits any number of ranks and any stage."

Shapes = Sequence[Mapping[str, Sequence[int]]]  # DeepSpeed's param_shapes: for each shard, its parameters in order


class Place(NamedTuple):
    """A Fragment as it is saved."""

    name: str
    shape: tuple[int, ...]
    start: int
    shard_start: int
    size: int


class Piece(NamedTuple):
    place: Place
    shard: Mapping[str, Any]

    def tensors(self, start: int, size: int) -> dict[str, Tensor]:
        """Flat views of elements [start, start + size) of the parameter."""
        first = self.place.shard_start + start - self.place.start if size else 0
        return {key: self.shard[key].detach().view(-1)[first : first + size] for key in SLOTS if key in self.shard}


def stage12_overlap(param_offset: int, param_size: int, shard_offset: int, shard_size: int) -> tuple[int, int, int]:
    """Where a parameter and a shard meet in the flat group: (start in the parameter, start in the shard, size)."""
    start, end = max(param_offset, shard_offset), min(param_offset + param_size, shard_offset + shard_size)
    return (start - param_offset, start - shard_offset, end - start) if start < end else (0, 0, 0)


def stage12_places(shapes: Mapping[str, Sequence[int]], paddings: Sequence[int], rank: int, ranks: int) -> list[Place]:
    """Parameters lie end to end, and the whole is cut into equal shards of an even length."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    shard_size = 2 * math.ceil((sum(sizes) + sum(paddings)) / (2 * ranks))
    first, offset, places = rank * shard_size, 0, []
    for (name, shape), size, padding in zip(shapes.items(), sizes, paddings or [0] * len(sizes), strict=True):
        places.append(Place(name, tuple(shape), *stage12_overlap(offset, size, first, shard_size)))
        offset += size + padding
    return places


def stage3_parts(sizes: Sequence[int], rank: int, ranks: int) -> Iterator[tuple[int, int, int]]:
    """Each parameter is cut into equal parts of its own, and the last ones are padded."""
    offset = 0
    for size in sizes:
        part = math.ceil(size / ranks)
        start = min(rank * part, size)
        yield start, offset, min(part, size - start)
        offset += part


def stage3_places(shapes: Mapping[str, Sequence[int]], rank: int, ranks: int) -> list[Place]:
    parts = stage3_parts([math.prod(shape) for shape in shapes.values()], rank, ranks)
    return [Place(name, tuple(shape), *part) for (name, shape), part in zip(shapes.items(), parts, strict=True)]


class StockState:
    """A view of the state_dict of one of DeepSpeed's own ZeRO optimizers."""

    def __init__(self, state: Any, shapes: Shapes | None, ranks: Sequence[int], origin: object) -> None:
        self.stage3 = isinstance(state, Mapping) and "fp32_flat_groups" in state
        self.weights_key = "fp32_flat_groups" if self.stage3 else "single_partition_of_fp32_groups"
        self.base_key = "optimizer_state_dict" if self.stage3 else "base_optimizer_state"
        readable = isinstance(state, Mapping) and self.weights_key in state and isinstance(state[self.base_key], dict)
        if not readable or not shapes or len(shapes) != len(state[self.weights_key]):
            raise CheckpointError(
                f"{origin} holds neither ds-collage's state nor that of stock AdamW or SGD under ZeRO 1, 2 or 3 "
                "without elastic_checkpoint. Its weights can be loaded with load_module_only=True."
            )
        self.state, self.shapes, self.ranks = state, shapes, ranks
        self.groups = [group for group in state[self.base_key]["param_groups"] if group["params"]]

    def places(self, index: int) -> list[Place]:
        counts = self.state["partition_count"]
        count = counts[index] if isinstance(counts, list) else counts
        rank = self.ranks[min(index, len(self.ranks) - 1)]
        if self.stage3:
            return stage3_places(self.shapes[index], rank, count)
        paddings = self.state.get("param_alignment_paddings")
        return stage12_places(self.shapes[index], paddings[index] if paddings else [], rank, count)

    def group_indices(self) -> list[int]:
        return [index for index, group in enumerate(self.groups) for _ in group["params"]]

    def as_ours(self, origin: object) -> dict[str, Any]:
        shards = []
        for index, (weight, group) in enumerate(zip(self.state[self.weights_key], self.group_indices(), strict=True)):
            moments = self.state[self.base_key]["state"].get(index) or {}
            moments = {key: value for key, value in moments.items() if value is not None}
            algorithm = algorithms.of_saved(self.groups[group])
            if algorithm is None:
                raise CheckpointError(f"{origin} is not AdamW's or SGD's. Load its weights with load_module_only=True.")
            saved_state.check_state(algorithm, moments, moments.get(algorithm.second, weight).numel(), origin)
            zeros = dict.fromkeys(algorithm.moments_for(self.groups[group]), torch.zeros(1).expand(weight.numel()))
            step = saved_state.saved_step(moments, self.groups[group])
            shards.append(
                {**zeros, **moments, WEIGHT: weight, "step": step, "group": group, "places": self.places(index)}
            )
        scale = loss_scale.saved_in(self.state)
        return {FORMAT_KEY: FORMAT_VERSION, "param_groups": self.groups, "shards": shards, loss_scale.KEY: scale}


class SavedShards:
    def __init__(self, state: Any, origin: object, shapes: Shapes | None = None, ranks: Sequence[int] = (0,)) -> None:
        """Only stock state needs `shapes`, and `ranks`: its rank among the holders of each shard, or of all."""
        if isinstance(state, Mapping) and FORMAT_KEY in state:
            saved_state.check_format(state, origin)
        else:
            state = StockState(state, shapes, ranks, origin).as_ours(origin)
        self.origin = origin
        self.loss_scale = loss_scale.saved_in(state)
        self.groups: list[dict[str, Any]] = state["param_groups"]
        self.pieces = {place[0]: Piece(Place(*place), shard) for shard in state["shards"] for place in shard["places"]}
        for place, shard in self.pieces.values():
            if any(key in shard and shard[key].numel() < place.shard_start + place.size for key in SLOTS):
                raise CheckpointError(
                    f"{origin} lacks part of {place.name}. Stock AdamW under NVMe offload keeps its state in other "
                    "files, which cannot be converted: save it once without NVMe offload."
                )

    def names(self) -> set[str]:
        return {name for name, piece in self.pieces.items() if math.prod(piece.place.shape)}

    def check(self, name: str, shape: Sequence[int], start: int, size: int, param: Any = None) -> None:
        if name not in self.pieces:
            raise CheckpointError(f"{self.origin} has no state for the parameter {name}. {ANOTHER_MODEL}")
        place = self.pieces[name].place
        if tuple(place.shape) != tuple(shape):
            raise CheckpointError(
                f"{self.origin} has {name} in shape {tuple(place.shape)}, and this model in {tuple(shape)}. "
                f"{ANOTHER_MODEL}"
            )
        if size and not place.start <= start <= start + size <= place.start + place.size:
            raise CheckpointError(f"{self.origin} is partitioned otherwise than this job. {RESHARD_IT}")

    def read(self, name: str, start: int, size: int, param: Any = None) -> dict[str, Tensor]:
        return self.pieces[name].tensors(start, size)

    def step(self, name: str) -> int:
        return self.pieces[name].shard["step"]

    def group(self, name: str, index: int) -> dict[str, Any]:
        return self.groups[self.pieces[name].shard["group"]]
