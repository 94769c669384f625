"""Checks saved shards of any layout against a stage's own, and then fills those."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ds_collage.checkpoint.experts import Location
from ds_collage.checkpoint.saved_shards import SavedParameters, Wanted
from ds_collage.checkpoint.universal import UniversalSource
from ds_collage.optim import hyperparameters, saved_state
from ds_collage.state.stage import Shard, Stage, Stored
from ds_collage.storage.modes import SLOTS, WEIGHT, WEIGHT_DELTA, window

_WEIGHT_KEYS = WEIGHT, WEIGHT_DELTA
Source = SavedParameters | UniversalSource
Locate = Callable[[Tensor], Location]  # finds a parameter in a source


def _saved_group(source: Source, shard: Shard, locate: Locate) -> dict[str, Any]:
    return source.group(locate(shard.fragments[0].param).name, shard.group_index)


def wanted_by(shard: Shard, locate: Locate) -> list[Wanted]:
    located = ((locate(part.param), part) for part in shard.fragments)
    return [Wanted(at.name, at.offset + part.start, part.size, part.shard_start, part.param) for at, part in located]


def check(stage: Stage, source: Source, with_moments: bool, locate: Locate) -> None:
    """Checks the names, shapes and checksums of all that `fill` will read. Changes nothing."""
    wanted = [part for shard in stage.shards for part in wanted_by(shard, locate)]
    for name, start, size, _, param in wanted:
        source.check(name, locate(param).shape, start, size, param)
    for shard in stage.shards if with_moments else ():
        group, saved = stage.group_of(shard), _saved_group(source, shard, locate)
        algorithm = stage.updater.algorithm(group)
        saved_state.check_algorithm(algorithm, saved, f"The state in {source.origin}")
        hyperparameters.checked(algorithm, group | saved_state.saved_hyperparameters(saved))
    source.verify(wanted, (SLOTS if with_moments else _WEIGHT_KEYS))


@torch.no_grad()
def fill(
    stage: Stage,
    source: Source,
    with_moments: bool,
    with_deltas: bool,
    locate: Locate,
    takes_weight: Callable[[Stored, Stored], bool] = lambda _own, _saved: True,
) -> set[str]:
    """Fills the shards in place and in small pieces, so that loading needs no more memory than training.

    Returns the values that lost precision.
    """
    rounded: set[str] = set()
    for shard in stage.shards:
        if with_moments:
            stage.group_of(shard).update(saved_state.saved_hyperparameters(_saved_group(source, shard, locate)))
        with stage.swapped_in(shard, write=True):
            stored = stage.stored(shard)
            for elements, saved in source.parts(wanted_by(shard, locate)):
                own = window(stored, elements)
                saved = {key: saved[key] for key in (SLOTS if with_moments else _WEIGHT_KEYS) if key in saved}
                if not takes_weight(own, saved):
                    del saved[WEIGHT]
                rounded |= saved_state.restore(own, saved)
            if not with_deltas and WEIGHT_DELTA in stored:
                stored[WEIGHT_DELTA].zero_()
            if not shard.aliased:
                stage.copy_to_model(shard)
        if with_moments:  # without ZeRO, a parameter that had no gradient has counted fewer steps
            steps = (source.step(locate(part.param).name) for part in shard.fragments)
            stage.optimizer.state[shard.weight]["step"] = max(steps)
    return rounded
