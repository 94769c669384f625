"""Reads the file that configures a job: a ds_config, or Accelerate's config, which may make or name one."""

import re
import reprlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml  # Accelerate's own parser

from ds_collage._messages import closest, one_line
from ds_collage.config import reading, request, rules

_ACCELERATE_KEYS = ("deepspeed_config", "distributed_type", "compute_environment")
_ACCELERATE_YAML = re.compile(rf"^({'|'.join(_ACCELERATE_KEYS)})\s*:", re.MULTILINE)
_FILE_KEY = "deepspeed_config_file"
# The keys of Accelerate's deepspeed_config block: where each goes in the ds_config, and its default.
_SETTINGS: dict[str, tuple[tuple[str, ...], Any]] = {
    "zero_stage": (("zero_optimization", "stage"), 2),
    "gradient_accumulation_steps": (("gradient_accumulation_steps",), "auto"),
    "gradient_clipping": (("gradient_clipping",), "auto"),
    "offload_optimizer_device": (("zero_optimization", "offload_optimizer", "device"), "none"),
    "offload_optimizer_nvme_path": (("zero_optimization", "offload_optimizer", "nvme_path"), None),
    "offload_param_device": (("zero_optimization", "offload_param", "device"), "none"),
    "offload_param_nvme_path": (("zero_optimization", "offload_param", "nvme_path"), None),
    "zero3_save_16bit_model": (("zero_optimization", "stage3_gather_16bit_weights_on_model_save"), False),
}
_LAUNCHER_KEYS = re.compile(r"zero3_init_flag|deepspeed_(hostfile|multinode_launcher|\w+_filter|moe_layer_cls_names)")


_FSDP_KEYS = re.compile(
    r"fsdp_(version|offload_params|min_num_params|sharding_strategy|reshard_after_forward|auto_wrap_policy|"
    r"transformer_layer_cls_to_wrap|backward_prefetch(_policy)?|state_dict_type|forward_prefetch|use_orig_params|"
    r"cpu_ram_efficient_loading|sync_module_states|activation_checkpointing(_offload)?|ignored_modules)"
)


@dataclass(frozen=True)
class Fsdp:
    """How FSDP2 shards a job without an engine, if it does."""

    reshards: bool = True  # reshard_after_forward
    wraps_layers: bool = True
    replicas: int = 1
    fp32_model: bool = False  # as the script loads it, with or without FSDP2


@dataclass
class WithoutEngine:
    """An Accelerate config for one device, DDP or FSDP2."""

    is_sharded: bool
    fsdp: Fsdp = Fsdp()
    offload: bool = False
    activation_checkpointing: bool = False
    not_planned: list[str] = field(default_factory=list)  # keys that change the job's memory in other ways


@dataclass
class LaunchFile:
    ds_config: dict[str, Any]
    from_accelerate: bool = False
    processes: int | None = None
    notes: list[str] = field(default_factory=list)
    without_engine: WithoutEngine | None = None


def read(path: Path, known: rules.KnownKeys, needs_engine: bool = True) -> LaunchFile:
    """Reads either kind of file. Raises ValueError for any other kind, all of whose keys DeepSpeed would ignore."""
    text = reading.read_text(path)
    settings = _parse_yaml(text, path) if _ACCELERATE_YAML.search(text) else reading.parse(text, path)
    if not settings.keys() & _ACCELERATE_KEYS:
        _check_is_ds_config(settings, path, known, has_braces="{" in text)
        return LaunchFile(settings)
    kind = _distributed_type(settings)
    try:
        if not needs_engine and (kind in ("NO", "FSDP") or kind.startswith("MULTI_")):
            return _without_engine(settings, kind)
        if kind != "DEEPSPEED":
            wanted = "a DEEPSPEED job" if needs_engine else "DEEPSPEED, FSDP, MULTI_GPU or NO"
            raise ValueError(f"its distributed_type is {reprlib.repr(kind)}, and this command needs {wanted}.")
        return _from_accelerate(settings, path.parent, known)
    except ValueError as error:
        raise ValueError(f"In the Accelerate config {path}: {error}") from error


def _parse_yaml(text: str, path: Path) -> dict[str, Any]:
    try:
        settings = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise ValueError(f"The config {path} is not valid YAML: {one_line(error)}") from error
    if not isinstance(settings, dict):
        raise ValueError(f"The config {path} is not a block of settings.")
    return settings


def _check_is_ds_config(settings: dict[str, Any], path: Path, known: rules.KnownKeys, has_braces: bool = True) -> None:
    if "model_type" in settings or "peft_type" in settings:
        raise ValueError(f"The config {path} describes a model, which goes after --model. This takes a ds_config.")
    # A trainer's own config shares a few names with DeepSpeed's, such as bf16, but not these.
    telling = settings.keys() & {"zero_optimization", "train_micro_batch_size_per_gpu", request.KEY}
    blocks = [rules.block(settings, name) for name in ("bf16", "bfloat16", "fp16")]
    if telling or any(blocks) or "type" in rules.block(settings, "optimizer"):
        return
    if has_braces and "train_batch_size" in settings:  # without them it is a trainer's YAML, which parses as Hjson
        return
    if foreign := [key for key in settings if key not in known.top_level]:
        hint = " Pass the file that its deepspeed key names." if "deepspeed" in settings else ""
        raise ValueError(
            f"The config {path} is neither a ds_config nor an Accelerate config: it has no zero_optimization block "
            f"and no deepspeed_config block, but keys such as {reprlib.repr(foreign[0])}.{hint}"
        )


def _block(settings: dict[str, Any], name: str) -> dict[str, Any]:
    block = settings.get(name) or {}
    if not isinstance(block, dict) or any(isinstance(value, dict | list) for value in block.values()):
        raise ValueError(f"{name} must be a block of plain settings, one on each line.")
    return {str(key): value for key, value in block.items() if value is not None}


def _count(block: dict[str, Any], key: str) -> int | None:
    """Returns a whole number, or None for Accelerate's -1, which means that the command line gives it."""
    value = block.get(key)
    if value in (None, -1):
        return None
    if not isinstance(value, int | float | str) or not re.fullmatch(r"0*[1-9]\d*(\.0)?", str(value)):
        raise ValueError(f"{key} must be a whole number of at least 1, but is {reprlib.repr(value)}.")
    return int(float(value))


def _distributed_type(settings: dict[str, Any]) -> str:
    kind = settings.get("distributed_type", "DEEPSPEED" if settings.get("deepspeed_config") else "NO")
    return (
        "NO" if kind is False else kind.upper() if isinstance(kind, str) else reprlib.repr(kind)
    )  # YAML's NO is false


def _flag(block: dict[str, Any], key: str, default: bool) -> bool:
    if (word := str(block.get(key, default)).lower()) not in ("true", "false", "1", "0"):
        raise ValueError(f"{key} must be true or false, but is {reprlib.repr(block[key])}.")
    return word in ("true", "1")


def _without_engine(settings: dict[str, Any], kind: str) -> LaunchFile:
    processes, precision, notes = _count(settings, "num_processes"), settings.get("mixed_precision"), []
    parallelism, found = _block(settings, "parallelism_config"), WithoutEngine(kind == "FSDP")
    replicas, tp, cp = (_count(parallelism, f"parallelism_config_{n}_size") or 1 for n in ("dp_replicate", "tp", "cp"))
    if tp > 1:
        raise ValueError("without DeepSpeed, ds-collage needs parallelism_config_tp_size: 1.")
    if not found.is_sharded and settings.get("fsdp_config"):
        raise ValueError(f"it has an fsdp_config, but its distributed_type is {kind}. Set that to FSDP.")
    if precision not in ("bf16", "fp16"):
        notes.append("The config's mixed_precision is not bf16. This plan is for bf16.")
    found.fsdp = Fsdp(fp32_model=precision == "fp16")  # its loss scaler needs fp32 gradients
    if found.is_sharded:
        block = _block(settings, "fsdp_config")
        for key in [*filter(_FSDP_KEYS.fullmatch, map(str, settings)), *block]:
            if key not in block or not _FSDP_KEYS.fullmatch(key):
                raise ValueError(f"{key!r} is unknown or misplaced. FSDP's keys begin with fsdp_, under fsdp_config.")
        if _count(block, "fsdp_version") != 2:
            raise ValueError("it is for FSDP1, which keeps fp32 weights. Set fsdp_version: 2 in fsdp_config.")
        policy = str(block.get("fsdp_auto_wrap_policy", "NO_WRAP")).upper()
        reshards = _flag(block, "fsdp_reshard_after_forward", True)
        found.fsdp = Fsdp(reshards, policy != "NO_WRAP", replicas, found.fsdp.fp32_model)
        found.offload = _flag(block, "fsdp_offload_params", False)
        found.activation_checkpointing = _flag(block, "fsdp_activation_checkpointing", False)
        found.not_planned += [
            key for key in ("fsdp_ignored_modules", "fsdp_activation_checkpointing_offload") if block.get(key)
        ]
        found.not_planned += [policy] * (policy not in ("NO_WRAP", "TRANSFORMER_BASED_WRAP"))
    found.not_planned += ["parallelism_config_cp_size"] * (cp > 1)
    return LaunchFile({}, True, 1 if kind == "NO" else processes, notes, found)


def _check_keys(settings: dict[str, Any], block: dict[str, Any]) -> None:
    for key in settings.keys() & {*_SETTINGS, _FILE_KEY}:
        raise ValueError(f"{key} stands at the top level. Indent it under deepspeed_config.")
    for key in settings.keys() - {"deepspeed_config"}:
        if closest(key, ["deepspeed_config"], cutoff=0.85):
            raise ValueError(f"unknown key {key!r}. Did you mean 'deepspeed_config'?")
    for key in block.keys() - {*_SETTINGS, _FILE_KEY}:
        if not _LAUNCHER_KEYS.fullmatch(key):
            match = closest(key, [*_SETTINGS, _FILE_KEY])
            hint = f"Did you mean {match!r}?" if match else f"DeepSpeed's own keys belong in a {_FILE_KEY}."
            raise ValueError(f"Accelerate ignores the key {key!r} in deepspeed_config. {hint}")


def _named_ds_config(name: str, folder: Path, known: rules.KnownKeys) -> dict[str, Any]:
    """Reads the file from the working directory, as Accelerate does, or else from beside the Accelerate config."""
    path = Path(name) if Path(name).exists() or not (folder / name).exists() else folder / name
    config = reading.read(path)
    _check_is_ds_config(config, path, known)
    return config


def _fill(config: dict[str, Any], block: dict[str, Any], only_auto: bool) -> None:
    for key, ((*blocks, name), default) in _SETTINGS.items():
        value = block.get(key, default)
        if value is None or (only_auto and rules.block(config, *blocks).get(name) != "auto"):
            continue
        owner = config
        for step in blocks:
            owner = owner.setdefault(step, {})
        owner[name] = value


def _from_accelerate(settings: dict[str, Any], folder: Path, known: rules.KnownKeys) -> LaunchFile:
    block, notes = _block(settings, "deepspeed_config"), []
    _check_keys(settings, block)
    config: dict[str, Any] = dict.fromkeys(("train_batch_size", "train_micro_batch_size_per_gpu"), "auto")
    if _FILE_KEY in block:
        config = _named_ds_config(str(block[_FILE_KEY]), folder, known)
        if twice := [key for key in (*_SETTINGS, "mixed_precision") if key in block or settings.get(key)]:
            notes.append(f"Accelerate refuses {', '.join(twice)} beside a {_FILE_KEY}: set that in the ds_config.")
    _fill(config, block, only_auto=_FILE_KEY in block)
    precision = settings.get("mixed_precision")
    if precision in ("bf16", "fp16") and not rules.is_on(config, "bf16") and not rules.is_on(config, "fp16"):
        config[precision] = rules.block(config, precision) | {"enabled": True}
    parallelism = _block(settings, "parallelism_config")
    tp, sp, cp = (_count(parallelism, f"parallelism_config_{name}_size") or 1 for name in ("tp", "sp", "cp"))
    if cp > 1:
        raise ValueError("context parallelism needs FSDP. With DeepSpeed, set parallelism_config_sp_size.")
    if tp > 1:
        config["tensor_parallel"] = {"autotp_size": tp} | rules.block(config, "tensor_parallel")
    if sp > 1:
        config["sequence_parallel_size"] = sp
    return LaunchFile(config, True, _count(settings, "num_processes"), notes)
