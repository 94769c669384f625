"""Builds the optimizer of an engine that asks for CollageAdamW or CollageSGD."""

import warnings
from typing import Any

import torch
from deepspeed.runtime import engine as engine_module
from deepspeed.runtime.zero import stage3 as stage3_module

from ds_collage.config import rules
from ds_collage.config.request import Request, as_given
from ds_collage.optim import hyperparameters, kernels
from ds_collage.optim.base import CollageOptimizer
from ds_collage.zero.engine import Engine, Stock, settings_of
from ds_collage.zero.hooks import table
from ds_collage.zero.hooks.patching import replaced
from ds_collage.zero.jobs import process_group
from ds_collage.zero.outside import watching
from ds_collage.zero.outside.roster import Roster
from ds_collage.zero.releases import config_keys, requirements
from ds_collage.zero.stages.stage0 import CollageReplicatedOptimizer
from ds_collage.zero.stages.stage3 import CollageZeroOptimizerStage3
from ds_collage.zero.stages.stage12 import CollageZeroOptimizer
from ds_collage.zero.start import adoption, groups, low_bits, notice
from ds_collage.zero.wrapper import Wrapper


def checked(settings: dict[str, Any]) -> dict[str, Any]:
    """The config as DeepSpeed should get it."""
    rules.check_keys(settings, config_keys.known())
    rules.check_no_auto(settings)
    settings = rules.with_numbers_parsed(settings)
    rules.check_supported(settings)
    return settings


def build(stock: Stock, engine: Engine, optimizer: Any, model_parameters: Any, request: Request) -> None:
    """`optimizer` is the client's, if there is one."""
    table.install(table.ON_FIRST_USE)
    _check_config(engine)
    if optimizer is None:
        optimizer = adoption.from_config(engine, model_parameters, request)
    elif not isinstance(optimizer, CollageOptimizer):
        optimizer = adoption.in_place(engine, optimizer, request)
    else:
        _warn_of_other_settings(engine, optimizer)
    _check_optimizer(engine, optimizer)
    sums_before_reducing = engine.zero_optimization_stage() == 1 and engine.get_data_types()[1] == torch.float32
    if sums_before_reducing and settings_of(engine).get("communication_data_type") is None:
        engine.communication_data_type = torch.float32  # the default, 16 bits, would round the fp32 sum

    given = {param for group in optimizer.param_groups for param in group["params"]}
    wrapper = _wrapped(stock, engine, groups.without_idle_groups(optimizer), model_parameters)
    engine.optimizer, engine.basic_optimizer, optimizer._in_engine = wrapper, optimizer, True
    wrapper.join(engine, Roster([optimizer, wrapper.optimizer], given, engine.param_names))
    for device in {shard.weight.device for shard in wrapper.shards}:
        kernels.select(device)  # so that no rank compiles while the others wait for it in a step
    process_group.apply_timeout(engine)
    watching.watch_load_state_dict(engine.module)
    low_bits.move_into_deltas(engine)
    notice.show(engine)


def _check_config(engine: Engine) -> None:
    rules.check_supported(settings_of(engine))
    if not engine.bfloat16_enabled() and not engine.fp16_enabled():
        raise ValueError(
            'ds-collage trains 16-bit models, and this one would stay in fp32: add "bf16": {"enabled": true} to the '
            'config, or the same for "fp16" (with the Hugging Face Trainer, also pass bf16=True or fp16=True).'
        )


def _warn_of_other_settings(engine: Engine, optimizer: CollageOptimizer) -> None:
    """An optimizer of ours that the script has made keeps its own settings."""
    for key, asked in (as_given(settings_of(engine)) or {}).items():
        own = {group[key] for group in optimizer.param_groups if key in group} or {optimizer._meter.interval}
        if {str(value) for value in own} != {str(asked).strip().lower()}:
            warnings.warn(
                f"The config or DS_COLLAGE asks for {key} {asked!r}, but the script's own {type(optimizer).__name__} "
                f"has {' and '.join(map(repr, sorted(own)))}, and that is what runs. Set {key} in the script.",
                stacklevel=1,
            )


def _check_optimizer(engine: Engine, optimizer: CollageOptimizer) -> None:
    name = type(optimizer).__name__
    for group in optimizer.param_groups if engine.fp16_enabled() else ():
        hyperparameters.check_fp16(optimizer._algorithm, group)
    if any(optimizer.state.values()):
        raise ValueError(
            f"This {name} has state already, which DeepSpeed would drop. Give deepspeed.initialize a new "
            "optimizer, and resume with engine.load_checkpoint."
        )


def _wrapped(stock: Stock, engine: Engine, optimizer: CollageOptimizer, model_parameters: Any) -> Wrapper:
    """DeepSpeed builds our subclass of its ZeRO optimizer, or without ZeRO nothing."""
    kind = engine_module.ZERO_OPTIMIZATION if engine.zero_optimization() else None
    for group in optimizer.param_groups if kind else ():
        groups.drop_untrained(group)
    with (
        replaced(engine_module, DeepSpeedZeroOptimizer=CollageZeroOptimizer),
        replaced(stage3_module, DeepSpeedZeroOptimizer_Stage3=CollageZeroOptimizerStage3),
        replaced(engine, zero_force_ds_cpu_optimizer=lambda: False, _do_optimizer_sanity_check=lambda _: kind),
    ):
        stock(engine, optimizer, model_parameters)
    wrapper: object = engine.optimizer if kind else CollageReplicatedOptimizer(engine, optimizer)
    if not isinstance(wrapper, Wrapper):
        requirements.differs(f"it built a {type(wrapper).__name__}")
    if wrapper.copied_shards():
        requirements.differs("it made a copy of the weights")
    return wrapper
