"""Saving and restoring the shards. docs/checkpoints.md describes the format."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from deepspeed import comm
from torch import Tensor

from ds_collage.checkpoint import loss_scale
from ds_collage.checkpoint.experts import Location
from ds_collage.checkpoint.saved_shards import SavedParameters, SavedShards, Wanted
from ds_collage.optim import hyperparameters, saved_state
from ds_collage.optim.saved_state import FORMAT_KEY, FORMAT_VERSION
from ds_collage.storage.modes import SLOTS, WEIGHT, WEIGHT_DELTA, window
from ds_collage.zero.saved.universal import UniversalSource
from ds_collage.zero.shards import Shard, shape_of

if TYPE_CHECKING:
    from ds_collage.zero.wrapper import Wrapper

Source = SavedParameters | UniversalSource
Locate = Callable[[Tensor], Location]  # finds a parameter in a source


def _compact(value: Any) -> Any:
    """torch.save writes all the memory behind a view, which for a shard is the whole model."""
    if isinstance(value, Tensor) and value.untyped_storage().nbytes() > value.nbytes:
        return value.to("cpu", copy=True)
    return value


def state_dict(stage: "Wrapper") -> dict[str, Any]:
    shards = []
    for shard in stage.shards:
        places = [
            (stage.param_names[part.param], tuple(shape_of(part.param)), part.start, part.shard_start, part.size)
            for part in shard.fragments
        ]
        stored = stage.weights.saveable(shard)
        if stage.stage:  # at stage 0 the model's file holds the very same tensors
            stored = {key: _compact(value) for key, value in stored.items()}
        shards.append({**stored, "group": shard.group_index, "places": places})
    groups = [hyperparameters.without_idle_switches(group) for group in stage.optimizer.param_groups]
    groups = [{key: group[key] for key in group if key != "params"} for group in groups]
    state = {FORMAT_KEY: FORMAT_VERSION, "stage": stage.stage, "param_groups": groups, "shards": shards}
    state["zero_stage"] = stage.stage  # DeepSpeed's key, by which Lightning's converter finds the model's file
    return {**state, loss_scale.KEY: loss_scale.progress(stage.loss_scaler)}


def ranks_in(stage: "Wrapper") -> list[int]:
    return [comm.get_rank(shard.process_group) for shard in stage.shards]


def load_state_dict(stage: "Wrapper", saved: Any, with_moments: bool) -> None:
    names = stage.param_names
    shapes = [{names[part.param]: shape_of(part.param) for part in shard.fragments} for shard in stage.shards]
    source = SavedShards(saved, "The optimizer state", shapes, ranks_in(stage))
    locations = {param: Location(names[param], tuple(shape_of(param))) for param in stage.weights.places}
    check_fits(stage, source, with_moments, locations.__getitem__)
    restore(stage, source, with_moments, True, locations.__getitem__)


def _saved_group(source: Source, shard: Shard, locate: Locate) -> dict[str, Any]:
    return saved_state.saved_hyperparameters(source.group(locate(shard.fragments[0].param).name, shard.group_index))


def _keys(with_moments: bool) -> tuple[str, ...]:
    return SLOTS if with_moments else (WEIGHT, WEIGHT_DELTA)


def wanted_by(shard: Shard, locate: Locate) -> list[Wanted]:
    located = ((locate(part.param), part) for part in shard.fragments)
    return [Wanted(at.name, at.offset + part.start, part.size, part.shard_start, part.param) for at, part in located]


def check_fits(stage: "Wrapper", source: Source, with_moments: bool, locate: Locate) -> None:
    """And that what will be read is not damaged."""
    wanted = [part for shard in stage.shards for part in wanted_by(shard, locate)]
    for name, start, size, _, param in wanted:
        source.check(name, locate(param).shape, start, size, param)
    for shard in stage.shards if with_moments else ():
        saved = _saved_group(source, shard, locate)
        saved_state.check_algorithm(stage.optimizer._algorithm, saved, f"The state in {source.origin}")
        hyperparameters.checked(stage.optimizer._algorithm, {**stage.group_of(shard), **saved})
    source.verify(wanted, _keys(with_moments))


@torch.no_grad()
def restore(stage: "Wrapper", source: Source, with_moments: bool, with_deltas: bool, locate: Locate) -> None:
    """In place and in small pieces, so loading needs no more memory than training."""
    rounded: set[str] = set()
    stage.release_gathered()
    stage.weights.rewrites.clear()
    stage.weights.rounding.forget()
    stage.weights.follower.rebind()
    if with_moments:  # as in torch the loaded groups are new dicts, so a script can put its own back afterwards
        stage.roster.sync_groups()
        stage.optimizer.param_groups = [copy.copy(group) for group in stage.optimizer.param_groups]
        stage.roster.sync_groups()
    for shard in stage.shards:
        if with_moments:
            stage.group_of(shard).update(_saved_group(source, shard, locate))
        with stage.resident(shard, write=True):
            stored = stage.stored(shard)
            for elements, saved in source.parts(wanted_by(shard, locate)):
                saved = {key: saved[key] for key in _keys(with_moments) if key in saved}
                rounded |= saved_state.restore(window(stored, elements), saved)
            if not with_deltas and WEIGHT_DELTA in stored:
                stored[WEIGHT_DELTA].zero_()
            if not shard.aliased:
                stage.copy_to_model(shard)
        if with_moments:  # without ZeRO, a parameter that had no gradient has counted fewer steps
            steps = (source.step(locate(part.param).name) for part in shard.fragments)
            stage.optimizer.state[shard.weight]["step"] = max(steps)
    loss_scale.resume(stage.loss_scaler, source.loss_scale)
    stage.publish()
    saved_state.announce(rounded)
