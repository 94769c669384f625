"""Checks of what users give the optimizer. Each error names the key."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from ds_collage._messages import closest, unknown
from ds_collage.optim.modes import MODES

KEYS = ("lr", "betas", "eps", "weight_decay", "mode", "arithmetic")
_CHOICES = {"mode": MODES, "arithmetic": ("fused", "paper")}

# Other Adams' switches that change the mathematics, each with the one setting that CollageAdamW implements.
FIXED_SWITCHES = {
    "amsgrad": False,
    "maximize": False,
    "bias_correction": True,
    "adam_w_mode": True,
    "adamw_mode": True,
    "decoupled_weight_decay": True,
}
# Frameworks label groups with keys of their own. These only resemble ours.
_NOT_MISSPELT = {"model", "moe", "module", "steps", "beta1", "beta2"}


def _number(key: str, value: Any, below: float = math.inf) -> Any:
    """The value itself, so that a tensor learning rate stays the tensor that a scheduler fills; text is parsed."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not 0 <= number < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"CollageAdamW: {key} must be a number, at least 0 and {limit}, but is {value!r}")
    return number if isinstance(value, str) else value


def _choice(key: str, value: Any) -> str:
    name = str(value).strip().lower()
    if name not in _CHOICES[key]:
        raise ValueError(f"CollageAdamW: {unknown(key, value, _CHOICES[key])}")
    return name


def checked(group: Mapping[str, Any]) -> dict[str, Any]:
    """The hyperparameters of a group, with text parsed and letter case settled."""
    betas = group["betas"]
    if not isinstance(betas, list | tuple) or len(betas) != 2:
        raise ValueError(f"CollageAdamW: betas must be two numbers, but is {betas!r}")
    return {
        **{key: _number(key, group[key]) for key in ("lr", "eps", "weight_decay")},
        **{key: _choice(key, group[key]) for key in _CHOICES},
        "betas": tuple(_number(f"betas[{index}]", beta, below=1) for index, beta in enumerate(betas)),
    }


def check_extra_keys(group: Mapping[str, Any]) -> None:
    for key, value in group.items():
        if key in FIXED_SWITCHES and value != FIXED_SWITCHES[key]:
            raise ValueError(
                f"CollageAdamW does not implement {key}={value!r}; remove the key or use another optimizer"
            )
        if key not in KEYS and key not in _NOT_MISSPELT and closest(key, KEYS, cutoff=0.85):
            raise ValueError(f"CollageAdamW: {unknown('key', key, KEYS)}")


def check_dtype(param: torch.Tensor) -> None:
    if param.dtype not in (torch.bfloat16, torch.float32):
        raise TypeError(
            f"CollageAdamW trains torch.bfloat16 parameters, but one of shape {tuple(param.shape)} has dtype "
            f"{param.dtype}. Cast the model with model.to(torch.bfloat16)."
        )
