"""Lets an engine with stock AdamW or SGD resume from one of our checkpoints. Its own checkpoints pass through."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from deepspeed import comm

from ds_collage.optim import algorithms, saved_state
from ds_collage.optim.modes import WEIGHT, value_of
from ds_collage.optim.saved_state import FORMAT_KEY, CheckpointError
from ds_collage.zero import files, loss_scale
from ds_collage.zero.agreement import on_all_ranks_or_none
from ds_collage.zero.saved_shards import SavedShards, StockState


def convert_state_dicts(stock: Any, engine: Any, paths: list[str]) -> list[Any]:
    states = stock(engine, paths)
    if any(isinstance(state, Mapping) and FORMAT_KEY in state for state in states):
        rank = comm.get_rank(engine.optimizer.dp_process_group)
        with on_all_ranks_or_none():
            states[rank] = _as_stock(engine, SavedShards(states[rank], paths[rank]))
    return states


def load_universal_at_stage3(stock: Any, optimizer: Any, folder: str) -> None:
    """DeepSpeed hands all sub-groups one step count. Ours is a number, and torch's AdamW needs a tensor each."""
    stock(optimizer, folder)
    if (Path(folder) / files.MANIFEST).exists() and isinstance(optimizer.optimizer, torch.optim.Adam):
        for state in optimizer.optimizer.state.values():
            state["step"] = torch.as_tensor(state["step"], dtype=torch.float32).clone()


def live_state(engine: Any) -> StockState:
    groups = getattr(engine.optimizer, "real_dp_process_group", None) or [engine.optimizer.dp_process_group]
    ranks = [comm.get_rank(group) for group in groups]
    return StockState(engine.optimizer.state_dict(), engine._get_zero_param_shapes(), ranks, "This engine")


def _as_stock(engine: Any, source: SavedShards) -> dict[str, Any]:
    """The engine's own state_dict, with our values in it."""
    live, algorithm = live_state(engine), algorithms.of_saved(source.groups[0])
    assert algorithm
    if any(algorithms.of_saved(group) is not algorithm for group in live.groups):
        raise CheckpointError(
            f"{source.origin} holds {algorithm.name}'s state, which this engine's optimizer cannot use."
        )
    masters = (
        engine.optimizer.fp32_partitioned_groups_flat
        if live.stage3
        else [group["params"][0] for group in engine.optimizer.optimizer.param_groups]
    )
    weights, moments = [], {}
    for index, (master, group) in enumerate(zip(masters, live.group_indices(), strict=True)):
        places = live.places(index)
        source.check(*places[0][:3], places[0].size)
        keys = WEIGHT, *algorithm.moments_for(source.group(places[0].name, group))
        flat = {key: torch.zeros(master.numel(), dtype=torch.float32, device="cpu") for key in keys}
        for name, shape, start, shard_start, size in places:
            source.check(name, shape, start, size)
            saved = source.read(name, start, size)
            for key in keys:
                flat[key][shard_start : shard_start + size] = value_of(saved, key)
        weights.append(flat.pop(WEIGHT))
        moments[index] = {**flat, "step": source.step(places[0].name)}
        live.groups[group].update(saved_state.saved_hyperparameters(source.group(places[0].name, group)))
    loss_scale.resume(engine.optimizer.loss_scaler, source.loss_scale)
    return {**live.state, live.weights_key: weights, live.base_key: {**live.state[live.base_key], "state": moments}}
