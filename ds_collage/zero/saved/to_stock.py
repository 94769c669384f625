"""Lets an engine with stock AdamW or SGD resume from one of our checkpoints."""

from typing import Any

import torch
from deepspeed import comm

from ds_collage.checkpoint import loss_scale
from ds_collage.checkpoint.saved_shards import SavedShards, StockState
from ds_collage.optim import algorithms, saved_state
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.storage.modes import WEIGHT, value_of
from ds_collage.zero.engine import Stock
from ds_collage.zero.saved.agreement import on_all_ranks_or_none
from ds_collage.zero.shards import shape_of


def load_state_dict(stock: Stock, optimizer: Any, state_dict_list: Any = None, *args: Any, **kwargs: Any) -> None:
    """`optimizer` is one of DeepSpeed's own."""
    if not kwargs.get("checkpoint_folder"):
        rank, state_dict_list = comm.get_rank(optimizer.dp_process_group), list(state_dict_list)
        with on_all_ranks_or_none():
            state_dict_list[rank] = _as_stock(optimizer, SavedShards(state_dict_list[rank], "The checkpoint"))
    stock(optimizer, state_dict_list, *args, **kwargs)
    # A resharded checkpoint counts steps in a number, which stage 3 hands to all sub-groups. torch wants a tensor each.
    for state in optimizer.optimizer.state.values() if isinstance(optimizer.optimizer, torch.optim.Adam) else ():
        if "step" in state and kwargs.get("checkpoint_folder"):
            state["step"] = torch.as_tensor(state["step"], dtype=torch.float32).clone()


def live_state(optimizer: Any) -> StockState:
    groups = getattr(optimizer, "real_dp_process_group", None) or [optimizer.dp_process_group]
    lists = next(filter(None, map(vars(optimizer).get, ("round_robin_bit16_groups", "bf16_groups", "fp16_groups"))))
    shapes = [{optimizer.param_names[param]: shape_of(param) for param in params} for params in lists]
    return StockState(optimizer.state_dict(), shapes, [comm.get_rank(group) for group in groups], "This engine")


def _as_stock(optimizer: Any, source: SavedShards) -> dict[str, Any]:
    """The optimizer's own state_dict, with our values in it."""
    live, algorithm = live_state(optimizer), algorithms.of_saved(source.groups[0])
    assert algorithm
    if any(algorithms.of_saved(group) is not algorithm for group in live.groups):
        raise CheckpointError(
            f"{source.origin} holds {algorithm.name}'s state, which this engine's optimizer cannot use."
        )
    masters = (
        optimizer.fp32_partitioned_groups_flat
        if live.stage3
        else [group["params"][0] for group in optimizer.optimizer.param_groups]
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
    loss_scale.resume(optimizer.loss_scaler, source.loss_scale)
    return {**live.state, live.weights_key: weights, live.base_key: {**live.state[live.base_key], "state": moments}}
