"""Everything that we patch, each declared once. DeepSpeed has no registry of optimizers, so we wrap a few methods.

A wrapper is imported when it is first needed, after the release has been checked. Other calls pass straight through.
"""

import functools
import pkgutil
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from ds_collage.zero.hooks import asking
from ds_collage.zero.hooks.patching import wrap
from ds_collage.zero.releases import requirements
from ds_collage.zero.releases.requirements import ENGINE, INIT, STAGE3, STAGE12

_GATHERED = "deepspeed.runtime.zero.partition_parameters:GatheredParameters"
_PIPELINE = "deepspeed.runtime.pipe.engine:PipelineEngine"
_ACCELERATE = "accelerate.accelerator"
_TO_FP32, _TO_UNIVERSAL = "deepspeed.utils.zero_to_fp32", "deepspeed.checkpoint.ds_to_universal"
_BF16 = "deepspeed.runtime.bf16_optimizer:BF16_Optimizer"


def _always(*_: Any, **__: Any) -> bool:
    return True


class Hook(NamedTuple):
    owner: str
    name: str
    wrapper: str  # in ds_collage.zero. It is called with DeepSpeed's own function and that one's arguments.
    applies: Callable[..., bool] = _always  # of those arguments
    checks_release: bool = True


ON_IMPORT = [
    Hook("deepspeed", "initialize", "hooks.asking:initialize", checks_release=False),
    Hook(ENGINE, "_is_supported_optimizer", "hooks.asking:is_supported_optimizer", checks_release=False),
    Hook(ENGINE, "_configure_optimizer", "hooks.asking:configure_optimizer", checks_release=False),
    Hook(ENGINE, "_configure_distributed_model", "start.low_bits:set_up_module", asking.is_asked_for),
    Hook(ENGINE, "_configure_distributed_model", "hooks.asking:decide", checks_release=False),  # around the former
    Hook(ENGINE, "_cast_module_mixed_precision", "start.low_bits:cast_module", asking.is_asked_for),
    *(
        Hook(stock_optimizer, "load_state_dict", "saved.to_stock:load_state_dict", asking.loads_our_state)
        for stock_optimizer in (STAGE12, STAGE3, _BF16)
    ),
    Hook(ENGINE, "load_checkpoint", "saved.stock_engines:load_checkpoint", asking.stock_loads_ours),
    Hook(ENGINE, "save_checkpoint", "saved.stock_engines:save_checkpoint", asking.stock_overwrites_ours),
]

# Once an engine has asked for us.
ON_FIRST_USE = [
    Hook(ENGINE, "_scheduler_from_config", "start.groups:scheduler_from_config", asking.is_running),
    Hook(ENGINE, "backward", "stages.loss_scale:scale_at_stage0", asking.is_running),
    Hook(ENGINE, "scale", "stages.loss_scale:scale_at_stage0", asking.is_running),
    Hook(ENGINE, "save_checkpoint", "saved.saving:save_checkpoint", asking.is_running),
    Hook(ENGINE, "load_checkpoint", "saved.loading:load_checkpoint", asking.is_running),
    Hook(_GATHERED, "__init__", "outside.watching:init_context"),
    Hook(_GATHERED, "__enter__", "outside.watching:enter_context"),
    Hook(_GATHERED, "__exit__", "outside.watching:exit_context"),
    Hook(_PIPELINE, "train_batch", "releases.engines:train_pipeline", asking.is_running),
    Hook(INIT, "_allgather_params_coalesced", "releases.gathering:wait_for_every_gather"),
]

# If and when something else imports their modules.
ELSEWHERE = [
    Hook(
        _TO_FP32,
        "_get_fp32_state_dict_from_zero_checkpoint",
        "saved.converters:fp32_state_dict",
        asking.is_our_checkpoint,
    ),
    Hook(_TO_UNIVERSAL, "main", "hooks.asking:ds_to_universal_main", checks_release=False),
    Hook(_ACCELERATE, "map_pytorch_optim_to_deepspeed", "hooks.asking:keep_optimizer", checks_release=False),
    Hook("deepspeed.launcher.runner", "parse_args", "hooks.asking:export_our_variables", checks_release=False),
]

_installed: set[Hook] = set()


@functools.cache
def _wrapper_of(hook: Hook) -> Callable[..., Any]:
    if hook.checks_release:
        requirements.check()
    return pkgutil.resolve_name(f"ds_collage.zero.{hook.wrapper}")


def _run(hook: Hook, stock: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return _wrapper_of(hook)(stock, *args, **kwargs) if hook.applies(*args, **kwargs) else stock(*args, **kwargs)


def install(hooks: list[Hook]) -> None:
    """What a release lacks is left to requirements.py, which says so when we are asked for."""
    for hook in hooks:
        if hook in _installed:
            continue
        try:
            owner = pkgutil.resolve_name(hook.owner)
        except (ImportError, AttributeError):
            continue
        wrap(owner, hook.name, functools.partial(_run, hook))
        _installed.add(hook)


def install_for_what_is_imported() -> None:
    asking.check_ds_to_universal_command()
    install([*ON_IMPORT, *(hook for hook in ELSEWHERE if hasattr(sys.modules.get(hook.owner), hook.name))])
