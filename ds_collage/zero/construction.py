"""Builds the optimizer of an engine that asks for CollageAdamW or CollageSGD."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from deepspeed.moe.utils import configure_moe_param_groups
from deepspeed.runtime import engine as engine_module
from deepspeed.runtime.zero import stage3 as stage3_module

from ds_collage.optim import hyperparameters, kernels
from ds_collage.optim.adamw import CollageAdamW
from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.sgd import CollageSGD
from ds_collage.zero import config, groups, internals, low_bits, outside_writes, process_group, replicas
from ds_collage.zero.patching import replaced
from ds_collage.zero.roster import Roster
from ds_collage.zero.shards import Sharded
from ds_collage.zero.stage0 import CollageReplicatedOptimizer
from ds_collage.zero.stage3 import CollageZeroOptimizerStage3
from ds_collage.zero.stage12 import CollageZeroOptimizer

_CLASSES = {kind._algorithm: kind for kind in (CollageAdamW, CollageSGD)}


def asks_for_collage(client_optimizer: Any, settings: Mapping[str, Any]) -> bool:
    """As far as is known before a client's factory has been called."""
    if client_optimizer is None:
        return config.names_collage(settings)
    maker = getattr(client_optimizer, "func", client_optimizer)  # of a functools.partial
    return isinstance(client_optimizer, CollageOptimizer) or any(maker is kind for kind in _CLASSES.values())


def is_supported_optimizer(stock: Any, engine: Any, name: str) -> bool:
    if config.algorithm_of(name) or stock(engine, name):
        return True
    if meant := config.probably_meant(name):
        raise ValueError(f"Unknown optimizer type {name!r}. Did you mean {meant!r}?")
    return False


def configure_optimizer(stock: Any, engine: Any, client_optimizer: Any, model_parameters: Any) -> None:
    optimizer = client_optimizer
    if client_optimizer is None and (algorithm := config.algorithm_of(engine.optimizer_name())):
        params = configure_moe_param_groups(model_parameters) if engine.has_moe_layers else model_parameters
        optimizer = _CLASSES[algorithm](
            params, **config.optimizer_arguments(algorithm, engine.optimizer_params() or {})
        )
    elif callable(client_optimizer) and not isinstance(client_optimizer, torch.optim.Optimizer):
        optimizer = client_optimizer(model_parameters)
        client_optimizer = lambda _: optimizer  # noqa: E731 - a factory must not run twice
    if isinstance(optimizer, CollageOptimizer):
        _adopt(stock, engine, optimizer, model_parameters)
    else:
        _check_not_wrapped(optimizer)
        stock(engine, client_optimizer, model_parameters)


def _check_not_wrapped(optimizer: Any) -> None:
    if isinstance(getattr(optimizer, "optimizer", None), CollageOptimizer):
        name = type(optimizer.optimizer).__name__
        raise TypeError(
            f"{name} is wrapped in a {type(optimizer).__name__}, for which DeepSpeed would keep fp32 master "
            f"weights. Give deepspeed.initialize the {name} itself."
        )


def _adopt(stock: Any, engine: Any, optimizer: CollageOptimizer, model_parameters: Any) -> None:
    internals.check()
    config.check_supported(engine._config._param_dict)
    name = type(optimizer).__name__
    if not engine.bfloat16_enabled() and not engine.fp16_enabled():
        raise ValueError(
            f'{name} trains 16-bit models: add "bf16": {{"enabled": true}} to the config, or the same for "fp16" '
            "(with the Hugging Face Trainer, also pass bf16=True or fp16=True)."
        )
    for group in optimizer.param_groups if engine.fp16_enabled() else ():
        hyperparameters.check_fp16(optimizer._algorithm, group)
    if any(optimizer.state.values()):
        raise ValueError(
            f"This {name} has state already, which DeepSpeed would drop. Give deepspeed.initialize a new "
            "optimizer, and resume with engine.load_checkpoint."
        )
    sums_before_reducing = engine.zero_optimization_stage() == 1 and engine.get_data_types()[1] == torch.float32
    if sums_before_reducing and engine._config.communication_data_type is None:
        engine.communication_data_type = torch.float32  # the default, 16 bits, would round the fp32 sum
    given = {param for group in optimizer.param_groups for param in group["params"]}
    wrapper_kind = engine_module.ZERO_OPTIMIZATION if engine.zero_optimization() else engine_module.DDP_BFLOAT16
    with (
        replaced(engine_module, DeepSpeedZeroOptimizer=CollageZeroOptimizer),
        replaced(stage3_module, DeepSpeedZeroOptimizer_Stage3=CollageZeroOptimizerStage3),
        replaced(
            engine,
            zero_force_ds_cpu_optimizer=lambda: False,
            _do_optimizer_sanity_check=lambda _: wrapper_kind,
            _configure_fp16_optimizer=functools.partial(_replicated, engine),
        ),
    ):
        stock(engine, groups.without_idle_groups(optimizer), model_parameters)
    engine.basic_optimizer = optimizer

    wrapper = engine.optimizer
    if not isinstance(wrapper, Sharded):
        internals.differs(f"it built a {type(wrapper).__name__}")
    if wrapper.copied_shards():
        internals.differs("it made a copy of the weights")
    wrapper.tensor_rank, _ = replicas.tensor_parallel_place(engine)
    wrapper.claim_parameters()
    wrapper.roster, optimizer._in_engine = Roster([optimizer, wrapper.optimizer], given, engine.param_names), True
    for device in {shard.device for shard in wrapper.shards()}:
        kernels.select(device)  # so that no rank compiles while the others wait for it in a step
    process_group.apply_timeout(engine)
    outside_writes.watch_load_state_dict(engine.module)
    low_bits.move_into_deltas(wrapper, vars(engine).pop("_collage_low_bits", {}))


def _replicated(engine: Any, optimizer: CollageOptimizer, _dtype: torch.dtype) -> CollageReplicatedOptimizer:
    return CollageReplicatedOptimizer(engine, optimizer)
