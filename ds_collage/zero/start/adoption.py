"""Turns the optimizer that a job would have used into ours."""

import functools
import inspect
import sys
import weakref
from typing import Any

import torch
from deepspeed.moe.utils import configure_moe_param_groups
from deepspeed.ops.adam import DeepSpeedCPUAdam, FusedAdam

from ds_collage.config import conversion, rules
from ds_collage.config.request import Request
from ds_collage.optim.adamw import CollageAdamW
from ds_collage.optim.algorithms import ADAMW, SGD
from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.sgd import CollageSGD
from ds_collage.zero.engine import Engine, settings_of

_CLASSES = {kind._algorithm: kind for kind in (CollageAdamW, CollageSGD)}
_REPLACED = {ADAMW: (torch.optim.AdamW, torch.optim.Adam, FusedAdam, DeepSpeedCPUAdam), SGD: (torch.optim.SGD,)}


def from_config(engine: Engine, model_parameters: Any, request: Request) -> CollageOptimizer:
    block = rules.block(settings_of(engine), "optimizer")
    algorithm = rules.algorithm_of(block["type"])
    given = rules.block(block, "params") if algorithm else conversion.adamw_params(block)
    params = configure_moe_param_groups(model_parameters) if engine.has_moe_layers else model_parameters
    return _CLASSES[algorithm or ADAMW](params, **rules.optimizer_arguments(algorithm or ADAMW, given | request))


def in_place(engine: Engine, client: Any, request: Request) -> CollageOptimizer:
    """The same object with the same groups, so that the tool's handle, its scheduler and its hooks stay valid."""
    algorithm = rules.algorithm_of(engine.optimizer_name()) or ADAMW
    apex = getattr(sys.modules.get("apex.optimizers"), "FusedAdam", None) if algorithm is ADAMW else None
    if not any(_steps_as(client, kind) for kind in (*_REPLACED[algorithm], apex) if kind):
        raise ValueError(
            f"This job asks for ds-collage, which can take the place of {algorithm.name}, but its optimizer is "
            f"{type(client).__module__}.{type(client).__name__}. Choose {algorithm.name} (with the Hugging Face "
            'Trainer, optim="adamw_torch"), or do not ask: see "collage", the optimizer block and DS_COLLAGE.'
        )
    if any(client.state.values()):
        raise ValueError(
            f"This {type(client).__name__} has state already, which DeepSpeed would drop. Give deepspeed.initialize a "
            "new optimizer, and resume with engine.load_checkpoint."
        )
    groups = [_decoupled(client, group) if algorithm is ADAMW else dict(group) for group in client.param_groups]
    defaults = {key: client.defaults[key] for key in (*algorithm.hyperparameters, "maximize") if key in client.defaults}
    ours = _CLASSES[algorithm](groups, **defaults, **request)  # which checks everything, before the client changes

    for group, checked in zip(client.param_groups, ours.param_groups, strict=True):
        group.pop("decoupled_weight_decay", None)
        group.update(checked)
    vars(client).pop("param_groups_master", None)  # apex's own fp32 copies, if it was asked to keep any
    scheduled = vars(client).pop("step", None)
    vars(client).update(vars(ours) | vars(client), defaults=ours.defaults)
    client.__class__ = type(ours)
    if hasattr(scheduled, "_wrapped_by_lr_sched"):
        _let_the_scheduler_see_steps(client)
    return client


def _steps_as(optimizer: Any, kind: Any) -> bool:
    """A subclass with a step of its own is another algorithm. torch wraps the step of each class that it builds."""
    return isinstance(optimizer, kind) and inspect.unwrap(type(optimizer).step) is inspect.unwrap(kind.step)


def _decoupled(adam: Any, group: dict[str, Any]) -> dict[str, Any]:
    """A copy of the group. Without decay, Adam and AdamW are one."""
    by_default = getattr(adam, "adam_w_mode", isinstance(adam, torch.optim.AdamW))
    if group["weight_decay"] and not group.get("decoupled_weight_decay", by_default):
        raise ValueError(
            f"This job asks for ds-collage, but its {type(adam).__name__} adds weight decay to the gradient (L2), and "
            "CollageAdamW has only AdamW's decoupled decay. Use AdamW, and choose weight_decay anew."
        )
    return {key: value for key, value in group.items() if key != "decoupled_weight_decay"}


def _let_the_scheduler_see_steps(optimizer: Any) -> None:
    """torch's scheduler had wrapped the former step, to warn of being called before it."""
    reference = weakref.ref(optimizer)

    @functools.wraps(type(optimizer).step)
    def step(*args: Any, **kwargs: Any) -> Any:
        own: Any = reference()
        own._opt_called = True
        return type(own).step(own, *args, **kwargs)

    vars(step)["_wrapped_by_lr_sched"] = True
    optimizer.step = step
