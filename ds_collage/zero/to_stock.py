"""Lets an engine with stock AdamW resume from one of our checkpoints. Its own checkpoints pass through."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from deepspeed import comm

from ds_collage.optim import saved_state
from ds_collage.optim.modes import VALUES, WEIGHT, value_of
from ds_collage.optim.saved_state import FORMAT_KEY, CheckpointError
from ds_collage.zero import files
from ds_collage.zero.agreement import on_all_ranks_or_none
from ds_collage.zero.saved_shards import SavedShards, StockState


def convert_state_dicts(stock: Any, engine: Any, paths: list[str]) -> list[Any]:
    states = stock(engine, paths)
    if any(isinstance(state, Mapping) and FORMAT_KEY in state for state in states):
        rank = comm.get_rank(engine.optimizer.dp_process_group)
        with on_all_ranks_or_none():
            states[rank] = _as_stock(engine, SavedShards(states[rank], paths[rank]), rank)
    return states


def load_universal_at_stage3(stock: Any, optimizer: Any, folder: str) -> None:
    """DeepSpeed hands all sub-groups one step count. Ours is a number, and torch's AdamW needs a tensor each."""
    stock(optimizer, folder)
    if (Path(folder) / files.MANIFEST).exists() and isinstance(optimizer.optimizer, torch.optim.Adam):
        for state in optimizer.optimizer.state.values():
            state["step"] = torch.as_tensor(state["step"], dtype=torch.float32).clone()


def _as_stock(engine: Any, source: SavedShards, rank: int) -> dict[str, Any]:
    """The engine's own state_dict, with our values in it."""
    process_groups = getattr(engine.optimizer, "real_dp_process_group", None)
    ranks = [comm.get_rank(group) for group in process_groups] if process_groups else [rank]
    live = StockState(engine.optimizer.state_dict(), engine._get_zero_param_shapes(), ranks, "This engine")
    if any("betas" not in group for group in live.groups):
        raise CheckpointError(f"{source.origin} holds AdamW's state, which this engine's optimizer cannot use.")
    masters = (
        engine.optimizer.fp32_partitioned_groups_flat
        if live.stage3
        else [group["params"][0] for group in engine.optimizer.optimizer.param_groups]
    )
    weights, moments = [], {}
    for index, (master, group) in enumerate(zip(masters, live.group_indices(), strict=True)):
        flat = {key: torch.zeros(master.numel(), dtype=torch.float32, device="cpu") for key in VALUES}
        places = live.places(index)
        for name, shape, start, shard_start, size in places:
            source.check(name, shape, start, size)
            saved = source.read(name, start, size)
            for key in VALUES:
                flat[key][shard_start : shard_start + size] = value_of(saved, key)
        weights.append(flat.pop(WEIGHT))
        moments[index] = {**flat, "step": source.step(places[0].name)}
        live.groups[group].update(saved_state.saved_hyperparameters(source.group(places[0].name, group)))
    return {**live.state, live.weights_key: weights, live.base_key: {**live.state[live.base_key], "state": moments}}
