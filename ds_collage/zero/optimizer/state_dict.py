"""Saves and restores the shards. docs/checkpoint-format.md describes the format."""

import copy
from typing import Any

import torch
from deepspeed import comm

from ds_collage.checkpoint import files, metadata
from ds_collage.checkpoint.experts import Location
from ds_collage.checkpoint.saved_shards import SavedShards
from ds_collage.compat.versions import shape_of
from ds_collage.optim import saved_state
from ds_collage.state import restoring
from ds_collage.state.restoring import Locate, Source
from ds_collage.zero.optimizer.param_groups import ParamGroupGuard
from ds_collage.zero.shards import ZeroStage
from ds_collage.zero.weights.access import WeightAccess


def ranks_in(stage: ZeroStage) -> list[int]:
    return [comm.get_rank(shard.process_group) for shard in stage.shards]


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
        restoring.check(self, source, load_optimizer_states, locations.__getitem__)
        self.restore(source, load_optimizer_states, True, locations.__getitem__)

    @torch.no_grad()
    def restore(self, source: Source, with_moments: bool, with_deltas: bool, locate: Locate) -> None:
        self.release_gathered()
        self.weights.pending_writes.clear()
        self.weights.rounding.forget()
        self.weights.move_tracker.rebind()
        if with_moments:  # as in torch the loaded groups are new dicts, so a script can put its own back afterwards
            self.group_guard.sync_groups()
            self.optimizer.param_groups = [copy.copy(group) for group in self.optimizer.param_groups]
            self.group_guard.sync_groups()
        rounded = restoring.fill(self, source, with_moments, with_deltas, locate)
        metadata.restore_loss_scale(self.loss_scaler, source.loss_scale)
        self.all_gather_params()
        saved_state.warn_of_rounding(rounded)
