"""Builds the optimizer of an engine that asks for ds-collage."""

import os
from datetime import timedelta
from typing import Any

import torch
from deepspeed import DeepSpeedEngine
from deepspeed.constants import default_pg_timeout
from deepspeed.moe.utils import configure_moe_param_groups
from deepspeed.runtime import engine as engine_module
from deepspeed.runtime.zero import stage3 as stage3_module
from torch.distributed import ProcessGroup, distributed_c10d

from ds_collage._patching import Original, replaced
from ds_collage.compat import requirements, versions
from ds_collage.compat.versions import config_of, is_trained
from ds_collage.config import conversion, rules
from ds_collage.config.request import Request, as_given
from ds_collage.optim import convert, hyperparameters, kernels, quantized
from ds_collage.optim.algorithms import MUON
from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.muon import CollageMuon
from ds_collage.optim.updater import Updater
from ds_collage.zero.optimizer import param_groups
from ds_collage.zero.optimizer.base import CollageMixin
from ds_collage.zero.optimizer.param_groups import ParamGroupGuard
from ds_collage.zero.optimizer.stage0 import CollageReplicatedOptimizer
from ds_collage.zero.optimizer.stage3 import CollageZeroOptimizerStage3
from ds_collage.zero.optimizer.stage12 import CollageZeroOptimizer
from ds_collage.zero.setup import low_bits, muon, startup_log
from ds_collage.zero.weights import hooks

_DEFAULT_TIMEOUTS = timedelta(minutes=10), timedelta(minutes=30)  # NCCL's and DeepSpeed's; gloo's and the Trainer's


def checked_config(settings: dict[str, Any]) -> dict[str, Any]:
    """Checks the config, and returns it as DeepSpeed should get it."""
    rules.check_keys(settings, versions.known_config_keys())
    rules.check_no_auto(settings)
    settings = rules.with_numbers_parsed(settings)
    rules.check_supported(settings)
    return settings


def configure_optimizer(
    original: Original, engine: DeepSpeedEngine, optimizer: Any, model_parameters: Any, request: Request
) -> None:
    """Gives the engine its optimizer, from the config or from the client's `optimizer` if there is one."""
    _check_config(engine)
    stock_moment_bytes = quantized.moment_bytes(optimizer)
    stock_name = convert.full_name(optimizer) if stock_moment_bytes else None
    is_scripts_own = isinstance(optimizer, CollageOptimizer)
    if optimizer is None:
        optimizer = _from_config(engine, model_parameters, request)
    elif not is_scripts_own:
        named = rules.algorithm_of(engine.optimizer_name())
        if not named and type(optimizer).__name__ == "MuonWithAuxAdam":
            muon.check_step_length(engine)
        optimizer = convert.in_place(optimizer, named or convert.algorithm_for(optimizer), request)
    else:
        convert.warn_of_other_settings(optimizer, as_given(config_of(engine)))
    updater = Updater(optimizer)
    updater.meter.follows_trainer = not is_scripts_own and "metrics_interval" not in request
    if engine.fp16_enabled():
        for group in optimizer.param_groups:
            hyperparameters.check_fp16(updater.algorithm(group), group)
    if isinstance(optimizer, CollageMuon):
        muon.check_engine(engine)
        muon.forget_flags(engine)
        muon.warn_of_surprises(engine, optimizer)
    convert.check_no_state(optimizer)
    _check_plain_tensors(engine)
    rules.warn_of_long_sum(engine.gradient_accumulation_steps(), [engine.get_data_types()[1]], has_engine=True)
    sums_before_reducing = engine.zero_optimization_stage() == 1 and engine.get_data_types()[1] == torch.float32
    if sums_before_reducing and config_of(engine).get("communication_data_type") is None:
        engine.communication_data_type = torch.float32  # the default, 16 bits, would round the fp32 sum

    given = {param for group in optimizer.param_groups for param in group["params"]}
    wrapper = _build_zero_optimizer(original, engine, param_groups.without_idle_groups(optimizer), model_parameters)
    engine.optimizer, engine.basic_optimizer = wrapper, optimizer
    updater.lock_param_groups()
    wrapper.attach_to_engine(engine, ParamGroupGuard([optimizer, wrapper.optimizer], given, engine.param_names))
    for device in {shard.weight.device for shard in wrapper.shards}:
        kernels.select(device)  # so that no rank compiles while the others wait for it in a step
    _apply_timeout(engine)
    hooks.watch_load_state_dict(engine.module)
    low_bits.move_into_deltas(engine)
    startup_log.show(engine, stock_name, stock_moment_bytes)


def _check_config(engine: DeepSpeedEngine) -> None:
    rules.check_supported(config_of(engine))
    if not engine.bfloat16_enabled() and not engine.fp16_enabled():
        raise ValueError(
            'ds-collage trains 16-bit models, and this one would stay in fp32: add "bf16": {"enabled": true} to the '
            'config, or the same for "fp16" (with the Hugging Face Trainer, also pass bf16=True or fp16=True).'
        )


def _check_plain_tensors(engine: DeepSpeedEngine) -> None:
    """Refuses to train a tensor subclass that wraps another tensor, since the kernels would miss the inner one."""
    for name, param in engine.module.named_parameters():
        if is_trained(param) and hasattr(param, "__tensor_flatten__"):
            raise ValueError(
                f"ds-collage cannot train {name}, which is a {type(param).__name__} and not a plain tensor. "
                "Remove quantization.torchao from the config, or freeze the parameter."
            )


def _build_zero_optimizer(
    original: Original, engine: DeepSpeedEngine, optimizer: CollageOptimizer, model_parameters: Any
) -> CollageMixin:
    """Has DeepSpeed build the subclass of its ZeRO optimizer, or at stage 0 builds the wrapper itself."""
    kind = engine_module.ZERO_OPTIMIZATION if engine.zero_optimization() else None
    if kind:  # DeepSpeed's versions differ on whether a parameter without elements has a place in the shards
        for group in optimizer.param_groups:
            group["params"] = list(filter(is_trained, group["params"]))
    with (
        replaced(engine_module, DeepSpeedZeroOptimizer=CollageZeroOptimizer),
        replaced(stage3_module, DeepSpeedZeroOptimizer_Stage3=CollageZeroOptimizerStage3),
        replaced(engine, zero_force_ds_cpu_optimizer=lambda: False, _do_optimizer_sanity_check=lambda _: kind),
    ):
        original(engine, optimizer, model_parameters)
    wrapper: object = engine.optimizer if kind else CollageReplicatedOptimizer(engine, optimizer)
    if not isinstance(wrapper, CollageMixin):
        requirements.raise_unsupported(f"it built a {type(wrapper).__name__}")
    if wrapper.copied_shards():
        requirements.raise_unsupported("it made a copy of the weights")
    return wrapper


def _apply_timeout(engine: DeepSpeedEngine) -> None:
    """Applies DEEPSPEED_TIMEOUT to the groups that train, where DeepSpeed applies it only to the world's group.

    A job that has chosen a time-out for the world's group itself, as with the Trainer's ddp_timeout, gets that one.
    """
    if "DEEPSPEED_TIMEOUT" not in os.environ:
        return
    world: Any = torch.distributed.group.WORLD
    timeout = world._get_backend(world._device_types[0]).options._timeout
    if timeout in _DEFAULT_TIMEOUTS:
        timeout = default_pg_timeout
    groups = [engine.data_parallel_group, engine.seq_data_parallel_group, getattr(engine, "seq_parallel_group", None)]
    groups += [*engine.expert_parallel_group.values(), *engine.expert_data_parallel_group.values()]
    groups += [shard.process_group for shard in engine.optimizer.shards]
    for kind in ("model", "pipe", "slice"):
        groups.append(getattr(engine.mpu, f"get_{kind}_parallel_group", lambda: None)())
    for group in set(groups):
        if isinstance(group, ProcessGroup):
            distributed_c10d._set_pg_timeout(timeout, group)


def _from_config(engine: DeepSpeedEngine, model_parameters: Any, request: Request) -> CollageOptimizer:
    block = rules.block(config_of(engine), "optimizer")
    algorithm, given = rules.algorithm_of(block["type"]), rules.block(block, "params")
    if algorithm is None:  # the "collage" key, beside a stock optimizer block
        algorithm, given = conversion.from_stock_block(block)
        if algorithm is MUON:
            muon.check_step_length(engine)
            muon.forget_flags(engine)  # DeepSpeed has set them, and some versions do so wrongly under zero.Init
    params = configure_moe_param_groups(model_parameters) if engine.has_moe_layers else model_parameters
    params = muon.groups_by_name(engine, params) if algorithm is MUON else params
    return convert.CLASSES[algorithm](params, **rules.optimizer_arguments(algorithm, given | request))
