"""What a ds_config says about memory, with DeepSpeed's defaults and the Trainer's meaning of "auto"."""

import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from deepspeed.runtime.zero.config import DeepSpeedZeroConfig

from ds_collage._messages import one_line
from ds_collage.config import reading, request, rules
from ds_collage.optim import hyperparameters
from ds_collage.optim.algorithms import ADAMW
from ds_collage.training.options import STOCK_MODE

BEST_CASE, BY_DECAY, ONE_GROUP = "best case", "by decay", "one group"


@dataclass(frozen=True)
class ZeroSettings:
    """Those that have no flag. Sizes are in elements."""

    bucket: int
    prefetch: int
    persistence_threshold: int
    most_persistent: int
    most_live: int
    reuse_distance: int
    sub_group: int
    overlap: bool | None = None  # by default, only at stage 3
    contiguous: bool = True
    parameters_offloaded: bool = False
    state_on_nvme: bool = False
    gradient_bytes: int = 2
    groups: str = BEST_CASE
    unfused: bool = False  # torch's AdamW then makes a temporary
    fp16: bool = False


@dataclass
class Configured:
    settings: ZeroSettings
    layout: dict[str, Any] = field(default_factory=dict)  # Layout's fields, as far as the file sets them
    batch_size: int | None = None
    mode: str | None = None
    notes: list[str] = field(default_factory=list)


def _automatic(hidden: int) -> dict[str, int]:
    sizes = {"prefetch_bucket_size": int(0.9 * hidden**2), "param_persistence_threshold": 10 * hidden}
    return {"reduce_bucket_size": max(1, hidden**2), **{f"stage3_{key}": size for key, size in sizes.items()}}


def _settings(zero: Any, **others: Any) -> ZeroSettings:
    return ZeroSettings(
        bucket=zero.reduce_bucket_size,
        prefetch=zero.prefetch_bucket_size,
        persistence_threshold=zero.param_persistence_threshold,
        most_persistent=zero.model_persistence_threshold,
        most_live=zero.max_live_parameters,
        reuse_distance=zero.max_reuse_distance,
        sub_group=zero.sub_group_size,
        contiguous=zero.contiguous_gradients,
        **others,
    )


def of_our_own_loop(hidden: int) -> Configured:
    return Configured(_settings(DeepSpeedZeroConfig(**_automatic(hidden))))


def _count(block: dict[str, Any], key: str) -> int | None:
    value = block.get(key)
    if value in (None, "auto"):
        return None
    if isinstance(value, bool) or not str(value).removesuffix(".0").isdecimal() or not float(value):
        raise ValueError(f'{key} must be a whole number of at least 1, or "auto", but is {value!r}.')
    return int(float(value))


def _zero(block: dict[str, Any], hidden: int) -> Any:
    def without_auto(values: dict[str, Any]) -> dict[str, Any]:
        given = {key: value for key, value in values.items() if value != "auto"}
        return {key: without_auto(value) if isinstance(value, dict) else value for key, value in given.items()}

    filled = {key: size for key, size in _automatic(hidden).items() if block.get(key) == "auto"}
    try:
        return DeepSpeedZeroConfig(**without_auto(block), **filled)
    except (ValueError, AssertionError, TypeError) as error:
        raise ValueError(f"DeepSpeed refuses its zero_optimization: {one_line(error)}") from error


def _device(offload: Any) -> str | None:
    name = getattr(offload.device, "value", offload.device) if offload else "none"
    return None if name == "none" else name


def _mode(config: dict[str, Any], fp16: bool) -> str:
    asked = request.of(copy.deepcopy(config) | {"fp16": {"enabled": fp16}})
    return STOCK_MODE if asked is None else hyperparameters.checked(ADAMW, {"mode": asked.get("mode", "plus")})["mode"]


def _read(config: dict[str, Any], hidden: int) -> Configured:
    if "model_type" in config or "peft_type" in config:
        raise ValueError("it describes a model, so pass it as --model. --config takes a ds_config.")
    if not isinstance(config.get("zero_optimization", {}), dict | bool):
        raise ValueError("zero_optimization must be a {...} block.")
    block = {"stage": 1} if config.get("zero_optimization") is True else rules.block(config, "zero_optimization")
    zero, optimizer, notes = _zero(block, hidden), rules.block(config, "optimizer"), []
    bf16, fp16 = (rules.block(config, name).get("enabled") for name in ("bf16", "fp16"))
    bf16 = bf16 or rules.block(config, "bfloat16").get("enabled")
    if not bf16 and not fp16:
        notes.append("The config enables neither bf16 nor fp16. This plan is for bf16.")
    if str(optimizer.get("type", "adamw")).lower() not in ("adam", "adamw", "collageadamw"):
        notes.append(f"The config's optimizer is {optimizer['type']}. This plan is for AdamW.")
    params = rules.block(optimizer, "params")
    settings = _settings(
        zero,
        overlap=zero.overlap_comm if block.get("overlap_comm") not in (None, "auto") else None,
        parameters_offloaded=bool(_device(zero.offload_param)),
        state_on_nvme=_device(zero.offload_optimizer) == "nvme",
        gradient_bytes=4 if rules.block(config, "data_types").get("grad_accum_dtype") == "fp32" else 2,
        groups=ONE_GROUP if optimizer else BY_DECAY,
        unfused=bool(params.get("torch_adam")) and not params.get("fused"),
        fp16=fp16 is True and bf16 is not True,
    )
    layout = {
        "zero": None if block.get("stage") == "auto" else int(zero.stage),
        "offload": bool(_device(zero.offload_optimizer)),
        "tp": _count(rules.block(config, "tensor_parallel"), "autotp_size"),
        "micro_batch": _count(config, "train_micro_batch_size_per_gpu"),
        "accumulation": _count(config, "gradient_accumulation_steps"),
    }
    layout = {key: value for key, value in layout.items() if value is not None}
    return Configured(settings, layout, _count(config, "train_batch_size"), _mode(config, settings.fp16), notes)


def read(path: Path, hidden: int) -> Configured:
    config = reading.read(path)
    try:
        return _read(config, hidden)
    except ValueError as error:
        raise ValueError(f"In the config {path}: {error}") from error
