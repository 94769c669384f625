"""Converts the optimizer that a job would have used into a CollageAdamW, CollageSGD or CollageMuon."""

import functools
import inspect
import sys
import weakref
from typing import Any

import torch

from ds_collage._errors import warn
from ds_collage._messages import TURN_IT_OFF
from ds_collage.optim import hyperparameters, quantized
from ds_collage.optim.adamw import CollageAdamW
from ds_collage.optim.algorithms import ADAMW, MUON, Algorithm
from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.muon import CollageMuon
from ds_collage.optim.sgd import CollageSGD
from ds_collage.optim.updater import Updater

CLASSES = {kind._algorithm: kind for kind in (CollageAdamW, CollageSGD, CollageMuon)}


def full_name(optimizer: Any) -> str:
    """Returns a name such as "bitsandbytes' AdamW8bit"."""
    library = type(optimizer).__module__.partition(".")[0]
    return f"{library}'{'' if library.endswith('s') else 's'} {type(optimizer).__name__}"


def algorithm_for(client: Any) -> Algorithm:
    """Returns what replaces a job's optimizer when the job names only a mode."""
    return MUON if any(steps_as(client, class_name) for class_name in MUON.replaces) else ADAMW


def check_convertible(client: Any, algorithm: Algorithm) -> None:
    if not any(steps_as(client, class_name) for class_name in algorithm.replaces):
        raise ValueError(
            f"This job asks for ds-collage, which replaces {algorithm.name}, but its optimizer is "
            f"{type(client).__module__}.{type(client).__name__}. Choose {algorithm.name} (with the Hugging Face "
            f'Trainer, optim="adamw_torch"), or {TURN_IT_OFF}.'
        )
    quantized.check_plain_adamw(client)


def in_place(
    client: Any, algorithm: Algorithm, settings: dict[str, Any], drops_state: bool = False
) -> CollageOptimizer:
    """Converts the optimizer itself and keeps its groups, so that references, schedulers and hooks stay valid."""
    check_convertible(client, algorithm)
    if not drops_state:
        check_no_state(client)
    groups = [_meaning_the_same(client, algorithm, group) for group in client.param_groups]
    if any(client.state.values()):  # a state dict of ours has brought the choices of the job that saved it
        groups = [{key: group[key] for key in group if key not in hyperparameters.CHOICES} for group in groups]
    defaults = {key: client.defaults[key] for key in (*algorithm.hyperparameters, "maximize") if key in client.defaults}
    converted = CLASSES[algorithm](groups, **defaults, **settings)  # this checks everything before the client changes

    for group, checked in zip(client.param_groups, converted.param_groups, strict=True):
        group.pop("decoupled_weight_decay", None)
        group.update(checked)
    if drops_state:
        client.state.clear()
    vars(client).pop("param_groups_master", None)  # apex's own fp32 copies, if it was asked to keep any
    vars(client).pop("aux_optimizer", None)  # DeepSpeed's Muon has an Adam inside
    scheduled = vars(client).pop("step", None)
    vars(client).update(vars(converted) | vars(client), defaults=converted.defaults)
    client.__class__ = type(converted)
    if hasattr(scheduled, "_wrapped_by_lr_sched"):
        _let_the_scheduler_see_steps(client)
    return client


def warn_of_other_settings(optimizer: CollageOptimizer, asked_for: dict[str, Any] | None) -> None:
    """Warns if the job asks for other settings than the script's own Collage optimizer has, since those win."""
    for key, asked in (asked_for or {}).items():
        own = {group[key] for group in optimizer.param_groups if key in group} or {Updater(optimizer).meter.interval}
        if {str(value) for value in own} != {str(asked).strip().lower()}:
            warn(
                f"The config or DS_COLLAGE asks for {key} {asked!r}, but the script's own {type(optimizer).__name__} "
                f"has {' and '.join(map(repr, sorted(own)))}, and that is what runs. Set {key} in the script."
            )


def check_no_state(optimizer: Any) -> None:
    if any(optimizer.state.values()):
        raise ValueError(
            f"This {type(optimizer).__name__} has state already, which DeepSpeed would drop. Give "
            "deepspeed.initialize a new optimizer, and resume with engine.load_checkpoint."
        )


def steps_as(optimizer: Any, class_name: str) -> bool:
    """Whether the optimizer is of that class, or of a subclass that keeps its step."""
    module, _, name = class_name.rpartition(".")
    kind: Any = getattr(sys.modules.get(module), name, ())
    # torch wraps the step of each class that it instantiates.
    return isinstance(optimizer, kind) and inspect.unwrap(type(optimizer).step) is inspect.unwrap(kind.step)


def _meaning_the_same(client: Any, algorithm: Algorithm, group: dict[str, Any]) -> dict[str, Any]:
    if algorithm is not MUON:
        return _decoupled(client, group) if algorithm.decoupled_decay else dict(group)
    if "use_muon" not in group:  # torch's Muon
        return {**group, "use_muon": True}
    if group["use_muon"]:
        return dict(group)
    return _decoupled(client, {"decoupled_weight_decay": getattr(client, "adam_w_mode", True), **group})


def _decoupled(adam: Any, group: dict[str, Any]) -> dict[str, Any]:
    """Returns a copy of the group, unless it uses L2 decay. Without decay, Adam and AdamW are the same."""
    by_default = getattr(
        adam, "adam_w_mode", isinstance(adam, torch.optim.AdamW) or quantized.has_decoupled_decay(adam)
    )
    if group["weight_decay"] and not group.get("decoupled_weight_decay", by_default):
        raise ValueError(
            f"This job asks for ds-collage, but its {type(adam).__name__} adds weight decay to the gradient (L2), and "
            "CollageAdamW has only AdamW's decoupled decay. Use AdamW, and choose weight_decay anew."
        )
    return {key: value for key, value in group.items() if key != "decoupled_weight_decay"}


def _let_the_scheduler_see_steps(optimizer: Any) -> None:
    """Wraps the new step as torch's scheduler had wrapped the old, or it would warn of being called too early."""
    reference = weakref.ref(optimizer)

    @functools.wraps(type(optimizer).step)
    def step(*args: Any, **kwargs: Any) -> Any:
        own: Any = reference()
        own._opt_called = True
        return type(own).step(own, *args, **kwargs)

    vars(step)["_wrapped_by_lr_sched"] = True
    optimizer.step = step
