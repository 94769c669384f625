"""Maps the experts that one rank holds to their place in the whole model, as export and other layouts need.

DeepSpeed's MoE layer has a module for each expert, which every rank numbers from zero. AutoEP stacks a rank's experts
in three tensors, which are then one slice of the whole model's.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ds_collage.checkpoint import metadata, names
from ds_collage.checkpoint.folder import Folder
from ds_collage.checkpoint.saved_shards import SavedFragment, SavedPiece
from ds_collage.storage.modes import WEIGHT

IN_MOE_LAYER, IN_AUTOEP_LAYER = "deepspeed_moe.experts.deepspeed_experts.", "experts."
_NUMBERED = re.compile(rf"(.*{re.escape(IN_MOE_LAYER)})(\d+)(\..*)")
_STACKED = re.compile(rf"(.*{re.escape(IN_AUTOEP_LAYER)})w[123]")


class Location(NamedTuple):
    """Where a rank's parameter lies in the whole model: in the tensor of this name and shape, from a flat offset."""

    name: str
    shape: tuple[int, ...]
    offset: int = 0


class LocalExperts:
    """The experts that one rank holds. A layer is known by the prefix of its experts' parameter names."""

    def __init__(self) -> None:
        self.numbers: dict[str, range] = {}
        self._totals: dict[str, int] = {}

    def add_layer(self, prefix: str, total: int, expert_rank: int, parallel_size: int) -> None:
        count = total // parallel_size
        self.numbers[prefix], self._totals[prefix] = range(expert_rank * count, (expert_rank + 1) * count), total

    def is_stacked(self, name: str) -> bool:
        return (match := _STACKED.fullmatch(name)) is not None and match[1] in self.numbers

    def global_name(self, name: str) -> str:
        if (match := _NUMBERED.fullmatch(name)) and match[1] in self.numbers:
            return f"{match[1]}{self.numbers[match[1]].start + int(match[2])}{match[3]}"
        return name

    def locate(self, name: str, shape: Sequence[int]) -> Location:
        if not self.is_stacked(name):
            return Location(self.global_name(name), tuple(shape))
        prefix, one_expert = name[: -len("w1")], shape[1:]
        return Location(name, (self._totals[prefix], *one_expert), self.numbers[prefix].start * math.prod(one_expert))

    def global_place(self, place: SavedFragment) -> SavedFragment:
        name, shape, offset = self.locate(place.name, place.shape)
        return place._replace(name=name, shape=shape, start=place.start + offset)


def is_expert(name: str) -> bool:
    """Whether this parameter belongs to one numbered expert of DeepSpeed's MoE layer."""
    return bool(_NUMBERED.fullmatch(name))


def as_first(name: str) -> str:
    """Returns the name of the same parameter in expert 0."""
    return _NUMBERED.sub(r"\g<1>0\3", name)


def autoep_layers(model_state: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Returns DeepSpeed's record of each AutoEP layer in a saved model file."""
    return model_state.get("ds_autoep_layers") or model_state.get("autoep_layers") or []


def are_movable(model_state: Mapping[str, Any]) -> bool:
    """Whether the saved experts can be loaded in another layout, which needs to know the rank that held each."""
    if not (counts := model_state.get("num_experts")):
        return True
    return model_state["mp_world_size"] == 1 and len(autoep_layers(model_state)) in (0, len(counts))


class SavedExperts:
    """The expert layers of a checkpoint.

    Args:
        folder: the checkpoint.
        model_state: the content of one of its model files.
        data_first: use_data_before_expert_parallelism, for a checkpoint that does not record it.
    """

    def __init__(self, folder: Folder, model_state: Mapping[str, Any], data_first: bool) -> None:
        self._folder, self._ranks = folder, model_state["dp_world_size"]
        if isinstance(config := model_state.get("ds_config"), Mapping):
            data_first = config.get(metadata.DATA_FIRST, False)
        self._data_first = metadata.saved_description(model_state).get(metadata.DATA_FIRST, data_first)
        self.stacked: dict[str, dict[str, Any]] = {}  # AutoEP's layers
        self._totals: dict[str, int] = {}
        if not are_movable(model_state):
            return
        for layer in autoep_layers(model_state):
            prefix = f"{layer['expert_key_prefix']}."
            self.stacked[prefix], self._totals[prefix] = layer, layer["num_experts"]
        if not self.stacked:
            for index, total in enumerate(model_state.get("num_experts") or ()):
                matches = map(_NUMBERED.fullmatch, folder.open(names.expert_file(folder.path, 0, index, 0)))
                self._totals |= {match[1]: total for match in matches if match}

    def _parallel_sizes(self, groups: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
        sizes, held = {prefix: layer["ep_size"] for prefix, layer in self.stacked.items()}, dict[str, int]()
        for name, group in groups.items():
            if (match := _NUMBERED.fullmatch(name)) and match[1] in self._totals:
                held[match[1]] = max(held.get(match[1], 0), int(match[2]) + 1)
                if size := re.fullmatch(r"ep_size_(\d+)", str(group.get("name"))):
                    sizes[match[1]] = int(size[1])
        return {prefix: self._totals[prefix] // count for prefix, count in held.items()} | sizes

    def held_by(self, rank: int, groups: Mapping[str, Mapping[str, Any]], is_expert_rank: bool) -> LocalExperts:
        """Returns the experts of a rank, given the parameter group of each name that it saved.

        Without ZeRO, files are numbered by expert-parallel rank, which `is_expert_rank` says.
        """
        sizes, held = self._parallel_sizes(groups), LocalExperts()
        if is_expert_rank and self._data_first:
            rank *= self._ranks // max(sizes.values(), default=1)
        for prefix, size in sizes.items():
            expert_rank = rank * size // self._ranks if self._data_first else rank % size
            held.add_layer(prefix, self._totals[prefix], expert_rank, size)
        return held

    def rank_among(self, holders: int, rank: int) -> int:
        """Returns a rank's index among the `holders` ranks that have the same experts."""
        return rank % holders if self._data_first else rank // (self._ranks // holders)

    def stacked_weights(self, wanted: LocalExperts | None = None) -> Iterator[SavedPiece]:
        """Yields AutoEP's weights from the files of single experts, which stage 3 does not write. By default, all."""
        for prefix, layer in self.stacked.items():
            total = layer["num_experts"]
            for number in range(total) if wanted is None else wanted.numbers.get(prefix, ()):
                path = names.expert_file(self._folder.path, 0, layer["moe_layer_id"], number)
                for key, weight in self._folder.open(path).items():
                    name, size = key.removesuffix(f".{number}"), weight.numel()
                    fragment = SavedFragment(name, (total, *weight.shape), number * size, 0, size)
                    yield SavedPiece(fragment, {WEIGHT: weight})
