"""Teaches DeepSpeed the optimizer types. It has no registry, so we wrap a few methods. Other engines pass through."""

import contextlib
import importlib
import inspect
import os
from pathlib import Path
from typing import Any

import deepspeed
from deepspeed.runtime.engine import DeepSpeedEngine
from deepspeed.runtime.pipe.engine import PipelineEngine
from deepspeed.runtime.zero.stage3 import DeepSpeedZeroOptimizer_Stage3 as Stage3

from ds_collage.optim.base import CollageOptimizer
from ds_collage.zero import (
    config,
    config_file,
    construction,
    groups,
    loading,
    loss_scale,
    low_bits,
    measuring,
    outside_writes,
    saving,
    to_stock,
)
from ds_collage.zero.patching import Wrapper, wrap
from ds_collage.zero.shards import Sharded


def _read_if_ours(source: Any) -> dict[str, Any] | None:
    path = Path(source)
    try:
        return config_file.read(path)
    except ValueError:
        with open(path, "rb") as file:
            if b"collage" in file.read(config_file.MAX_BYTES).replace(b"\0", b"").lower():
                raise
    return None


def _initialize(stock: Any, *args: Any, **kwargs: Any) -> Any:
    call = inspect.signature(stock).bind(*args, **kwargs).arguments
    key = "config_params" if call.get("config") is None and call.get("config_params") is not None else "config"
    from_args = call.get(key) is None
    source = getattr(call.get("args"), "deepspeed_config", None) if from_args else call[key]
    settings = _read_if_ours(source) if isinstance(source, str | os.PathLike) and os.path.isfile(source) else source
    if not isinstance(settings, dict) or not construction.asks_for_collage(call.get("optimizer"), settings):
        return stock(*args, **kwargs)
    config.check_keys(settings)
    config.check_no_auto(settings)
    settings = config.with_numbers_parsed(settings)
    config.check_supported(settings)
    if not from_args:
        return stock(**{**call, key: settings})
    call["args"].deepspeed_config = settings
    try:
        return stock(**call)
    finally:
        call["args"].deepspeed_config = source


def _only_if_asked_for(wrapper: Wrapper) -> Wrapper:
    def choose(stock: Any, engine: Any, *args: Any, **kwargs: Any) -> Any:
        ours = construction.asks_for_collage(engine.client_optimizer, engine._config._param_dict)
        return wrapper(stock, engine, *args, **kwargs) if ours else stock(engine, *args, **kwargs)

    return choose


def _only_if_running(wrapper: Wrapper) -> Wrapper:
    def choose(stock: Any, engine: Any, *args: Any, **kwargs: Any) -> Any:
        ours = isinstance(engine.optimizer, Sharded)
        return wrapper(stock, engine, *args, **kwargs) if ours else stock(engine, *args, **kwargs)

    return choose


def _reduce_tied_grads(stock: Any, engine: Any) -> None:
    """With fp32 accumulation ZeRO moves each gradient to grad_accum, where the pipeline does not look."""
    stock(engine)
    for weight, group in engine.module.get_tied_weights_and_groups():
        if weight.grad is None and getattr(weight, "grad_accum", None) is not None:
            deepspeed.comm.all_reduce(weight.grad_accum, group=group)


def _keep_ours_under_offload(stock: Any, optimizer: Any) -> Any:
    """Accelerate would swap it for DeepSpeedCPUAdam."""
    return optimizer if isinstance(optimizer, CollageOptimizer) else stock(optimizer)


def register() -> None:
    wrap(deepspeed, "initialize", _initialize)
    wrap(DeepSpeedEngine, "_is_supported_optimizer", construction.is_supported_optimizer)
    wrap(DeepSpeedEngine, "_cast_module_mixed_precision", _only_if_asked_for(low_bits.cast_module))
    wrap(DeepSpeedEngine, "_configure_optimizer", construction.configure_optimizer)
    wrap(DeepSpeedEngine, "_scheduler_from_config", _only_if_running(groups.scheduler_from_config))
    wrap(DeepSpeedEngine, "_take_model_step", _only_if_running(measuring.take_model_step))
    wrap(DeepSpeedEngine, "backward", _only_if_running(loss_scale.scale_at_stage0))
    wrap(DeepSpeedEngine, "scale", _only_if_running(loss_scale.scale_at_stage0))
    wrap(DeepSpeedEngine, "save_checkpoint", _only_if_running(saving.save_checkpoint))
    wrap(DeepSpeedEngine, "load_checkpoint", _only_if_running(loading.load_checkpoint))
    wrap(DeepSpeedEngine, "_get_all_zero_checkpoint_state_dicts", to_stock.convert_state_dicts)
    wrap(Stage3, "load_hp_checkpoint_state_from_checkpoint_dir_stage3", to_stock.load_universal_at_stage3)
    wrap(PipelineEngine, "_exec_reduce_tied_grads", _only_if_running(_reduce_tied_grads))
    _refresh_instruction_map()
    outside_writes.register()
    with contextlib.suppress(ImportError):
        accelerator = importlib.import_module("accelerate.accelerator")
        wrap(accelerator, "map_pytorch_optim_to_deepspeed", _keep_ours_under_offload)


def _refresh_instruction_map() -> None:
    """The pipeline runs the functions in this table, not its methods."""
    table = PipelineEngine._INSTRUCTION_MAP
    for instruction, function in table.items():
        if function.__name__ == "_exec_reduce_tied_grads":
            table[instruction] = PipelineEngine._exec_reduce_tied_grads
