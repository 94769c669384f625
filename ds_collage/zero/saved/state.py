"""Saving and restoring the shards. docs/checkpoints.md describes the format."""

from typing import TYPE_CHECKING, Any

import torch
from deepspeed import comm
from torch import Tensor

from ds_collage.checkpoint import loss_scale
from ds_collage.checkpoint.saved_shards import SavedShards
from ds_collage.optim import hyperparameters, saved_state
from ds_collage.optim.saved_state import FORMAT_KEY, FORMAT_VERSION
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, window
from ds_collage.zero.saved.universal import UniversalSource
from ds_collage.zero.shards import Shard, shape_of

if TYPE_CHECKING:
    from ds_collage.zero.wrapper import Wrapper

Source = SavedShards | UniversalSource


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
    return {**state, loss_scale.KEY: loss_scale.progress(stage.loss_scaler)}


def ranks_in(stage: "Wrapper") -> list[int]:
    return [comm.get_rank(shard.process_group) for shard in stage.shards]


def load_state_dict(stage: "Wrapper", saved: Any, with_moments: bool) -> None:
    names = stage.param_names
    shapes = [{names[part.param]: shape_of(part.param) for part in shard.fragments} for shard in stage.shards]
    source = SavedShards(saved, "The optimizer state", shapes, ranks_in(stage))
    check_fits(stage, source, with_moments)
    restore(stage, source, with_moments)


def _saved_group(stage: "Wrapper", source: Source, shard: Shard) -> dict[str, Any]:
    name = stage.param_names[shard.fragments[0].param]
    return saved_state.saved_hyperparameters(source.group(name, shard.group_index))


def check_fits(stage: "Wrapper", source: Source, with_moments: bool) -> None:
    for param, (_, part, shape) in stage.weights.places.items():
        source.check(stage.param_names[param], shape, part.start, part.size, param)
    for shard in stage.shards if with_moments else ():
        saved = _saved_group(stage, source, shard)
        saved_state.check_algorithm(stage.optimizer._algorithm, saved, f"The state in {source.origin}")
        hyperparameters.checked(stage.optimizer._algorithm, {**stage.group_of(shard), **saved})


@torch.no_grad()
def restore(stage: "Wrapper", source: Source, with_moments: bool, with_deltas: bool = True) -> None:
    """In place and in small pieces, so loading needs no more device memory than training."""
    rounded: set[str] = set()
    stage.release_gathered()
    stage.weights.rewrites.clear()
    stage.weights.follower.rebind()
    for shard in stage.shards:
        if with_moments:
            stage.group_of(shard).update(_saved_group(stage, source, shard))
        with stage.resident(shard, write=True):
            stored = stage.stored(shard)
            for part in (part for part in shard.fragments if part.size):
                saved = source.read(stage.param_names[part.param], part.start, part.size, part.param)
                if not with_moments:
                    saved = {key: saved[key] for key in (WEIGHT, WEIGHT_DELTA) if key in saved}
                rounded |= saved_state.restore(window(stored, part.in_shard), saved)
            if not with_deltas and WEIGHT_DELTA in stored:
                stored[WEIGHT_DELTA].zero_()
            if not shard.aliased:
                stage.copy_to_model(shard)
        if with_moments:
            stage.optimizer.state[shard.weight]["step"] = source.step(stage.param_names[shard.fragments[0].param])
    loss_scale.resume(stage.loss_scaler, source.loss_scale)
    stage.publish()
    saved_state.announce(rounded)
