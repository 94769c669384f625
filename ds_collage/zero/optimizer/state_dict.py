"""Saves and restores the shards. docs/checkpoint-format.md describes the format."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from deepspeed import comm
from torch import Tensor

from ds_collage.checkpoint import files, metadata
from ds_collage.checkpoint.experts import Location
from ds_collage.checkpoint.saved_shards import SavedParameters, SavedShards, Wanted
from ds_collage.checkpoint.universal import UniversalSource
from ds_collage.compat.versions import shape_of
from ds_collage.optim import hyperparameters, saved_state
from ds_collage.storage.modes import SLOTS, WEIGHT, WEIGHT_DELTA, window
from ds_collage.zero.optimizer.param_groups import ParamGroupGuard
from ds_collage.zero.shards import Shard, ZeroStage
from ds_collage.zero.weights.access import WeightAccess

_WEIGHT_KEYS = WEIGHT, WEIGHT_DELTA
Source = SavedParameters | UniversalSource
Locate = Callable[[Tensor], Location]  # finds a parameter in a source


def ranks_in(stage: ZeroStage) -> list[int]:
    return [comm.get_rank(shard.process_group) for shard in stage.shards]


def _saved_group(source: Source, shard: Shard, locate: Locate) -> dict[str, Any]:
    return source.group(locate(shard.fragments[0].param).name, shard.group_index)


def wanted_by(shard: Shard, locate: Locate) -> list[Wanted]:
    located = ((locate(part.param), part) for part in shard.fragments)
    return [Wanted(at.name, at.offset + part.start, part.size, part.shard_start, part.param) for at, part in located]


class StateDictMixin(ZeroStage):
    weights: WeightAccess
    group_guard: ParamGroupGuard
    loss_scaler: Any

    def state_dict(self) -> dict[str, Any]:
        shards = []
        for shard in self.shards:
            placements = [
                (self.param_names[part.param], tuple(shape_of(part.param)), part.start, part.shard_start, part.size)
                for part in shard.fragments
            ]
            stored = self.weights.stored_for_saving(shard)
            if self.stage:  # at stage 0 the model's file holds the very same tensors
                stored = {key: files.without_base_storage(value) for key, value in stored.items()}
            shards.append({**stored, "group": shard.group_index, "places": placements})
        groups = [saved_state.named_group(self.updater.algorithm(each), each) for each in self.optimizer.param_groups]
        state = {**saved_state.WRITTEN_BY, "stage": self.stage, "param_groups": groups, "shards": shards}
        state["zero_stage"] = self.stage  # DeepSpeed's key, by which Lightning's converter finds the model's file
        return {**state, metadata.LOSS_SCALE_KEY: metadata.loss_scale_state(self.loss_scaler)}

    def load_state_dict(self, state_dict_list: Any, load_optimizer_states: bool = True, *_: Any, **__: Any) -> None:
        """Loads this rank's state_dict, or, as DeepSpeed's optimizers do, a list with one per data-parallel rank."""
        saved, names = state_dict_list, self.param_names
        if isinstance(saved, list):
            saved = saved[comm.get_rank(getattr(self, "dp_process_group", None))]
        shapes = [{names[part.param]: shape_of(part.param) for part in shard.fragments} for shard in self.shards]
        source = SavedShards(saved, "The optimizer state", shapes, ranks_in(self))
        locations = {param: Location(names[param], tuple(shape_of(param))) for param in self.weights.placements}
        self.check_source(source, load_optimizer_states, locations.__getitem__)
        self.restore(source, load_optimizer_states, True, locations.__getitem__)

    def check_source(self, source: Source, with_moments: bool, locate: Locate) -> None:
        """Checks the names, shapes and checksums of all that `restore` will read. Changes nothing."""
        wanted = [part for shard in self.shards for part in wanted_by(shard, locate)]
        for name, start, size, _, param in wanted:
            source.check(name, locate(param).shape, start, size, param)
        if with_moments:
            for shard in self.shards:
                group, saved = self.group_of(shard), _saved_group(source, shard, locate)
                algorithm = self.updater.algorithm(group)
                saved_state.check_algorithm(algorithm, saved, f"The state in {source.origin}")
                hyperparameters.checked(algorithm, group | saved_state.saved_hyperparameters(saved))
        source.verify(wanted, (SLOTS if with_moments else _WEIGHT_KEYS))

    @torch.no_grad()
    def restore(self, source: Source, with_moments: bool, with_deltas: bool, locate: Locate) -> None:
        """Fills the shards in place and in small pieces, so that loading needs no more memory than training."""
        rounded: set[str] = set()
        self.release_gathered()
        self.weights.pending_writes.clear()
        self.weights.rounding.forget()
        self.weights.move_tracker.rebind()
        if with_moments:  # as in torch the loaded groups are new dicts, so a script can put its own back afterwards
            self.group_guard.sync_groups()
            self.optimizer.param_groups = [copy.copy(group) for group in self.optimizer.param_groups]
            self.group_guard.sync_groups()
        for shard in self.shards:
            if with_moments:
                self.group_of(shard).update(saved_state.saved_hyperparameters(_saved_group(source, shard, locate)))
            with self.swapped_in(shard, write=True):
                stored = self.stored(shard)
                for elements, saved in source.parts(wanted_by(shard, locate)):
                    saved = {key: saved[key] for key in (SLOTS if with_moments else _WEIGHT_KEYS) if key in saved}
                    rounded |= saved_state.restore(window(stored, elements), saved)
                if not with_deltas and WEIGHT_DELTA in stored:
                    stored[WEIGHT_DELTA].zero_()
                if not shard.aliased:
                    self.copy_to_model(shard)
            if with_moments:  # without ZeRO, a parameter that had no gradient has counted fewer steps
                steps = (source.step(locate(part.param).name) for part in shard.fragments)
                self.optimizer.state[shard.weight]["step"] = max(steps)
        metadata.restore_loss_scale(self.loss_scaler, source.loss_scale)
        self.all_gather_params()
        saved_state.warn_of_rounding(rounded)
