"""Saving and restoring the shards. docs/checkpoints.md describes the format."""

from typing import Any

import torch
from deepspeed import comm
from torch import Tensor

from ds_collage.optim import hyperparameters, saved_state
from ds_collage.optim.modes import WEIGHT, WEIGHT_DELTA, window
from ds_collage.optim.saved_state import FORMAT_KEY, FORMAT_VERSION
from ds_collage.zero import loss_scale
from ds_collage.zero.saved_shards import SavedShards
from ds_collage.zero.shards import Sharded, shape_of
from ds_collage.zero.universal import UniversalSource

Source = SavedShards | UniversalSource


def _compact(value: Any) -> Any:
    """torch.save writes all the memory behind a view, which for a shard is the whole model."""
    if isinstance(value, Tensor) and value.untyped_storage().nbytes() > value.nbytes:
        return value.to("cpu", copy=True)
    return value


class Saveable(Sharded):
    def state_dict(self) -> dict[str, Any]:
        shards = []
        for index in range(len(self.shards())):
            places = [
                (self.param_names[part.param], tuple(shape_of(part.param)), part.start, part.shard_start, part.size)
                for part in self.fragments(index)
            ]
            stored = self.as_rewritten(index, self.saveable(index))
            if self.stage:  # at stage 0 the model's file holds the very same tensors
                stored = {key: _compact(value) for key, value in stored.items()}
            shards.append({**stored, "group": self.group_index(index), "places": places})
        groups = [{key: group[key] for key in group if key != "params"} for group in self.optimizer.param_groups]
        groups = [hyperparameters.without_idle_switches(group) for group in groups]
        state = {FORMAT_KEY: FORMAT_VERSION, "stage": self.stage, "param_groups": groups, "shards": shards}
        return {**state, loss_scale.KEY: loss_scale.progress(self.loss_scaler)}

    def load_state_dict(self, state_dict_list: Any, load_optimizer_states: bool = True, *_: Any, **__: Any) -> None:
        """Takes this rank's state_dict, or as DeepSpeed's own do, a list with one for each data-parallel rank."""
        state = state_dict_list
        if isinstance(state, list):
            state = state[comm.get_rank(getattr(self, "dp_process_group", None))]
        shapes = [
            {self.param_names[part.param]: shape_of(part.param) for part in self.fragments(index)}
            for index in range(len(self.shards()))
        ]
        source = SavedShards(state, "The optimizer state", shapes, self.ranks())
        self.check_fits(source, load_optimizer_states)
        self.restore(source, load_optimizer_states)

    def ranks(self) -> list[int]:
        return [comm.get_rank(self.process_group(index)) for index in range(len(self.shards()))]

    def _saved_group(self, source: Source, index: int) -> dict[str, Any]:
        name = self.param_names[self.fragments(index)[0].param]
        return saved_state.saved_hyperparameters(source.group(name, self.group_index(index)))

    def check_fits(self, source: Source, with_moments: bool) -> None:
        for param, (_, part) in self.places.items():
            source.check(self.param_names[param], shape_of(param), part.start, part.size, param)
        for index in range(len(self.shards())) if with_moments else ():
            group, saved = self.optimizer.param_groups[self.group_index(index)], self._saved_group(source, index)
            saved_state.check_algorithm(self.optimizer._algorithm, saved, f"The state in {source.origin}")
            hyperparameters.checked(self.optimizer._algorithm, {**group, **saved})

    @torch.no_grad()
    def restore(self, source: Source, with_moments: bool) -> None:
        """In place and in small pieces, so loading needs no more device memory than training."""
        rounded: set[str] = set()
        self.rewrites.clear()
        for index, shard in enumerate(self.shards()):
            fragments = self.fragments(index)
            if with_moments:
                self.optimizer.param_groups[self.group_index(index)].update(self._saved_group(source, index))
            with self.opened(index, write=True):
                self.create_state(index)  # the saved group may have turned momentum on
                stored = self.stored(index)
                for part in (part for part in fragments if part.size):
                    saved = source.read(self.param_names[part.param], part.start, part.size, part.param)
                    if not with_moments:
                        saved = {key: saved[key] for key in (WEIGHT, WEIGHT_DELTA) if key in saved}
                    rounded |= saved_state.restore(window(stored, part.in_shard), saved)
            if with_moments:
                self.optimizer.state[shard]["step"] = source.step(self.param_names[fragments[0].param])
        loss_scale.resume(self.loss_scaler, source.loss_scale)
        self.publish()
        saved_state.announce(rounded)
