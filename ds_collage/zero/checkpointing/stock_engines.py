"""Lets an engine with stock AdamW or SGD load, or overwrite, a checkpoint of ds-collage."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from deepspeed import DeepSpeedEngine, comm

from ds_collage._errors import CheckpointError
from ds_collage._patching import Original, replaced
from ds_collage.checkpoint import checksums, experts, files, metadata, names, saved_ranks, verify
from ds_collage.checkpoint.saved_shards import SavedShards, StockState
from ds_collage.compat import versions
from ds_collage.compat.versions import shape_of
from ds_collage.optim import algorithms, saved_state
from ds_collage.state.ranks import newest_common_save, raise_on_all_ranks
from ds_collage.storage.modes import WEIGHT, value_of
from ds_collage.zero.checkpointing import load, load_plan, save


def _files_to_check(engine: DeepSpeedEngine, folder: Path, model_only: bool) -> Iterator[Path]:
    if files.is_universal(folder):
        numbered = any(map(experts.is_expert, engine.param_names.values()))
        if numbered and any(comm.get_world_size(group) > 1 for group in engine.expert_parallel_group.values()):
            raise CheckpointError(f"From {folder}, stock DeepSpeed would give every rank the first experts.")
        yield from verify.saved_files(folder)[comm.get_rank() :: comm.get_world_size()]
        return
    model_rank, rank = versions.checkpoint_model_rank(engine), comm.get_rank(engine.seq_data_parallel_group)
    stage3 = engine.zero_optimization_stage() == 3
    own = [saved_ranks.model_file(folder, model_rank, rank, stage3)]
    if stage3 or not model_only:
        own.append(names.shard_file(folder, model_rank, rank))
    yield from filter(Path.exists, [*own, *(path for path, _ in load_plan.expert_and_layer_files(engine, folder))])


@contextmanager
def _without_stage3_layout(engine: DeepSpeedEngine, folder: Path) -> Iterator[None]:
    """Hides what `reshard` adds for stage 3 of older DeepSpeed versions, since newer ones refuse to see it."""
    model_file, torch_load = str(names.model_file(folder, 0)), torch.load

    def load_file(*args: Any, **kwargs: Any) -> Any:
        content = torch_load(*args, **kwargs)
        if isinstance(content, dict) and names.GROUP_OF_KEY in content:
            content.pop("optimizer_state_dict", None)
        return content

    with replaced(engine, _get_all_ckpt_names=lambda *_: [model_file]), replaced(torch, load=load_file):
        yield


def load_checkpoint(original: Original, engine: DeepSpeedEngine, *args: Any, **kwargs: Any) -> Any:
    call = load.arguments("load_checkpoint", engine, *args, **kwargs)
    if not (folder := newest_common_save(Path(call["load_dir"]), call["tag"], engine.load_universal_checkpoint())):
        return original(engine, **call)
    with raise_on_all_ranks():
        if (folder / checksums.FOLDER).is_dir():
            for path in _files_to_check(engine, folder, call["load_module_only"]):
                checksums.check(folder, path)
    is_universal = engine.load_universal_checkpoint() and files.is_universal(folder)
    with _without_stage3_layout(engine, folder) if is_universal and versions.ONE_UNIVERSAL_LAYOUT else nullcontext():
        return original(engine, **{**call, "load_dir": str(folder.parent), "tag": folder.name})


def save_checkpoint(original: Original, engine: DeepSpeedEngine, *args: Any, **kwargs: Any) -> Any:
    call = load.arguments("save_checkpoint", engine, *args, **kwargs)
    checksums.remove(Path(call["save_dir"], save.tag_or_default(engine, call["tag"])))
    return original(engine, **call)


def load_state_dict(original: Original, optimizer: Any, state_dict_list: Any = None, *args: Any, **kwargs: Any) -> None:
    """Loads ds-collage's state into one of DeepSpeed's own ZeRO optimizers."""
    if not kwargs.get("checkpoint_folder"):
        rank, state_dict_list = comm.get_rank(optimizer.dp_process_group), list(state_dict_list)
        with raise_on_all_ranks():
            state_dict_list[rank] = _as_stock(optimizer, SavedShards(state_dict_list[rank], "The checkpoint"))
    original(optimizer, state_dict_list, *args, **kwargs)
    # A resharded checkpoint counts steps in a number, which stage 3 hands to all sub-groups. torch wants a tensor each.
    if kwargs.get("checkpoint_folder") and isinstance(optimizer.optimizer, torch.optim.Adam):
        for state in optimizer.optimizer.state.values():
            if "step" in state:
                state["step"] = torch.as_tensor(state["step"], dtype=torch.float32).clone()


def live_state(optimizer: Any) -> StockState:
    groups = getattr(optimizer, "real_dp_process_group", None) or [optimizer.dp_process_group]
    lists = next(filter(None, map(vars(optimizer).get, ("round_robin_bit16_groups", "bf16_groups", "fp16_groups"))))
    shapes = [{optimizer.param_names[param]: shape_of(param) for param in params} for params in lists]
    return StockState(optimizer.state_dict(), shapes, [comm.get_rank(group) for group in groups], "This engine")


def _as_stock(optimizer: Any, source: SavedShards) -> dict[str, Any]:
    """Returns the optimizer's own state_dict, filled with the checkpoint's values."""
    live, algorithm = live_state(optimizer), algorithms.of_saved(source.groups[0])
    assert algorithm
    if any(algorithms.of_saved(group) is algorithms.MUON for group in source.groups):
        raise CheckpointError(
            f"{source.origin} holds CollageMuon's state, which stock DeepSpeed cannot take over. Load it with "
            "CollageMuon, or start from the weights of `ds-collage export`."
        )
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
    metadata.restore_loss_scale(optimizer.loss_scaler, source.loss_scale)
    return {**live.state, live.weights_key: weights, live.base_key: {**live.state[live.base_key], "state": moments}}
