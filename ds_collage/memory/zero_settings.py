"""What a ds_config says about memory, with DeepSpeed's defaults and the Trainer's meaning of "auto"."""

import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from deepspeed.runtime.zero.config import DeepSpeedZeroConfig

from ds_collage._messages import one_line
from ds_collage.compat import versions
from ds_collage.config import conversion, launch_files, request, rules
from ds_collage.optim import hyperparameters
from ds_collage.optim.algorithms import ADAMW
from ds_collage.storage import modes
from ds_collage.training.options import STOCK_MODE

_FP32_NAMES = ("fp32", "float32", "torch.float32", "float")
# Keys that change a job's memory in ways that the plan does not follow, each with its values that change nothing.
_NOT_PLANNED: dict[str, tuple[Any, ...]] = {
    "zero_optimization.zenflow": (),
    "zero_optimization.reflow": (False,),
    "zero_optimization.mics_shard_size": (-1, 0),
    "zero_optimization.zero_hpz_partition_size": (0, 1),
    "zero_optimization.zero_quantized_weights": (False,),
    "zero_optimization.zero_quantized_nontrainable_weights": (False,),
    "zero_optimization.zero_quantized_gradients": (False,),
    "zero_optimization.offload_optimizer.ratio": (1,),
    "zero_optimization.offload_optimizer.super_offload": (False,),
    "expert_parallel.enabled": (False,),
    "compile.deepcompile": (False,),
    "hybrid_engine.enabled": (False,),
    "torch_autocast.enabled": (False,),
    "activation_checkpointing.partition_activations": (False,),
    "activation_checkpointing.cpu_checkpointing": (False,),
}
BEST_CASE, BY_DECAY, ONE_GROUP = "best case", "by decay", "one group"


@dataclass(frozen=True)
class ZeroSettings:
    """The config's settings that no flag overrides. Sizes are in elements."""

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
    pinned: bool = False
    reduces_in_fp32: bool = False
    stock_master_bytes: int = 4  # DeepSpeed has flags that make these 16-bit
    stock_moment_bytes: int = 4
    muon: bool = False


@dataclass
class Configured:
    settings: ZeroSettings
    layout: dict[str, Any] = field(default_factory=dict)  # Layout's fields, as far as the file sets them
    batch_size: int | None = None
    mode: str | None = None
    notes: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)  # why the plan is rough
    ds_config: dict[str, Any] = field(default_factory=dict)
    fsdp: launch_files.Fsdp | None = None  # set for any job without an engine; stage 0 is then DDP, and 3 is FSDP2

    def refusals(self, stage: int) -> dict[str, str]:
        """Returns the modes that training would refuse with this config at this ZeRO stage, each with the reason."""
        if self.fsdp:
            return {}
        config = self.ds_config | {"zero_optimization": _zero_block(self.ds_config) | {"stage": stage}}
        reasons = {}
        for mode in modes.MODES:
            try:
                conversion.convert(config, versions.known_config_keys(), mode, "fp16" if self.settings.fp16 else "bf16")
                if self.settings.state_on_nvme:
                    rules.check_nvme_mode(mode)
            except ValueError as error:
                reasons[mode] = str(error)
        return reasons

    @property
    def fp32_modules(self) -> Any:
        """DeepSpeed's keep_in_fp32_modules, which it applies to parameters only if they are not offloaded."""
        setting = rules.block(self.ds_config, "data_types").get("keep_in_fp32_modules", "auto")
        if setting != "auto" and not (isinstance(setting, list) and all(isinstance(name, str) for name in setting)):
            raise ValueError(f'data_types.keep_in_fp32_modules must be "auto" or a list of names, but is {setting!r}.')
        return [] if self.settings.parameters_offloaded else setting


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


def of_the_built_in_loop(hidden: int) -> Configured:
    return Configured(_settings(DeepSpeedZeroConfig(**rules.auto_sizes(hidden))))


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

    filled = {key: size for key, size in rules.auto_sizes(hidden).items() if block.get(key) == "auto"}
    try:
        return DeepSpeedZeroConfig(**without_auto(block), **filled)
    except (ValueError, AssertionError, TypeError) as error:
        raise ValueError(f"DeepSpeed refuses its zero_optimization: {one_line(error)}") from error


def _device(offload: Any) -> str | None:
    name = getattr(offload.device, "value", offload.device) if offload else "none"
    return None if name == "none" else name


def _mode(config: dict[str, Any], fp16: bool) -> str:
    asked = request.parse_request(copy.deepcopy(config) | {"fp16": {"enabled": fp16}})
    default = (rules.algorithm_of(rules.block(config, "optimizer").get("type")) or ADAMW).default_mode
    return STOCK_MODE if asked is None else hyperparameters.checked(ADAMW, {"mode": asked.get("mode", default)})["mode"]


def _zero_block(config: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(config.get("zero_optimization", {}), dict | bool):
        raise ValueError("zero_optimization must be a {...} block.")
    return {"stage": 1} if config.get("zero_optimization") is True else rules.block(config, "zero_optimization")


def _caveats(config: dict[str, Any]) -> list[str]:
    caveats = []
    for name, harmless in _NOT_PLANNED.items():
        *blocks, key = name.split(".")
        if rules.block(config, *blocks).get(key) not in (None, "auto", *harmless):
            caveats.append(f"the plan leaves out what {name} changes")
    return caveats


def _read(config: dict[str, Any], hidden: int) -> Configured:
    block = _zero_block(config)
    zero, optimizer, notes = _zero(block, hidden), rules.block(config, "optimizer"), []
    rules.check_keys(config, versions.known_config_keys())
    bf16_block = rules.bf16_block(config)
    if not bf16_block.get("enabled") and not rules.block(config, "fp16").get("enabled"):
        notes.append("The config enables neither bf16 nor fp16. This plan is for bf16.")
    kind = str(optimizer.get("type", "adamw")).lower().removeprefix("collage")
    if kind not in ("adam", "adamw", "muon"):
        notes.append(f"The config's optimizer is {optimizer['type']}. This plan is for AdamW.")
    params, sp = rules.block(optimizer, "params"), _count(config, "sequence_parallel_size")
    fp16 = rules.is_on(config, "fp16") and bf16_block.get("enabled") is not True
    master_bytes, moment_bytes = rules.stock_state_bytes(config, fp16)
    reduced_in = config.get("communication_data_type")
    if sp and sp > 1:
        reduced_in = config.get("seq_parallel_communication_data_type", "fp32")
    settings = _settings(
        zero,
        overlap=zero.overlap_comm if block.get("overlap_comm") not in (None, "auto") else None,
        parameters_offloaded=bool(_device(zero.offload_param)),
        state_on_nvme=_device(zero.offload_optimizer) == "nvme",
        gradient_bytes=4 if rules.block(config, "data_types").get("grad_accum_dtype") in _FP32_NAMES else 2,
        groups=ONE_GROUP if optimizer else BY_DECAY,
        unfused=bool(params.get("torch_adam")) and not params.get("fused"),
        fp16=fp16,
        pinned=bool(zero.offload_optimizer and zero.offload_optimizer.pin_memory),
        reduces_in_fp32=reduced_in in _FP32_NAMES,
        stock_master_bytes=master_bytes,
        stock_moment_bytes=moment_bytes,
        muon=kind == "muon",
    )
    layout = {
        "zero": None if block.get("stage") == "auto" else int(zero.stage),
        "offload": bool(_device(zero.offload_optimizer)),
        "tp": _count(rules.block(config, "tensor_parallel"), "autotp_size"),
        "sp": sp,
        "micro_batch": _count(config, "train_micro_batch_size_per_gpu"),
        "accumulation": _count(config, "gradient_accumulation_steps"),
    }
    layout = {key: value for key, value in layout.items() if value is not None}
    batch_size = _count(config, "train_batch_size")
    return Configured(settings, layout, batch_size, _mode(config, fp16), notes, _caveats(config), config)


def without_engine(given: launch_files.WithoutEngine, hidden: int) -> Configured:
    layout = {"zero": 3 if given.is_sharded else 0, "accumulation": 1}
    layout |= {"offload": given.offload, "activation_checkpointing": given.activation_checkpointing}
    caveats = [f"the plan leaves out what {name} changes" for name in given.not_planned]
    settings = of_the_built_in_loop(hidden).settings
    return Configured(settings, layout, mode=_mode({}, fp16=False), caveats=caveats, fsdp=given.fsdp)


def read(path: Path, hidden: int) -> Configured:
    """Reads a ds_config or an Accelerate config, for a model of this hidden size."""
    given = launch_files.read(path, versions.known_config_keys(), needs_engine=False)
    try:
        found = given.without_engine
        configured = without_engine(found, hidden) if found else _read(given.ds_config, hidden)
    except ValueError as error:
        raise ValueError(f"In the config {path}: {error}") from error
    configured.notes += given.notes
    if given.processes:
        configured.layout["gpus"] = given.processes
    return configured
