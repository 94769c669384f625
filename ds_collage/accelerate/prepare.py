"""Accelerator.prepare and clip_grad_norm_ in a job that sets DS_COLLAGE and has no DeepSpeed engine."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import Shard
from torch.nn.parallel import DistributedDataParallel

from ds_collage._patching import Original, require
from ds_collage.accelerate import fsdp, prepared
from ds_collage.config import request
from ds_collage.optim import convert, startup_line
from ds_collage.optim.base import CollageOptimizer
from ds_collage.state import clipping

_IS_PREPARING = "_collage_is_preparing"  # on the Accelerator, whose prepare calls prepare_model and prepare_optimizer
_LEFT_ALONE = "_collage_left_alone"  # on an optimizer of another kind
_PRIVATE_NAMES = "_models", "_optimizers", "is_fsdp2"


def _refusal(accelerator: Any, params: list[Any]) -> str | None:
    """Returns what cannot work in this job, and the setting to change."""
    kind, parallelism = accelerator.distributed_type.value, getattr(accelerator, "parallelism_config", None)
    placements = [placement for param in params for placement in getattr(param, "placements", ())]
    by_rows = all(each.is_replicate() or (type(each) is Shard and each.dim == 0) for each in placements)
    if kind in ("MEGATRON_LM", "XLA"):
        return f"Accelerate's distributed_type {kind}. Choose MULTI_GPU, FSDP or DEEPSPEED"
    if kind == "FSDP" and not accelerator.is_fsdp2:
        return 'FSDP1, which keeps fp32 weights. Set fsdp_version: 2 for Accelerate, or "version": 2 in --fsdp_config'
    if getattr(parallelism, "tp_enabled", False) or (placements and not (accelerator.is_fsdp2 and by_rows)):
        return (
            "tensor or expert parallelism, or a model that is sharded while it loads. Remove tp_size, tp_plan and "
            "distributed_config, and shard with Accelerate's FSDP2 (fsdp_version: 2) or with DeepSpeed"
        )
    return None


def _leave_alone(accelerator: Any, optimizer: Any, why: ValueError) -> None:
    """Only its first step can tell whether the job has any optimizer for ds-collage."""

    def check(*_: Any) -> None:
        if not prepared.among(accelerator._optimizers):
            raise why
        hook.remove()

    vars(optimizer)[_LEFT_ALONE] = True
    if hasattr(optimizer, "_optimizer_step_pre_hooks"):  # a wrapper may be an Optimizer only by name
        hook = optimizer.register_step_pre_hook(check)
    if accelerator.is_main_process:
        startup_line.say(f"{convert.full_name(optimizer)} is left as it is, since ds-collage cannot stand in for it")


def _convert(accelerator: Any, optimizers: list[Any], sharded: list[nn.Module], compare: Callable[..., str]) -> None:
    """Does all that comes before Accelerate's own work. No parameter may stay referred to: FSDP2 must free them."""
    for name in _PRIVATE_NAMES:
        require(accelerator, name)
    params = [param for each in optimizers for group in each.param_groups for param in group["params"]]
    params += [param for model in sharded for param in model.parameters()]
    if (trainable := [param for param in params if param.requires_grad]) and (why := _refusal(accelerator, trainable)):
        raise ValueError(f"DS_COLLAGE is set, and ds-collage cannot train with {why}, or unset DS_COLLAGE.")
    settings = request.parse_request({}) or {}
    run = compare(settings) if trainable else ""
    for optimizer in (each for each in optimizers if not prepared.among([each]) and _LEFT_ALONE not in vars(each)):
        if isinstance(optimizer, CollageOptimizer):
            convert.warn_of_other_settings(optimizer, request.as_given({}))
        try:
            prepared.PreparedOptimizer(optimizer, accelerator, settings, run)
        except (ValueError, TypeError) as error:
            _leave_alone(accelerator, optimizer, ValueError(str(error)))


def prepare(original: Original, accelerator: Any, compare_ranks: Callable[..., str], *args: Any, **kwargs: Any) -> Any:
    """Converts the optimizers among the arguments. The models keep their dtypes."""
    given = [*args, *kwargs.values()]
    models = [each for each in given if isinstance(each, nn.Module)]
    optimizers = [prepared.unwrapped(each) for each in given if isinstance(each, torch.optim.Optimizer)]
    if vars(accelerator).get(_IS_PREPARING) or not (models or optimizers):
        return original(accelerator, *args, **kwargs)
    by_fsdp2 = original.__name__ == "prepare" and getattr(accelerator, "is_fsdp2", False)
    kept_in_bf16 = [model for model in models if by_fsdp2 and fsdp.would_cast_up(accelerator, model)]
    _convert(accelerator, optimizers, kept_in_bf16, compare_ranks)
    with contextlib.ExitStack() as stack:
        vars(accelerator)[_IS_PREPARING] = True
        stack.callback(vars(accelerator).pop, _IS_PREPARING)
        for model in kept_in_bf16:
            stack.enter_context(fsdp.sharding_in_bf16(accelerator, model))
        result = original(accelerator, *args, **kwargs)
    for each in result if isinstance(result, tuple | list) else [result]:
        modules = each.modules() if isinstance(each, nn.Module) else ()
        prepared.DDP_WRAPPERS.update(module for module in modules if isinstance(module, DistributedDataParallel))
    for each in prepared.among(accelerator._optimizers):
        each.finish(accelerator)
    return result


def clip_grad_norm_(original: Original, accelerator: Any, parameters: Any, max_norm: float, norm_type: Any = 2) -> Any:
    params = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    ours = prepared.among(accelerator._optimizers)
    has_kernel = all(p.grad is None or p.grad.dtype in (torch.bfloat16, torch.float16, torch.float32) for p in params)
    if not (ours and has_kernel and float(norm_type) == 2 and max_norm > 0):
        return original(accelerator, params, max_norm, norm_type)
    accelerator.unscale_gradients()
    norm = clipping.clip(params, float(max_norm), [each.gradients for each in ours])
    return torch.full((), norm, dtype=torch.float32, device=accelerator.device)
