"""Checks the optimizers' hyperparameters. Each error names the key."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from ds_collage._messages import closest, unknown
from ds_collage.optim.algorithms import Algorithm
from ds_collage.storage.modes import PAIR_MODES
from ds_collage.storage.table import ARITHMETICS, COMPACT_MODES, MODE_NAMES

CHOICES = {"mode": MODE_NAMES, "arithmetic": ARITHMETICS}
_MUON_CHOICES = {"ns_method": ("standard", "gram"), "adjust_lr_fn": (None, "original", "match_rms_adamw")}

# Other optimizers' switches that change the mathematics, each with the one setting that we implement.
FIXED_FLAGS = {
    "amsgrad": False,
    "differentiable": False,
    "bias_correction": True,
    "adam_w_mode": True,
    "adamw_mode": True,
    "decoupled_weight_decay": True,
}
# These choose among torch's implementations of one result, and mean nothing here.
UNUSED_FLAGS = ("foreach", "fused", "capturable")
# Our errors end in torch's words, which is what people search for.
_TITLES = {
    "lr": "learning rate",
    "eps": "epsilon value",
    "betas[0]": "beta parameter at index 0",
    "betas[1]": "beta parameter at index 1",
}
# Frameworks label groups with keys of their own. These only resemble ours.
_NOT_MISSPELT = {"model", "moe", "module", "steps", "beta1", "beta2", "minimize"}


def group_keys(algorithm: Algorithm) -> tuple[str, ...]:
    return (*algorithm.hyperparameters, *CHOICES, "maximize")


def _number(key: str, value: Any, below: float = math.inf) -> Any:
    """Checks a number, and parses it if it is text. A tensor stays the same tensor, which a scheduler may fill."""
    if isinstance(value, torch.Tensor) and value.numel() != 1:
        raise ValueError(f"Tensor {key} must be 1-element, but has shape {tuple(value.shape)}")
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not 0 <= number < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(
            f"{key} must be a number, at least 0 and {limit}, but is {value!r} "
            f"(Invalid {_TITLES.get(key, f'{key} value')}: {value})"
        )
    return number if isinstance(value, str) else value


def _value(key: str, value: Any) -> Any:
    if key in CHOICES:
        if (name := str(value).strip().lower()) not in CHOICES[key]:
            raise ValueError(unknown(key, value, CHOICES[key]))
        return name
    if key == "betas":
        if not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0) or len(value) != 2:
            raise ValueError(f"betas must be two numbers, but is {value!r}")
        return tuple(_number(f"betas[{index}]", beta, below=1) for index, beta in enumerate(value))
    if key in _MUON_CHOICES:
        if (choice := value if value is None else str(value).strip().lower()) not in _MUON_CHOICES[key]:
            raise ValueError(unknown(key, value, filter(None, _MUON_CHOICES[key])))
        return choice
    if key == "ns_steps":
        if (steps := float(_number(key, value, below=100))) % 1 or not steps:
            raise ValueError(f"ns_steps must be a whole number of at least 1, but is {value!r}")
        return int(steps)
    if key == "ns_coefficients":
        are_numbers = isinstance(value, list | tuple) and all(isinstance(each, int | float) for each in value)
        if not are_numbers or len(value) != 3 or not all(map(math.isfinite, value)):
            raise ValueError(f"ns_coefficients must be three numbers, but is {value!r}")
        return tuple(value)
    if key in ("nesterov", "maximize"):
        if (word := str(value).strip().lower()) not in ("true", "false", "1", "0"):
            raise ValueError(f"{key} must be true or false, but is {value!r}")
        return word in ("true", "1")
    return _number(key, value)


def _check_compact(algorithm: Algorithm, values: Mapping[str, Any]) -> None:
    mode = values["mode"]
    if mode not in algorithm.modes or values.get("arithmetic") == "paper":
        raise ValueError(f"mode {mode!r} is for AdamW in the fused arithmetic. Choose exact, plus or light")
    beta1, beta2 = map(float, values.get("betas", (0, 0)))
    if beta1**2 > beta2:  # then m / √v, which these modes store, is unbounded
        raise ValueError(
            f"compact modes such as {mode!r} need betas[0]² ≤ betas[1], and betas are {beta1:g} and {beta2:g}. "
            f"Choose mode exact, or a betas[1] of at least {beta1**2:.4g}"
        )


def _check_muon(algorithm: Algorithm, values: Mapping[str, Any]) -> None:
    if (mode := values.get("mode", algorithm.default_mode)) not in algorithm.modes:
        raise ValueError(f"mode {mode!r} is not offered for Muon. Choose exact, compact9, compact8 or compact7")
    if values.get("arithmetic") == "paper":
        raise ValueError("the paper has no arithmetic for Muon. Remove the key")
    if float(values.get("momentum", 0)) >= 1:
        raise ValueError(f"momentum must be below 1, but is {values['momentum']!r}")


def checked(algorithm: Algorithm, group: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the group's hyperparameters, checked, with text parsed and names in lower case."""
    try:
        values = {key: _value(key, group[key]) for key in group_keys(algorithm) if key in group}
        if algorithm.orthogonalizes:
            _check_muon(algorithm, values)
        elif values.get("nesterov") and (not values.get("momentum") or values.get("dampening")):
            raise ValueError("nesterov needs a momentum above 0 and no dampening")
        elif values.get("mode") in COMPACT_MODES:
            _check_compact(algorithm, values)
    except ValueError as error:
        raise ValueError(f"{algorithm.optimizer_type}: {error}") from None
    return values


def checked_again(algorithm: Algorithm, group: Mapping[str, Any]) -> dict[str, Any]:
    """Like `checked`, before a step, for a group that was valid when it was added."""
    check_fixed_flags(algorithm, group)
    try:
        return checked(algorithm, group)
    except ValueError as error:
        raise ValueError(
            f"{error}. It has changed since the optimizer was made, so the likely cause is the scheduler: "
            "OneCycle's decay_mom_rate, for one, raises betas[0] without a limit."
        ) from None


def without_unused_flags(group: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the group for saving. torch.distributed.checkpoint wants every key of the loading job to be saved."""
    idle = {*UNUSED_FLAGS, "amsgrad", "differentiable", *([] if group.get("maximize") else ["maximize"])}
    return {key: value for key, value in group.items() if key not in idle}


def remove_unused_flags(group: dict[str, Any]) -> dict[str, Any]:
    """Removes and returns the keys that are not saved: torch looks up every live key in a flattened state dict."""
    return {key: group.pop(key) for key in group.keys() - without_unused_flags(group).keys()}


class ParamGroup(dict[str, Any]):
    """A parameter group that answers for torch's unused flags, as in `group["amsgrad"]`, without listing them."""

    def __init__(self, group: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
        super().__init__(group)
        self.switches = remove_unused_flags(dict(defaults)) | remove_unused_flags(self)

    def __missing__(self, key: str) -> Any:
        return self.switches[key]


def added_too_late(what: str) -> str:
    return (
        f"ds-collage: {what} after deepspeed.initialize, so the new weights would never be trained. Pass every "
        "parameter that you will train to deepspeed.initialize, unfrozen. To start one later, give its group lr=0."
    )


def checked_interval(algorithm: Algorithm, interval: Any) -> int:
    text = str(0 if interval is None else interval).strip().removesuffix(".0")
    if not text.isdecimal():
        raise ValueError(
            f"{algorithm.optimizer_type}: metrics_interval must be a number of steps, or 0 for no metrics, "
            f"but is {interval!r}"
        )
    return int(text)


def check_fixed_flags(algorithm: Algorithm, group: Mapping[str, Any]) -> None:
    for key, implemented in FIXED_FLAGS.items():
        if key in group and bool(group[key]) != implemented:
            raise ValueError(
                f"{algorithm.optimizer_type} does not implement {key}={group[key]!r}; "
                "remove the key or use another optimizer"
            )


def check_extra_keys(algorithm: Algorithm, group: Mapping[str, Any]) -> None:
    check_fixed_flags(algorithm, group)
    name, keys = algorithm.optimizer_type, group_keys(algorithm)
    for key in group:
        if key not in keys and key not in _NOT_MISSPELT and closest(key, keys, cutoff=0.85):
            raise ValueError(f"{name}: {unknown('key', key, keys)}")


def check_fp16(algorithm: Algorithm, group: Mapping[str, Any]) -> None:
    if algorithm.orthogonalizes:
        raise ValueError(f"{algorithm.optimizer_type} is for bf16 weights, and these are torch.float16. Train in bf16.")
    for key, allowed in (("mode", PAIR_MODES), ("arithmetic", ("fused",))):
        if group[key] not in allowed:
            raise ValueError(
                f"{algorithm.optimizer_type}: {key} {group[key]!r} is for bf16 weights, and these are torch.float16. "
                f"Choose {' or '.join(allowed)}, or train in bf16."
            )


def check_dtype(algorithm: Algorithm, group: Mapping[str, Any], param: torch.Tensor) -> None:
    if param.dtype == torch.float16:
        check_fp16(algorithm, group)
    elif param.dtype not in (torch.bfloat16, torch.float32):
        raise TypeError(
            f"{algorithm.optimizer_type} trains torch.bfloat16 and torch.float16 parameters, but one of shape "
            f"{tuple(param.shape)} has dtype {param.dtype}. Cast the model with model.to(torch.bfloat16)."
        )
