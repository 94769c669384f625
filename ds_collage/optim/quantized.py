"""The 8-bit and 4-bit AdamW of bitsandbytes and torchao: what they hold, and how to read their saved moments."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ds_collage._messages import TURN_IT_OFF

_BITSANDBYTES_BLOCK = 256  # elements that share one fp32 scale
_NESTED_KEY = "__bnb_optimizer_quant_state__"
_TORCHAO_SMALLEST = 4096  # it does not quantize smaller tensors


def _library(optimizer: Any) -> str:
    packages = {kind.__module__.partition(".")[0] for kind in type(optimizer).__mro__}
    return next(iter(packages & {"bitsandbytes", "torchao"}), "")


def _bitsandbytes_settings(optimizer: Any, param: Tensor | None) -> dict[str, Any]:
    """Returns a parameter's settings. The Trainer, for one, has embeddings keep 32-bit moments."""
    settings = vars(optimizer.args) | optimizer.mng.pid2config.get(id(param), {})
    for module, name, overrides in optimizer.mng.module_weight_config_triple:
        if getattr(module, name) is param:
            settings |= overrides
    return settings


def has_decoupled_decay(optimizer: Any) -> bool:
    """Whether this is an AdamW of either library. bitsandbytes' Adam decays as AdamW does."""
    return _library(optimizer) == "bitsandbytes" or getattr(optimizer, "is_adamw", False)


def check_plain_adamw(optimizer: Any) -> None:
    """Raises if bitsandbytes has been given a setting that changes the update, and that a conversion would lose."""
    if _library(optimizer) != "bitsandbytes":
        return
    plain = {"max_unorm": 0, "skip_zeros": False, "percentile_clipping": 100}
    for group in optimizer.param_groups:
        for param in group["params"]:
            for key, value in _bitsandbytes_settings(optimizer, param).items():
                if value != (plain | group).get(key, value):
                    raise ValueError(
                        f"This job asks for ds-collage, which cannot carry over bitsandbytes' {key}={value!r}. "
                        f"Remove that setting or make it a parameter group's, or {TURN_IT_OFF}."
                    )


def moment_bytes(optimizer: Any, param: Tensor | None = None) -> float | None:
    """Returns the bytes per element of one moment of `param`, or of a flat shard. None if it has the weight's dtype."""
    library = _library(optimizer)
    if library == "bitsandbytes":
        settings = _bitsandbytes_settings(optimizer, param)
        is_small = param is not None and param.numel() < settings["min_8bit_size"]
        return 4 if is_small or settings["optim_bits"] == 32 else 1 + 4 / _BITSANDBYTES_BLOCK
    if library == "torchao":
        if param is not None and (param.numel() < _TORCHAO_SMALLEST or param.numel() % optimizer.block_size):
            return None
        return (0.5 if "4bit" in type(optimizer).__name__ else 1) + 4 / optimizer.block_size
    return None


def dequantized(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Returns one parameter's saved state with plain exp_avg and exp_avg_sq. Other optimizers' state is unchanged."""
    state = dict(saved)
    state |= state.pop(_NESTED_KEY, {})
    for number, key in enumerate(("exp_avg", "exp_avg_sq"), 1):
        if type(state.get(key)).__module__.startswith("torchao."):
            state[key] = state[key].dequantize(torch.float32)
        elif "state2" in state:  # Lion and RMSprop have only state1, and are refused
            moment, table, scales = (state.pop(f"{name}{number}", None) for name in ("state", "qmap", "absmax"))
            state[key] = moment if table is None else _looked_up(moment, table, scales)
    return state


def _looked_up(codes: Tensor, table: Tensor, scales: Tensor) -> Tensor:
    values = table[codes.reshape(-1).int()]
    return values.mul_(scales.repeat_interleave(_BITSANDBYTES_BLOCK)[: len(values)]).view(codes.shape)
