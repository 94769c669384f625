"""Accelerator.prepare and clip_grad_norm_ in a job that sets DS_COLLAGE and has no DeepSpeed engine."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import Shard

from ds_collage._patching import Original, require
from ds_collage.accelerate import ddp, prepared, step, weights
from ds_collage.config import request
from ds_collage.optim import convert
from ds_collage.optim.base import CollageOptimizer

_IS_PREPARING = "_collage_is_preparing"  # on the Accelerator, whose prepare calls prepare_model and prepare_optimizer
_PRIVATE_NAMES = "_models", "_optimizers", "is_fsdp2"
_USE_BF16 = "Pass --bf16 true to the Trainer, or --mixed_precision bf16 to accelerate launch"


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
    if accelerator.scaler is not None:
        return f"fp16 mixed precision, whose loss scaler needs fp32 gradients. {_USE_BF16}"
    if accelerator.mixed_precision != "bf16" and all(param.dtype.itemsize > 2 for param in params):
        return f"a job in pure fp32. {_USE_BF16}"
    return None


def _convert_and_cast(
    accelerator: Any, models: list[nn.Module], optimizers: list[Any], by_fsdp2: bool, compare_ranks: Callable[..., None]
) -> list[weights.Cast]:
    """Does all that comes before Accelerate's own work. No parameter may stay referred to: FSDP2 must free them."""
    for name in _PRIVATE_NAMES:
        require(accelerator, name)
    params = [param for each in optimizers for group in each.param_groups for param in group["params"]]
    # Without an optimizer a model may only be evaluated, but FSDP2 fixes its dtype when it shards it.
    params += [param for model in models if by_fsdp2 for param in model.parameters()]
    if (trainable := [param for param in params if param.requires_grad]) and (why := _refusal(accelerator, trainable)):
        raise ValueError(f"DS_COLLAGE is set, and ds-collage cannot train with {why}, or unset DS_COLLAGE.")
    settings = request.parse_request({}) or {}
    if trainable:
        compare_ranks(settings)
    for optimizer in optimizers:
        if not prepared.among([optimizer]):
            if isinstance(optimizer, CollageOptimizer):
                convert.warn_of_other_settings(optimizer, request.as_given({}))
            prepared.PreparedOptimizer(optimizer, accelerator, settings)
    trained = {param for each in prepared.among([*accelerator._optimizers, *optimizers]) for _, param in each.params()}
    ddp.remember(models)
    every_model = dict.fromkeys([*accelerator._models, *models])
    return [weights.Cast(accelerator, model, trained, by_fsdp2) for model in every_model]


def prepare(original: Original, accelerator: Any, compare_ranks: Callable[..., None], *args: Any, **kwargs: Any) -> Any:
    """Converts the optimizers among the arguments, and casts the weights that they train."""
    given = [*args, *kwargs.values()]
    models = [each for each in given if isinstance(each, nn.Module)]
    optimizers = [prepared.unwrapped(each) for each in given if isinstance(each, torch.optim.Optimizer)]
    if vars(accelerator).get(_IS_PREPARING) or not (models or optimizers):
        return original(accelerator, *args, **kwargs)
    by_fsdp2 = original.__name__ == "prepare" and getattr(accelerator, "is_fsdp2", False)
    casts = _convert_and_cast(accelerator, models, optimizers, by_fsdp2, compare_ranks)
    with contextlib.ExitStack() as stack:
        vars(accelerator)[_IS_PREPARING] = True
        stack.callback(vars(accelerator).pop, _IS_PREPARING)
        if by_fsdp2 and models:
            units = [unit for cast in casts for unit in cast.fsdp_units]
            stack.enter_context(weights.sharding_without_upcast(accelerator, units))
        result = original(accelerator, *args, **kwargs)
    ddp.remember(result if isinstance(result, tuple | list) else [result])
    for cast in casts:
        cast.finish()
    for each in prepared.among(accelerator._optimizers):
        each.finish(accelerator)
    return result


def clip_grad_norm_(original: Original, accelerator: Any, parameters: Any, max_norm: float, norm_type: Any = 2) -> Any:
    ours = prepared.among(accelerator._optimizers)
    if not ours or float(norm_type) != 2:
        return original(accelerator, parameters, max_norm, norm_type)
    params = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    norm = step.clip([each.gradients for each in ours], params, float(max_norm), accelerator.sync_gradients)
    return torch.tensor(norm, dtype=torch.float32, device=accelerator.device)
