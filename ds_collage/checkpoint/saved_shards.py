"""Saved optimizer state, of ds-collage or a stock optimizer, as pieces of named parameters."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ds_collage._errors import CheckpointError
from ds_collage.checkpoint import metadata
from ds_collage.checkpoint.folder import Folder
from ds_collage.optim import algorithms, saved_state
from ds_collage.optim.saved_state import FORMAT_KEY
from ds_collage.storage.modes import SLOTS, WEIGHT

ANOTHER_MODEL = "It belongs to another model, or to one with other parameters frozen: load it into that one."
RESHARD_IT = "Run `ds-collage reshard CHECKPOINT OUT` and load OUT, which fits any parallel layout."
AT_ONCE = 1 << 21  # elements that a load keeps mapped

Shapes = Sequence[Mapping[str, Sequence[int]]]  # DeepSpeed's param_shapes: for each shard, its parameters in order


class SavedFragment(NamedTuple):
    """The part of a flattened parameter that one saved shard holds."""

    name: str
    shape: tuple[int, ...]
    start: int
    shard_start: int
    size: int


class Wanted(NamedTuple):
    """Elements of a saved parameter that are to be read, and where they go in the reader's flat tensor."""

    name: str
    start: int
    size: int
    target_start: int = 0
    param: Any = None  # the reader's own, which says how tensor parallelism has split it


class SavedPiece(NamedTuple):
    place: SavedFragment
    shard: Mapping[str, Any]

    def tensors(self, start: int, size: int) -> dict[str, Tensor]:
        """Returns flat views of elements [start, start + size) of the parameter."""
        first = self.place.shard_start + start - self.place.start if size else 0
        return {key: self.shard[key].detach().view(-1)[first : first + size] for key in SLOTS if key in self.shard}


def stage12_overlap(param_offset: int, param_size: int, shard_offset: int, shard_size: int) -> tuple[int, int, int]:
    """Returns where a parameter and a shard overlap: (start in the parameter, start in the shard, size)."""
    start, end = max(param_offset, shard_offset), min(param_offset + param_size, shard_offset + shard_size)
    return (start - param_offset, start - shard_offset, end - start) if start < end else (0, 0, 0)


def stage12_places(
    shapes: Mapping[str, Sequence[int]], paddings: Sequence[int], rank: int, ranks: int
) -> list[SavedFragment]:
    """Lays out stages 1 and 2, where parameters lie end to end and are cut into equal shards of an even length."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    shard_size = 2 * math.ceil((sum(sizes) + sum(paddings)) / (2 * ranks))
    first, offset, places = rank * shard_size, 0, []
    for (name, shape), size, padding in zip(shapes.items(), sizes, paddings or [0] * len(sizes), strict=True):
        places.append(SavedFragment(name, tuple(shape), *stage12_overlap(offset, size, first, shard_size)))
        offset += size + padding
    return places


def stage3_parts(sizes: Sequence[int], rank: int, ranks: int) -> Iterator[tuple[int, int, int]]:
    """Lays out stage 3, where each parameter is cut into equal parts of its own, and the last ones are padded."""
    offset = 0
    for size in sizes:
        part = math.ceil(size / ranks)
        start = min(rank * part, size)
        yield start, offset, min(part, size - start)
        offset += part


def stage3_places(shapes: Mapping[str, Sequence[int]], rank: int, ranks: int) -> list[SavedFragment]:
    parts = stage3_parts([math.prod(shape) for shape in shapes.values()], rank, ranks)
    return [SavedFragment(name, tuple(shape), *part) for (name, shape), part in zip(shapes.items(), parts, strict=True)]


def _cut_to_the_shard(momentum: Tensor, places: list[SavedFragment], size: int) -> Tensor:
    """Without offload, stock Muon at stages 1 and 2 keeps the whole momentum of each matrix that touches its shard."""
    own = [place for place in places if place.size]
    sizes = [math.prod(place.shape) for place in own]
    if momentum.numel() != sum(sizes):
        return momentum
    cut = momentum.new_zeros(size)
    for place, whole in zip(own, momentum.split(sizes), strict=True):
        cut[place.shard_start : place.shard_start + place.size] = whole[place.start : place.start + place.size]
    return cut


class StockState:
    """A view of the state_dict of one of DeepSpeed's own ZeRO optimizers."""

    def __init__(self, state: Any, shapes: Shapes | None, ranks: Sequence[int], origin: object) -> None:
        self.stage3 = isinstance(state, Mapping) and "fp32_flat_groups" in state
        self.weights_key = "fp32_flat_groups" if self.stage3 else "single_partition_of_fp32_groups"
        self.base_key = "optimizer_state_dict" if self.stage3 else "base_optimizer_state"
        readable = isinstance(state, Mapping) and self.weights_key in state and isinstance(state[self.base_key], dict)
        if not readable or not shapes or len(shapes) != len(state[self.weights_key]):
            raise CheckpointError(
                f"{origin} holds neither ds-collage's state nor that of stock AdamW, SGD or Muon under ZeRO 1, 2 or 3 "
                "without elastic_checkpoint. Its weights can be loaded with load_module_only=True."
            )
        self.state, self.shapes, self.ranks, self._origin = state, shapes, ranks, origin
        self.groups = [group for group in state[self.base_key]["param_groups"] if group["params"]]

    def places(self, index: int) -> list[SavedFragment]:
        counts = self.state["partition_count"]
        count = counts[index] if isinstance(counts, list) else counts
        rank = self.ranks[min(index, len(self.ranks) - 1)]
        if sub_groups := self.state.get("ds_zero_partition_groups"):  # AutoEP's experts are split among fewer ranks
            rank, count = sub_groups[index]["partition_rank"], sub_groups[index]["partition_count"]
        if self.stage3:
            expected = sum(math.ceil(math.prod(shape) / count) for shape in self.shapes[index].values())
            if self.state[self.weights_key][index].numel() not in (0, expected):  # it is empty while on NVMe
                raise CheckpointError(f"{self._origin} is partitioned in a way that ds-collage cannot convert.")
            return stage3_places(self.shapes[index], rank, count)
        paddings = self.state.get("param_alignment_paddings")
        return stage12_places(self.shapes[index], paddings[index] if paddings else [], rank, count)

    def group_indices(self) -> list[int]:
        return [index for index, group in enumerate(self.groups) for _ in group["params"]]

    def _moments(self, index: int, group: Mapping[str, Any], weight: Tensor, origin: object) -> dict[str, Any]:
        moments = self.state[self.base_key]["state"].get(index) or {}
        moments = {key: value for key, value in moments.items() if value is not None}
        algorithm = algorithms.of_saved(group)
        if algorithm is None or (moments.keys() - {"step"} and algorithm.moments[-1] not in moments):
            raise CheckpointError(
                f"{origin} is not AdamW's, SGD's or Muon's. Load its weights with load_module_only=True."
            )
        if algorithm.orthogonalizes and not self.stage3 and "momentum_buffer" in moments:
            moments["momentum_buffer"] = _cut_to_the_shard(
                moments["momentum_buffer"], self.places(index), weight.numel()
            )
        saved_state.check_state(algorithm, moments, moments.get(algorithm.moments[-1], weight).numel(), origin)
        zeros = dict.fromkeys(algorithm.moments_for(group), torch.zeros(1).expand(weight.numel()))
        return {**zeros, **moments, "step": saved_state.saved_step(moments, group)}

    def as_ours(self, origin: object, with_moments: bool = True) -> dict[str, Any]:
        shards = []
        for index, (weight, group) in enumerate(zip(self.state[self.weights_key], self.group_indices(), strict=True)):
            moments = self._moments(index, self.groups[group], weight, origin) if with_moments else {"step": 0}
            shards.append({**moments, WEIGHT: weight, "group": group, "places": self.places(index)})
        scale = metadata.saved_loss_scale(self.state)
        return {FORMAT_KEY: 1, "param_groups": self.groups, "shards": shards, metadata.LOSS_SCALE_KEY: scale}


class SavedParameters:
    """Saved pieces from any number of ranks, by parameter name."""

    def __init__(self, origin: object, folder: Folder | None = None) -> None:
        self.origin, self._folder = origin, folder
        self.version = 1
        self.loss_scale: dict[str, Any] | None = None
        self._any: dict[str, SavedPiece] = {}  # one piece of each parameter, even an empty one
        self._pieces: dict[str, dict[int, SavedPiece]] = {}  # by where in the parameter they start

    def add(self, piece: SavedPiece) -> None:
        self._any.setdefault(piece.place.name, piece)
        pieces = self._pieces.setdefault(piece.place.name, {})
        if piece.place.size:
            pieces.setdefault(piece.place.start, piece)  # replicas are the same

    def add_whole(self, name: str, tensor: Tensor) -> None:
        if self._folder and not tensor.is_contiguous():
            self._folder.check(tensor)  # only the file's own memory has checksums, not the copy made below
        fragment = SavedFragment(name, tuple(tensor.shape), 0, 0, tensor.numel())
        self.add(SavedPiece(fragment, {WEIGHT: tensor.contiguous()}))

    def include(
        self, other: "SavedParameters", move: Callable[[SavedFragment], SavedFragment] = lambda place: place
    ) -> None:
        self.loss_scale, self.version = other.loss_scale, other.version
        for name, first in other._any.items():
            for place, shard in (first, *other._pieces[name].values()):
                self.add(SavedPiece(move(place), shard))

    def __contains__(self, name: str) -> bool:
        return name in self._any

    def __iter__(self) -> Iterator[str]:
        return iter(self._any)

    def names(self) -> set[str]:
        return {name for name in self if math.prod(self.shape(name))}

    def place(self, name: str) -> SavedFragment:
        return self._any[name].place

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.place(name).shape)

    def dtype(self, name: str) -> torch.dtype:
        return self._any[name].shard[WEIGHT].dtype

    def _overlaps(self, name: str, start: int, size: int) -> Iterator[tuple[SavedPiece, int, int]]:
        for _, piece in sorted(self._pieces[name].items()):
            first, end = max(start, piece.place.start), min(start + size, piece.place.start + piece.place.size)
            if first < end:
                yield piece, first, end

    def covers(self, name: str, start: int, size: int) -> bool:
        reached = start
        for _, first, end in self._overlaps(name, start, size):
            if first != reached:
                return False
            reached = end
        return reached == start + size

    def check(self, name: str, shape: Sequence[int], start: int, size: int, param: Any = None) -> None:
        if name not in self:
            raise CheckpointError(f"{self.origin} has no state for the parameter {name}. {ANOTHER_MODEL}")
        if self.shape(name) != tuple(shape):
            raise CheckpointError(
                f"{self.origin} has {name} in shape {self.shape(name)}, and this model in {tuple(shape)}. "
                f"{ANOTHER_MODEL}"
            )
        if not self.covers(name, start, size):
            raise CheckpointError(f"{self.origin} is partitioned differently from this job. {RESHARD_IT}")

    def _runs(self, wanted: Iterable[Wanted]) -> list[tuple[int, SavedPiece]]:
        """Returns the saved ranges that cover `wanted`, each with its target_start.

        Neighbours in both the saved shard and the target are joined, so that many small tensors take few copies.
        """
        runs: list[tuple[int, SavedPiece]] = []
        for name, start, size, target_start, _ in wanted:
            for piece, first, end in self._overlaps(name, start, size):
                target, source = target_start + first - start, piece.place.shard_start + first - piece.place.start
                if runs and runs[-1][1].shard is piece.shard:
                    run_target, (run, _) = runs[-1]
                    if (run_target + run.size, run.shard_start + run.size) == (target, source):
                        runs[-1] = run_target, SavedPiece(run._replace(size=run.size + end - first), piece.shard)
                        continue
                runs.append((target, SavedPiece(SavedFragment(name, (), 0, source, end - first), piece.shard)))
        return runs

    def verify(self, wanted: Iterable[Wanted], keys: Sequence[str]) -> None:
        """Checks the checksums of what will be read."""
        if self._folder:
            for _, run in self._runs(wanted):
                self._folder.check([tensor for key, tensor in run.tensors(0, run.place.size).items() if key in keys])

    def parts(self, wanted: Iterable[Wanted]) -> Iterator[tuple[slice, dict[str, Tensor]]]:
        """Yields views that cover `wanted`, a few megabytes at a time, each with its slice of the target."""
        for target, run in self._runs(wanted):
            for first in range(0, run.place.size, AT_ONCE):
                count = min(AT_ONCE, run.place.size - first)
                yield slice(target + first, target + first + count), (tensors := run.tensors(first, count))
                if self._folder:
                    self._folder.release(tensors)

    def step(self, name: str) -> int:
        return self._any[name].shard["step"]

    def group_index(self, name: str) -> int:
        return self._any[name].shard["group"]

    def group(self, name: str, index: int) -> dict[str, Any]:
        return self._any[name].shard["settings"]


class SavedShards(SavedParameters):
    """The pieces in one rank's state_dict."""

    def __init__(
        self, state: Any, origin: Any, shapes: Shapes | None = None, ranks: Sequence[int] = (0,), moments: bool = True
    ) -> None:
        """Reads the state. Only stock state needs `shapes`, and `ranks`: its rank among each shard's holders."""
        super().__init__(origin)
        if isinstance(state, Mapping) and FORMAT_KEY in state:
            saved_state.check_format(state, origin)
        else:
            state = StockState(state, shapes, ranks, origin).as_ours(origin, moments)
        self.loss_scale, self.version = metadata.saved_loss_scale(state), state[FORMAT_KEY]
        self.groups: list[dict[str, Any]] = state["param_groups"]
        for shard in state["shards"]:
            shard = {**shard, "settings": self.groups[shard["group"]]}
            for place in map(SavedFragment._make, shard["places"]):
                if any(key in shard and shard[key].numel() < place.shard_start + place.size for key in SLOTS):
                    raise CheckpointError(
                        f"{origin} lacks part of {place.name}. Stock AdamW under NVMe offload keeps its state in other "
                        "files, which cannot be converted: save it once without NVMe offload."
                    )
                self.add(SavedPiece(place, shard))

    def read(self, name: str, start: int, size: int) -> dict[str, Tensor]:
        return self._any[name].tensors(start, size)
