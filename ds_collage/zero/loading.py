"""engine.load_checkpoint: every rank checks its files first, and only then does anything change."""

import inspect
from pathlib import Path
from typing import Any

import torch
from deepspeed import comm
from deepspeed.runtime.utils import is_optimized_parameter
from deepspeed.runtime.zero.partition_parameters import GatheredParameters
from deepspeed.utils import groups

from ds_collage.optim.modes import WEIGHT
from ds_collage.optim.saved_state import CheckpointError
from ds_collage.zero import files, replicas
from ds_collage.zero.agreement import on_all_ranks_or_none
from ds_collage.zero.patching import replaced
from ds_collage.zero.saved_shards import ANOTHER_MODEL, RESHARD_IT, SavedShards
from ds_collage.zero.shards import shape_of
from ds_collage.zero.state import Source
from ds_collage.zero.universal import UniversalSource


def load_checkpoint(stock: Any, engine: Any, *args: Any, **kwargs: Any) -> Any:
    bound = inspect.signature(stock).bind(engine, *args, **kwargs)
    bound.apply_defaults()
    call = bound.arguments
    directory, tag = Path(call["load_dir"]), call["tag"]
    if tag is None:
        tag = files.latest_tag(directory, engine.load_universal_checkpoint())
    if tag is None:
        return stock(**call)  # which says that there is nothing to load
    folder = files.surviving(directory / str(tag))
    # DeepSpeed loads the model, the scheduler and its counters. The shards are ours to load.
    with (
        replaced(
            engine,
            load_universal_checkpoint=lambda: files.is_universal(folder),
            zero_nvme_offload_optimizer=lambda: False,
            _load_zero_checkpoint=lambda *_, **__: True,
        ),
        replaced(engine.optimizer, load_state_dict=lambda *_, **__: None, watches_writes=False),
    ):
        with on_all_ranks_or_none():
            source = _checked_source(engine, folder, call)
        result = stock(**{**call, "load_dir": str(folder.parent), "tag": folder.name})
    if isinstance(source, UniversalSource):
        _restore_frozen(engine, source)
    if source is not None:
        engine.optimizer.restore(source, _with_moments(call))
    if call["load_module_only"] and source is not None:  # without one, DeepSpeed has called refresh_fp32_params
        engine.optimizer.drop_weight_deltas()
    return result


def _with_moments(call: dict[str, Any]) -> bool:
    return call["load_optimizer_states"] and not call["load_module_only"]


def _checked_source(engine: Any, folder: Path, call: dict[str, Any]) -> Source | None:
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
        _check_nothing_left_over(source, {engine.param_names[param] for param in engine.optimizer.places})
    engine.optimizer.check_fits(source, _with_moments(call))
    return source


def _model_file(engine: Any, folder: Path) -> Path:
    path = Path(engine._get_ckpt_name(str(folder.parent), folder.name))
    if not path.exists() and (others := sorted(folder.glob("*mp_rank_*_model_states.pt"))):
        model = files.load(others[0], trusted=True)
        _check_ranks(engine, folder, model)
        if others[0].name.startswith("zero_pp") != path.name.startswith("zero_pp"):
            raise CheckpointError(f"{folder} was saved at another ZeRO stage. {RESHARD_IT}")
    return path


def _check_ranks(engine: Any, folder: Path, model: dict[str, Any]) -> None:
    saved, here = (model["dp_world_size"], model["mp_world_size"]), (engine.seq_dp_world_size, engine.mp_world_size)
    if saved != here:
        raise CheckpointError(
            f"{folder} was saved at a world size of {saved[0] * saved[1]} ({saved[0]} data-parallel × {saved[1]} "
            f"model-parallel), and this job has {here[0] * here[1]} ({here[0]} × {here[1]}). {RESHARD_IT}"
        )


def _check_module(engine: Any, saved: Any, path: Path, strict: bool) -> None:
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


def _check_nothing_left_over(source: Source, names: set[str]) -> None:
    if extra := sorted(source.names() - names):
        raise CheckpointError(
            f"{source.origin} has state for {extra[0]}, which this job does not train. {ANOTHER_MODEL}"
        )


def _native_source(engine: Any, folder: Path, model: dict[str, Any], model_path: Path) -> SavedShards:
    where = str(folder.parent), folder.name
    if model.get("optimizer") is not None:  # saved without ZeRO
        if not engine.has_moe_layers:
            return SavedShards(model["optimizer"], model_path)
        expert_rank = groups._get_expert_parallel_rank(groups._get_max_expert_size_name())
        path = Path(engine._get_optimizer_ckpt_name(*where, expert_rank))
        return SavedShards(files.load(path, trusted=True)["optimizer"], path)
    _check_ranks(engine, folder, model)
    ranks = engine.checkpoint_mp_rank, comm.get_rank(engine.seq_data_parallel_group)
    bf16, fp16 = (Path(engine._get_rank_zero_ckpt_name(*where, *ranks, bf16_mode=mode)) for mode in (True, False))
    path = fp16 if fp16.exists() and not bf16.exists() else bf16
    state = files.load(path, trusted=True)["optimizer_state_dict"]
    return SavedShards(state, path, model.get("param_shapes"), engine.optimizer.ranks())


def _saved_frozen(engine: Any, source: UniversalSource) -> list[tuple[str, Any]]:
    params, saved_names = engine.module.parameters(), source.names()
    frozen = [param for param in params if not is_optimized_parameter(param) and shape_of(param).numel()]
    return [(name, param) for param in frozen if (name := engine.param_names[param]) in saved_names]


def _universal_source(engine: Any, folder: Path, strict: bool) -> UniversalSource:
    source = UniversalSource(folder, *replicas.tensor_parallel_place(engine))
    if not (model_files := engine._get_all_ckpt_names(str(folder.parent), folder.name)):
        raise CheckpointError(f"{folder} has no model_states.pt file for this ZeRO stage. {RESHARD_IT}")
    files.load(Path(model_files[0]), trusted=True)
    if strict and not engine.pipeline_parallelism:
        _check_nothing_left_over(source, set(engine.param_names.values()))
    for name, param in _saved_frozen(engine, source):
        source.check(name, shape_of(param), 0, 0, param)
    return source


@torch.no_grad()
def _restore_frozen(engine: Any, source: UniversalSource) -> None:
    """DeepSpeed's universal load leaves these out."""
    for name, param in _saved_frozen(engine, source):
        value = source.read(name, 0, shape_of(param).numel(), param)[WEIGHT].view(shape_of(param))
        with GatheredParameters([param], modifier_rank=0):
            param.data.copy_(value)
