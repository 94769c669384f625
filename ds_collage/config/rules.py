"""What a ds_config must and must not say for ds-collage. Each error names the key and the remedy."""

import contextlib
import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch

from ds_collage._errors import warn
from ds_collage._messages import closest, unknown
from ds_collage.optim import hyperparameters
from ds_collage.optim.algorithms import ADAMW, ALGORITHMS, Algorithm
from ds_collage.storage.modes import state_dtypes

OPTIMIZER_TYPES = {algorithm.optimizer_type.lower(): algorithm for algorithm in ALGORITHMS.values()}
# These choose among stock Adam's implementations, and mean nothing here.
IGNORED_PARAMS = ("torch_adam", "fused", "foreach", "capturable", "fp32_optimizer_states", "set_grad_none")

LONGEST_16_BIT_SUM = 128  # of micro-batches. docs/numerics.md has the errors.

_NUMBER_KEYS = (
    "gradient_accumulation_steps",
    "gradient_clipping",
    "steps_per_print",
    "train_batch_size",
    "train_micro_batch_size_per_gpu",
)
_FP16_NAMES = ("fp16", "float16", "half", "torch.float16", "torch.half")
_BLOCKS = ("optimizer", "scheduler", "bf16", "fp16", "zero_optimization", "data_types", "tensor_parallel")


class KnownKeys(NamedTuple):
    """The config keys that the installed DeepSpeed knows."""

    top_level: set[str]
    zero_optimization: set[str]


def algorithm_of(optimizer_type: object) -> Algorithm | None:
    return OPTIMIZER_TYPES.get(str(optimizer_type).strip().lower())


def probably_meant(optimizer_type: object) -> str | None:
    match = closest(optimizer_type, OPTIMIZER_TYPES, cutoff=0.7)
    return OPTIMIZER_TYPES[match].optimizer_type if match else None


def block(config: Mapping[str, Any], *path: str) -> dict[str, Any]:
    """Returns the block at a path of keys, or an empty one."""
    found: Any = config
    for key in path:
        found = found.get(key) if isinstance(found, Mapping) else None
    return found if isinstance(found, dict) else {}


def has_collage_optimizer(config: Mapping[str, Any]) -> bool:
    return algorithm_of(block(config, "optimizer").get("type")) is not None


def optimizer_arguments(algorithm: Algorithm, params: Mapping[str, Any]) -> dict[str, Any]:
    name = algorithm.optimizer_type
    keys = (*hyperparameters.group_keys(algorithm), *algorithm.other_arguments, "metrics_interval")
    for key in params:
        if key == "max_grad_norm":
            raise ValueError(f'{name}: move optimizer.params.max_grad_norm to the top-level "gradient_clipping".')
        if key == "per_head_muon":
            if is_enabled(params[key]):
                raise ValueError(f"{name} orthogonalizes whole matrices. Remove per_head_muon.")
        elif key not in (*keys, *hyperparameters.FIXED_FLAGS, *IGNORED_PARAMS):
            raise ValueError(f"{name}: {unknown('key in optimizer.params', key, keys)}")
    hyperparameters.check_extra_keys(algorithm, params)
    return {key: value for key, value in params.items() if key in keys}


def _scalar_settings(config: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Yields the settings that DeepSpeed uses unchecked, as (full name, block, key)."""
    yield from ((key, config, key) for key in _NUMBER_KEYS if key in config)
    for owner in ("optimizer", "scheduler"):
        params = block(config, owner, "params")
        yield from ((f"{owner}.params.{key}", params, key) for key in params)


def _parsed(value: Any) -> Any:
    if isinstance(value, list):
        return [_parsed(item) for item in value]
    if isinstance(value, str):
        for number in (int, float):
            with contextlib.suppress(ValueError):
                return number(value)
    return value


def _respelt(config: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str, Any]]:
    zero = block(config, "zero_optimization")
    sizes = [(f"zero_optimization.{key}", zero, key) for key in zero]
    for name, owner, key in [*_scalar_settings(config), *sizes]:
        value = _parsed(owner[key])
        if name in _NUMBER_KEYS and not isinstance(value, int | float) and value not in (None, "auto"):
            raise ValueError(f"In the config, {name} must be a number, but is {value!r}.")
        counts = name != "gradient_clipping" and name in (*_NUMBER_KEYS, "zero_optimization.stage")
        if counts and isinstance(value, float) and value.is_integer():
            yield owner, key, int(value)
        elif isinstance(owner[key], str | list) and value != owner[key]:
            yield owner, key, value


def with_numbers_parsed(config: dict[str, Any]) -> dict[str, Any]:
    """Returns the config, or a corrected copy if it has numbers as text, such as "1e-4", or counts such as 8.0."""
    if list(_respelt(config)):
        config = copy.deepcopy(config)
        for owner, key, value in list(_respelt(config)):
            owner[key] = value
    return config


def check_no_auto(config: dict[str, Any]) -> None:
    settings = [
        *_scalar_settings(config),
        *((f"{name}.enabled", block(config, name), "enabled") for name in ("bf16", "fp16")),
    ]
    names = [name for name, owner, key in settings if isinstance(owner.get(key), str) and owner[key] == "auto"]
    if names:
        raise ValueError(
            f'The config has "auto" for {", ".join(names)}. Only the Hugging Face Trainer and Accelerate fill that '
            "in: for deepspeed.initialize, write the value."
        )


def check_keys(config: Mapping[str, Any], known: KnownKeys) -> None:
    """Reports misspelt keys. DeepSpeed silently ignores a top-level key that it does not know."""
    for key in config.keys() - known.top_level - {*_BLOCKS}:
        if match := closest(key, (*_BLOCKS, *_NUMBER_KEYS), cutoff=0.88):
            warn(f"DeepSpeed ignores the config key {key!r}. Did you mean {match!r}?")
    for name in _BLOCKS:
        old_style = name == "zero_optimization" and isinstance(config.get(name), bool)
        if not isinstance(config.get(name, {}), dict) and not old_style:
            raise ValueError(f"In the config, {name} must be a {{...}} block, but is {config[name]!r}.")
    allowed = {"optimizer": {"type", "params", "legacy_fusion"}, "zero_optimization": known.zero_optimization}
    for name, keys in allowed.items():
        for key in block(config, name).keys() - keys:
            if config[name][key] == "auto":  # DeepSpeed drops these unread
                continue
            match = closest(key, keys)
            if not match and name == "optimizer":  # a remark, which DeepSpeed allows here
                continue
            raise ValueError(f"Unknown config key {name}.{key}." + (f" Did you mean {match!r}?" if match else ""))
    if not isinstance(params := block(config, "optimizer").get("params", {}), dict):
        raise ValueError(f"In the config, optimizer.params must be a {{...}} block, but is {params!r}.")


def is_enabled(setting: Any) -> bool:
    return setting is True or setting == 1 or str(setting).lower() == "true"


def is_on(config: Mapping[str, Any], name: str) -> bool:
    return is_enabled(block(config, name).get("enabled"))


def bf16_block(config: Mapping[str, Any]) -> dict[str, Any]:
    return block(config, "bf16") or block(config, "bfloat16")  # the older spelling


def stock_state_bytes(config: Mapping[str, Any], fp16: bool) -> tuple[int, int]:
    """Returns the bytes of stock ZeRO's master weight and of each moment, which config flags can make 16-bit."""
    name = "fp16" if fp16 else "bf16"
    precision = block(config, "fp16") if fp16 else bf16_block(config)
    if not is_enabled(precision.get(f"{name}_master_weights_and_grads")):
        return 4, 4
    return 2, 2 if is_enabled(precision.get("bf16_optimizer_states")) else 4


def _refusals(config: Mapping[str, Any]) -> Iterator[str]:
    zero, offload = block(config, "zero_optimization"), block(config, "zero_optimization", "offload_optimizer")
    if zero.get("zenflow") is not None:
        yield "zero_optimization.zenflow, which brings its own optimizer and master weights. Remove the block"
    if zero.get("reflow") not in (None, False):
        yield "zero_optimization.reflow, which needs DeepSpeedCPUAdam. Remove the key"
    if isinstance(shard_size := _parsed(zero.get("mics_shard_size")), int) and shard_size > 0:
        yield "zero_optimization.mics_shard_size, which brings its own master weights. Remove the key"
    if zero.get("zeropp_loco_param"):
        yield "zero_optimization.zeropp_loco_param, whose errors DeepSpeed's own step keeps. Remove the block"
    if is_enabled(offload.get("super_offload")):
        yield "offload_optimizer.super_offload, which needs DeepSpeedCPUAdam. Remove the key"
    if offload.get("device", "none") != "none" and _parsed(offload.get("ratio", 1)) not in (1, "auto"):
        yield "an offload_optimizer.ratio below 1, which runs stock AdamW on the rest. Remove the key"
    if is_enabled(block(config, "compile").get("deepcompile")):
        yield "compile.deepcompile, which rewrites the optimizer step around fp32 master weights. Turn it off"
    if is_on(config, "torch_autocast"):
        if not any(is_on(config, name) for name in ("bf16", "bfloat16", "fp16")):
            yield 'torch_autocast alone, which trains fp32 weights. Add "bf16": {"enabled": true}'
        if str(block(config, "torch_autocast").get("dtype")).lower() in _FP16_NAMES:
            yield "torch_autocast in fp16, which brings a second loss scaler. Set its dtype to bfloat16, or remove it"
    accumulation = block(config, "data_types").get("grad_accum_dtype")
    if accumulation in _FP16_NAMES and not is_on(config, "fp16"):
        yield "fp16 gradient accumulation in a bf16 model. Set data_types.grad_accum_dtype to bf16 or fp32"
    if accumulation in ("fp32", "float32", "torch.float32") and zero.get("stage", 0) == 0:
        yield "fp32 gradient accumulation at ZeRO stage 0, which DeepSpeed lacks. Set zero_optimization.stage to 1"


def check_supported(config: Mapping[str, Any]) -> None:
    if reason := next(_refusals(config), None):
        raise ValueError(f"ds-collage cannot be used with {reason}.")


def check_muon_supported(config: Mapping[str, Any], tensor_degree: int = 1) -> None:
    offloads = [
        block(config, "zero_optimization", name).get("device") for name in ("offload_optimizer", "offload_param")
    ]
    if "nvme" in offloads:
        raise ValueError("CollageMuon cannot be used with NVMe offload. Offload to the CPU.")
    if tensor_degree > 1 or _parsed(block(config, "tensor_parallel").get("autotp_size", 1)) not in (0, 1):
        raise ValueError("CollageMuon needs whole matrices, which tensor parallelism splits. Use ZeRO stage 3 instead.")


def check_stock_muon_clipping(stage: int, clipping: float) -> None:
    if stage and clipping:
        raise ValueError(
            f"With gradient_clipping {clipping:g} (DeepSpeed's default is 1), DeepSpeed's Muon shrinks its finished "
            "update, often a hundredfold or more. ds-collage clips the gradient, so a learning rate that was tuned "
            'for this config would be far too large. Either set "gradient_clipping": 0, or write "type": "CollageMuon" '
            "and choose the learning rate anew."
        )


def check_nvme_mode(mode: str) -> None:
    if any(dtype.itemsize != 2 for dtype in state_dtypes(mode, torch.bfloat16, ADAMW.moments).values()):
        raise ValueError(f"NVMe offload needs 16-bit state, which mode {mode} lacks. Offload to the CPU.")


def auto_sizes(hidden_size: int) -> dict[str, int]:
    """Returns the values that the Hugging Face Trainer fills in for "auto" in zero_optimization."""
    return {
        "reduce_bucket_size": max(1, hidden_size**2),
        "stage3_prefetch_bucket_size": int(0.9 * hidden_size**2),
        "stage3_param_persistence_threshold": 10 * hidden_size,
    }


def stock_master_bytes(master_bytes: int, weight_bytes: int, stage: int, offload: bool) -> int:
    """Returns the bytes that stock's master weight adds. Stage 3 uses the weight itself if that has the same dtype."""
    return 0 if stage == 3 and not offload and weight_bytes == master_bytes else master_bytes


def warn_of_long_sum(micro_batches: int, dtypes: Iterable[torch.dtype], has_engine: bool) -> None:
    """Warns if gradients of these dtypes are summed over so many micro-batches that rounding spoils the sum."""
    if micro_batches > LONGEST_16_BIT_SUM and any(dtype.itemsize == 2 for dtype in dtypes):
        in_fp32 = '"data_types": {"grad_accum_dtype": "fp32"} at ZeRO stage 1, 2 or 3'
        warn(
            f"ds-collage: this job sums the gradients of {micro_batches} micro-batches in 16 bits. Beyond about "
            f"{LONGEST_16_BIT_SUM}, later ones are partly rounded away. Use larger micro-batches or more GPUs, or sum "
            f"in fp32 with {in_fp32 if has_engine else f'DeepSpeed and {in_fp32}'}."
        )
