"""The data-parallel ranks that saved one model-parallel part of a checkpoint. Their files open as they are needed."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ds_collage.checkpoint import experts, names
from ds_collage.checkpoint.folder import Folder
from ds_collage.checkpoint.saved_shards import SavedParameters, SavedPiece, SavedShards, Wanted, stage3_places
from ds_collage.storage.modes import WEIGHT


def model_file(folder: Path, model_rank: int, rank: int = 0, stage3: bool = False) -> Path:
    """Returns the model file that a rank would have saved, or else another rank's. A node may see only its own."""
    plain, partitioned = names.model_file(folder, model_rank), names.model_file(folder, model_rank, rank)
    others = sorted(folder.glob(f"zero_pp_rank_*_{plain.name}"))
    preferred = [partitioned, plain] if stage3 else [plain, partitioned]
    return next(filter(Path.exists, [*preferred, *others]), plain)


class SavedRanks:
    def __init__(self, folder: Folder, path: Path, model_rank: int, with_moments: bool, data_first: bool = False):
        """Opens `path`, which is one of their model files."""
        self.folder, self.path, self._model_rank, self._with_moments = folder, path, model_rank, with_moments
        self.model: dict[str, Any] = folder.open(path)
        self.size: int = self.model["dp_world_size"]
        self.stage3 = path.name.startswith("zero_pp")
        self.experts = experts.SavedExperts(folder, self.model, data_first)
        self.trained, self.untrained = SavedParameters(folder.path, folder), SavedParameters(folder.path, folder)

    def _expert_files(self) -> dict[int, Path]:
        """Returns the optimizer files of an MoE job without ZeRO. Older versions write empty ones under ZeRO too."""
        found = names.expert_optimizer_files(self.folder.path, self._model_rank)
        return found if found and self.folder.open(found[min(found)])["optimizer"] is not None else {}

    def has_zero(self) -> bool:
        return self.model.get("optimizer") is None and not self._expert_files()

    def holders(self) -> list[int]:
        """Returns the ranks that saved optimizer state."""
        return list(range(self.size)) if self.has_zero() else sorted(self._expert_files()) or [0]

    def add_trained(self, rank: int, stock_ranks: Sequence[int] | None = None) -> None:
        """Adds a rank's shards. `stock_ranks` is SavedShards' `ranks`, for a checkpoint that does not tell them."""
        if has_zero := self.has_zero():
            path, key = names.shard_file(self.folder.path, self._model_rank, rank), "optimizer_state_dict"
        elif self._expert_files():
            path, key = names.expert_optimizer_file(self.folder.path, self._model_rank, rank), "optimizer"
        else:
            path, key = self.path, "optimizer"
        state = self.folder.open(path).get(key)
        counts = state.get("partition_count") if isinstance(state, dict) else None
        by_group = [self.experts.rank_among(count, rank) for count in counts] if isinstance(counts, list) else [rank]
        saved = SavedShards(state, path, self.model.get("param_shapes"), stock_ranks or by_group, self._with_moments)
        held = self.experts.held_by(rank, {name: saved.group(name, 0) for name in saved.names()}, not has_zero)
        self.trained.include(saved, held.global_place)

    def add_frozen(self, rank: int) -> None:
        """Adds a rank's part of the frozen parameters, which at stage 3 is in its model file."""
        model = self.folder.open(names.model_file(self.folder.path, self._model_rank, rank))
        for name, shape in (model.get("frozen_param_shapes") or {}).items():
            (place,) = stage3_places({name: shape}, rank, self.size)
            self.untrained.add(SavedPiece(place, {WEIGHT: model["frozen_param_fragments"][name]}))

    def find_trained(self, wanted: Iterable[Wanted], near: float) -> None:
        """Opens ranks' files until `wanted` is covered, starting at `near`, the reader's rank as a share of all."""
        for rank in _by_distance(self.holders(), near * self.size):
            self.add_trained(rank)
            if not (wanted := _still_wanted(self.trained, wanted)):
                return

    def find_frozen(self, wanted: Iterable[Wanted], near: float) -> None:
        for rank in _by_distance(range(self.size), near * self.size):
            self.add_frozen(rank)
            if not (wanted := _still_wanted(self.untrained, wanted)):
                return


def _by_distance(ranks: Iterable[int], place: float) -> list[int]:
    return sorted(ranks, key=lambda rank: abs(rank + 0.5 - place))


def _still_wanted(found: SavedParameters, wanted: Iterable[Wanted]) -> list[Wanted]:
    """Returns what is not yet covered. Every rank's file names every parameter, except other ranks' experts."""
    return [
        part
        for part in wanted
        if (not found.covers(part.name, part.start, part.size) if part.name in found else experts.is_expert(part.name))
    ]
