"""engine.load_checkpoint: every rank checks its files first, and only then does anything change."""

import inspect
from pathlib import Path
from typing import Any

import torch
from deepspeed import comm
from deepspeed.runtime.zero.partition_parameters import GatheredParameters

from ds_collage.checkpoint import files, names
from ds_collage.checkpoint.saved_shards import ANOTHER_MODEL, RESHARD_IT, SavedShards
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.storage.modes import WEIGHT
from ds_collage.zero import replicas
from ds_collage.zero.engine import Engine, Stock
from ds_collage.zero.hooks.patching import replaced
from ds_collage.zero.releases import engines
from ds_collage.zero.saved import state
from ds_collage.zero.saved.agreement import on_all_ranks_or_none
from ds_collage.zero.saved.state import Source
from ds_collage.zero.saved.universal import UniversalSource
from ds_collage.zero.shards import is_trained, shape_of


def load_checkpoint(stock: Stock, engine: Engine, *args: Any, **kwargs: Any) -> Any:
    bound = inspect.signature(stock).bind(engine, *args, **kwargs)
    bound.apply_defaults()
    call = bound.arguments
    directory, tag = Path(call["load_dir"]), call["tag"]
    if tag is None:
        tag = files.latest_tag(directory, engine.load_universal_checkpoint())
    if tag is None:
        return stock(**call)  # which says that there is nothing to load
    folder = files.surviving(directory / str(tag))
    with on_all_ranks_or_none():
        source = _checked_source(engine, folder, call)
    if isinstance(source, UniversalSource):
        for buffer, saved in _saved_buffers(engine, folder):  # before 0.20, DeepSpeed leaves these out
            buffer.copy_(saved)
    # DeepSpeed loads the rest of the model, the scheduler and its counters. The shards are ours to load.
    stage, where = engine.optimizer, {"load_dir": str(folder.parent), "tag": folder.name}
    with (
        replaced(
            engine,
            load_universal_checkpoint=lambda: files.is_universal(folder),
            zero_nvme_offload_optimizer=lambda: False,
            _load_zero_checkpoint=lambda *_, **__: True,
        ),
        engines.with_state_in_the_model_file(engine),
        replaced(stage, **dict.fromkeys(["load_state_dict", "refresh_fp32_params", "update_lp_params"], _nothing)),
        replaced(stage.weights, watched=False, restored=source is not None and call["custom_load_fn"] is None),
    ):
        result = stock(**{**call, **where, "load_optimizer_states": True})
    if isinstance(source, UniversalSource):
        _restore_frozen(engine, source)
    if source is None:
        stage.weights.take_from_model()
    else:
        state.restore(stage, source, _with_moments(call), with_deltas=not call["load_module_only"])
    return result


def _nothing(*_: Any, **__: Any) -> None:
    pass


def _with_moments(call: dict[str, Any]) -> bool:
    return call["load_optimizer_states"] and not call["load_module_only"]


def _checked_source(engine: Engine, folder: Path, call: dict[str, Any]) -> Source | None:
    """Where the shards come from, or None if the model's file is all that this load needs."""
    if not folder.is_dir():
        raise CheckpointError(f"The checkpoint {folder} does not exist. Pass the tag of one that does.")
    universal = files.is_universal(folder)
    model_only = call["load_module_only"] and engine.optimizer.stage < 3 and not universal
    if engine.local_rank <= 0:
        files.check_whole(folder, model_only)
    source: Source
    if universal:
        source = _universal_source(engine, folder, call["load_module_strict"])
    else:
        path = _model_file(engine, folder)
        model = files.load(path, trusted=True)
        if call["custom_load_fn"] is None:
            _check_module(engine, model.get("module"), path, call["load_module_strict"])
        if model_only:
            return None
        source = _native_source(engine, folder, model, path)
        _check_nothing_left_over(source, {engine.param_names[param] for param in engine.optimizer.weights.places})
    state.check_fits(engine.optimizer, source, _with_moments(call))
    return source


def _model_file(engine: Engine, folder: Path) -> Path:
    stage3_rank = comm.get_rank(vars(engine.optimizer)["dp_process_group"]) if engine.optimizer.stage == 3 else None
    path = names.model_file(folder, engines.model_rank_in_file_names(engine), stage3_rank)
    if not path.exists() and (others := sorted(folder.glob("*mp_rank_*_model_states.pt"))):
        model = files.load(others[0], trusted=True)
        _check_ranks(engine, folder, model)
        if others[0].name.startswith("zero_pp") != path.name.startswith("zero_pp"):
            raise CheckpointError(f"{folder} was saved at another ZeRO stage. {RESHARD_IT}")
    return path


def _check_ranks(engine: Engine, folder: Path, model: dict[str, Any]) -> None:
    saved, here = (model["dp_world_size"], model["mp_world_size"]), (engine.seq_dp_world_size, engine.mp_world_size)
    if saved != here:
        raise CheckpointError(
            f"{folder} was saved at a world size of {saved[0] * saved[1]} ({saved[0]} data-parallel × {saved[1]} "
            f"model-parallel), and this job has {here[0] * here[1]} ({here[0]} × {here[1]}). {RESHARD_IT}"
        )


def _check_module(engine: Engine, saved: Any, path: Path, strict: bool) -> None:
    if saved is None:  # a pipeline keeps a file for each layer
        return
    own = engine.module.state_dict(keep_vars=True)
    for name in own.keys() & saved.keys():
        partitioned = hasattr(own[name], "ds_id") or engine.mp_world_size > 1
        if torch.is_tensor(own[name]) and not partitioned and own[name].shape != saved[name].shape:
            raise CheckpointError(
                f"{path} has {name} in shape {tuple(saved[name].shape)}, and this model in {tuple(own[name].shape)}. "
                f"{ANOTHER_MODEL}"
            )
    if strict and not engine.has_moe_layers and (odd := sorted(own.keys() ^ saved.keys())):
        raise CheckpointError(f"{path} and this model differ: only one of them has {odd[0]}. {ANOTHER_MODEL}")


def _check_nothing_left_over(source: Source, trained: set[str]) -> None:
    if extra := sorted(source.names() - trained):
        raise CheckpointError(
            f"{source.origin} has state for {extra[0]}, which this job does not train. {ANOTHER_MODEL}"
        )


def _native_source(engine: Engine, folder: Path, model: dict[str, Any], model_path: Path) -> SavedShards:
    model_rank = engines.model_rank_in_file_names(engine)
    if model.get("optimizer") is not None:  # saved without ZeRO
        if not engine.has_moe_layers:
            return SavedShards(model["optimizer"], model_path)
        widest = max(engine.expert_parallel_group.values(), key=comm.get_world_size)
        path = names.expert_optimizer_file(folder, model_rank, comm.get_rank(widest))
        return SavedShards(files.load(path, trusted=True)["optimizer"], path)
    _check_ranks(engine, folder, model)
    path = names.shard_file(folder, model_rank, comm.get_rank(engine.seq_data_parallel_group))
    saved = files.load(path, trusted=True)["optimizer_state_dict"]
    return SavedShards(saved, path, model.get("param_shapes"), state.ranks_in(engine.optimizer))


def _saved_frozen(engine: Engine, source: UniversalSource) -> list[tuple[str, Any]]:
    params, saved_names = engine.module.parameters(), source.names()
    frozen = [param for param in params if not is_trained(param) and shape_of(param).numel()]
    return [(name, param) for param in frozen if (name := engine.param_names[param]) in saved_names]


def _saved_buffers(engine: Engine, folder: Path) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """Each buffer of the model that a universal checkpoint has, with its saved value."""
    prefix = "zero_pp_rank_0_" if engine.optimizer.stage == 3 else ""
    if not (model_files := sorted(folder.glob(f"{prefix}mp_rank_*_model_states.pt"))):
        raise CheckpointError(f"{folder} has no model_states.pt file for this ZeRO stage. {RESHARD_IT}")
    saved = files.load(model_files[0], trusted=True).get("module") or {}
    buffers = {name: buffer for name, buffer in engine.module.named_buffers() if name in saved}
    if odd := [name for name, buffer in buffers.items() if buffer.shape != saved[name].shape]:
        raise CheckpointError(f"{model_files[0]} has {odd[0]} in another shape than this model. {ANOTHER_MODEL}")
    return [(buffer.detach(), saved[name]) for name, buffer in buffers.items()]


def _universal_source(engine: Engine, folder: Path, strict: bool) -> UniversalSource:
    source = UniversalSource(folder, *replicas.tensor_parallel_place(engine))
    _saved_buffers(engine, folder)
    if strict and not engine.pipeline_parallelism:
        _check_nothing_left_over(source, set(engine.param_names.values()))
    for name, param in _saved_frozen(engine, source):
        source.check(name, shape_of(param), 0, 0, param)
    return source


@torch.no_grad()
def _restore_frozen(engine: Engine, source: UniversalSource) -> None:
    """DeepSpeed's universal load leaves these out."""
    for name, param in _saved_frozen(engine, source):
        value = source.read(name, 0, shape_of(param).numel(), param)[WEIGHT].view(shape_of(param))
        with GatheredParameters([param], modifier_rank=0):
            param.data.copy_(value)
