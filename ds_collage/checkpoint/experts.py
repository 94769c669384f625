"""Experts of DeepSpeed's MoE layers. A rank numbers its own from zero; export and other layouts need the model's."""

import re
from collections.abc import Mapping
from typing import Any

from ds_collage.checkpoint import description, names
from ds_collage.checkpoint.folder import Folder

IN_LAYER = "deepspeed_moe.experts.deepspeed_experts."
_EXPERT = re.compile(rf"(.*{re.escape(IN_LAYER)})(\d+)(\..*)")


def is_expert(name: str) -> bool:
    return bool(_EXPERT.fullmatch(name))


def renumbered(name: str, firsts: Mapping[str, int]) -> str:
    """`firsts` has the number of the rank's first expert, for all that comes before the number in a name."""
    match = _EXPERT.fullmatch(name)
    return f"{match[1]}{firsts.get(match[1], 0) + int(match[2])}{match[3]}" if match else name


def as_first(name: str) -> str:
    return _EXPERT.sub(r"\g<1>0\3", name)


def are_movable(model: Mapping[str, Any]) -> bool:
    """Whether a saved model's ranks alone say which experts each held."""
    fused = model.get("ds_autoep_layers") or model.get("autoep_layers")
    return not model.get("num_experts") or (model["mp_world_size"] == 1 and not fused)


class SavedExperts:
    def __init__(self, folder: Folder, model: Mapping[str, Any], data_first: bool) -> None:
        """`data_first` is use_data_before_expert_parallelism, for a checkpoint that does not say."""
        self._ranks = model["dp_world_size"]
        if isinstance(config := model.get("ds_config"), Mapping):
            data_first = config.get(description.DATA_FIRST, False)
        self._data_first = description.in_saved(model).get(description.DATA_FIRST, data_first)
        self.counts: dict[str, int] = {}
        for layer, count in enumerate(model.get("num_experts") or () if are_movable(model) else ()):
            matches = map(_EXPERT.fullmatch, folder.open(names.expert_file(folder.path, 0, layer, 0)))
            self.counts |= {match[1]: count for match in matches if match}

    def _parallel_sizes(self, groups: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
        named, held = {}, dict[str, int]()
        for name, group in groups.items():
            if (match := _EXPERT.fullmatch(name)) and match[1] in self.counts:
                held[match[1]] = max(held.get(match[1], 0), int(match[2]) + 1)
                if size := re.fullmatch(r"ep_size_(\d+)", str(group.get("name"))):
                    named[match[1]] = int(size[1])
        return {layer: self.counts[layer] // count for layer, count in held.items()} | named

    def firsts(self, groups: Mapping[str, Mapping[str, Any]], rank: int, of_experts: bool) -> dict[str, int]:
        """From the parameter group of each name that a rank saved. Without ZeRO the files count expert ranks."""
        sizes = self._parallel_sizes(groups)
        if of_experts and self._data_first:
            rank *= self._ranks // max(sizes.values(), default=1)
        places = {
            layer: rank * size // self._ranks if self._data_first else rank % size for layer, size in sizes.items()
        }
        return {layer: place * self.counts[layer] // sizes[layer] for layer, place in places.items()}

    def rank_among(self, holders: int, rank: int) -> int:
        """Among the ranks that hold the same parameters, which for experts are fewer than all."""
        return rank % holders if self._data_first else rank // (self._ranks // holders)
