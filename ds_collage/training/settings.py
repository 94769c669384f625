"""Builds the ds_config for the options of a training run."""

import importlib.util
import inspect
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime import lr_schedules

from ds_collage._errors import warn
from ds_collage._messages import closest
from ds_collage.compat import versions
from ds_collage.compat.requirements import is_before
from ds_collage.config import conversion, launch_files, request, rules
from ds_collage.op_builder import stock
from ds_collage.optim.algorithms import ADAMW, MUON, SGD, Algorithm
from ds_collage.storage.modes import MODES
from ds_collage.training import architectures, splits
from ds_collage.training.options import BNB_MODE, FP32_MODE, OPTIMI_MODE, PEER_MODES, Options

_DEFAULTS: dict[Algorithm, dict[str, Any]] = {
    ADAMW: {"lr": 6e-4, "betas": [0.9, 0.95], "eps": 1e-8, "weight_decay": 0.1},
    SGD: {"lr": 1e-3, "weight_decay": 0.0},
    MUON: {"lr": 6e-4, "betas": [0.9, 0.95], "eps": 1e-8, "weight_decay": 0.1, "ns_method": "standard"},
}


def _fill_in(block: dict[str, Any], key: str, flag: Any, default: Any) -> Any:
    if flag is not None or block.get(key, "auto") == "auto":
        block[key] = default if flag is None else flag
    return block[key]


def _set_optimizer(config: dict[str, Any], options: Options) -> None:
    params, algorithm = config["optimizer"]["params"], rules.algorithm_of(config["optimizer"]["type"])
    assert algorithm
    if algorithm is SGD and (options.betas or options.mode in PEER_MODES):
        raise ValueError(f"--config asks for SGD, which takes neither --betas nor --mode {' or '.join(PEER_MODES)}.")
    if algorithm is MUON and options.mode in PEER_MODES:
        raise ValueError(f"--config asks for Muon, and --mode {options.mode} is an AdamW.")
    for key, default in _DEFAULTS[algorithm].items():
        _fill_in(params, key, getattr(options, key, None), default)
    if options.mode is None or options.mode in MODES:
        _fill_in(params, "mode", options.mode, algorithm.default_mode)
        _fill_in(params, "arithmetic", options.arithmetic, "fused")
        _fill_in(params, "metrics_interval", options.metrics_every, 0)
        conversion.check_params(config)
        return
    if algorithm is MUON and (ignored := params.keys() & conversion.IGNORED_BY_STOCK_MUON):
        raise ValueError(f"--mode {options.mode} is DeepSpeed's Muon, which would ignore {min(ignored)}. Remove it.")
    params = {key: params[key] for key in (*algorithm.hyperparameters, *algorithm.other_arguments) if key in params}
    config["optimizer"] = {"type": algorithm.name, "params": params}
    if algorithm is MUON:
        config["zero_allow_untested_optimizer"] = True
    if algorithm is SGD or options.mode in PEER_MODES:
        config["zero_allow_untested_optimizer"] = True
    if options.mode == FP32_MODE:
        del config[options.dtype]
    elif options.mode == OPTIMI_MODE:
        if not importlib.util.find_spec("optimi") or options.dtype != "bf16":
            raise ValueError("--mode optimi needs --dtype bf16 and `pip install torch-optimi`.")
        config["bf16"] |= {"bf16_master_weights_and_grads": True, "bf16_optimizer_states": True}
    elif options.mode == BNB_MODE and (options.offload or not importlib.util.find_spec("bitsandbytes")):
        raise ValueError(f"--mode {BNB_MODE} needs `pip install bitsandbytes`, and no --offload.")


def choose_stock_adam(config: dict[str, Any]) -> None:
    """Gives a baseline DeepSpeed's own Adam on a GPU, if that builds. Else, and on a CPU, it gets torch's fused AdamW.

    That is as fast on a CPU, needs no compiling, and like DeepSpeed's makes no temporaries.
    """
    if get_accelerator().device_name() == "cuda":
        is_offloaded = rules.block(config["zero_optimization"], "offload_optimizer").get("device", "none") != "none"
        op = stock.CPU_ADAM if is_offloaded else stock.FUSED_ADAM
        if not (problem := stock.load(op)):
            return
        warn(f"The baseline runs on torch's fused AdamW, since DeepSpeed's {op} did not build: {problem}")
    config["optimizer"]["params"] |= {"torch_adam": True, "fused": True}


def _set_scheduler(config: dict[str, Any], options: Options) -> None:
    warmup = max(2, options.steps // 20 if options.warmup is None else options.warmup)  # DeepSpeed's least
    length = {"total_num_steps": max(options.steps, warmup + 1), "warmup_type": "linear", "warmup_num_steps": "auto"}
    cosine = {"type": "WarmupCosineLR", "params": {**length, "cos_min_ratio": 0.1}}
    linear = {"type": "WarmupDecayLR", "params": {**length, "warmup_max_lr": "auto"}}
    scheduler = config.setdefault("scheduler", linear if options.linear_decay else cosine)
    if not isinstance(params := scheduler.setdefault("params", {}), dict):
        raise ValueError(f"In the config, scheduler.params must be a {{...}} block, but is {params!r}.")
    defaults = {
        "warmup_min_lr": (None, 0.0),
        "warmup_max_lr": (options.lr, config["optimizer"]["params"]["lr"]),
        "warmup_num_steps": (None if options.warmup is None else warmup, warmup),
        "total_num_steps": (None, options.steps),
    }
    for key in params.keys() & defaults.keys():
        _fill_in(params, key, *defaults[key])
    if scheduler.get("type") is not None:
        _check_scheduler(str(scheduler["type"]), params)


def _check_scheduler(name: str, params: dict[str, Any]) -> None:
    """Checks the scheduler block early. DeepSpeed would fail on a mistake only once the model is built."""
    kind = getattr(lr_schedules, name, None) or getattr(torch.optim.lr_scheduler, name, None)
    if not inspect.isclass(kind):
        match = closest(name, by_lower_case := {known.lower(): known for known in lr_schedules.VALID_LR_SCHEDULES})
        hint = f" Did you mean {by_lower_case[match]!r}?" if match else ""
        raise ValueError(
            f"In the config: unknown scheduler {name!r}.{hint} Choose from {', '.join(by_lower_case.values())}, or "
            "a class of torch.optim.lr_scheduler."
        )
    try:
        inspect.signature(kind).bind(None, **params)
    except TypeError as error:
        raise ValueError(f"In the config, scheduler.params does not suit {name}: {error}.") from error


def _accumulation_for(batch_size: int, micro_batch: int, model_parallel: int) -> int:
    """Returns the number of micro-batches that comes closest to the config's global batch."""
    ranks = torch.distributed.get_world_size() if torch.distributed.is_initialized() else 1
    at_once = micro_batch * max(1, ranks // model_parallel)
    accumulation = max(1, round(batch_size / at_once))
    if accumulation * at_once != batch_size:
        warn(
            f"With --micro-batch {micro_batch} on these ranks, a step has {accumulation * at_once} sequences, and not "
            f"the config's train_batch_size of {batch_size}. Choose a micro-batch that divides it."
        )
    return accumulation


def _set_batch(config: dict[str, Any], options: Options) -> None:
    batch_size = config.get("train_batch_size")
    if options.micro_batch and options.accumulation is None and type(batch_size) is int and batch_size > 0:
        model_parallel = tensor_degree(config, options) * options.pp
        config["gradient_accumulation_steps"] = _accumulation_for(batch_size, options.micro_batch, model_parallel)
    flagged = options.micro_batch is not None or options.accumulation is not None
    if flagged or config.get("train_batch_size", "auto") == "auto":
        config.pop("train_batch_size", None)
        _fill_in(config, "train_micro_batch_size_per_gpu", options.micro_batch, 8)
        _fill_in(config, "gradient_accumulation_steps", options.accumulation, 1)
    elif options.pp == 1:  # DeepSpeed counts AutoTP's ranks as if they were data-parallel
        config["train_batch_size"] *= tensor_degree(config, options)
    for key in ("train_micro_batch_size_per_gpu", "gradient_accumulation_steps"):
        if config.get(key) == "auto":  # DeepSpeed derives it from train_batch_size
            del config[key]


def _set_zero(config: dict[str, Any], options: Options, hidden_size: int) -> None:
    zero = config["zero_optimization"] = rules.block(config, "zero_optimization")
    stage = _fill_in(zero, "stage", options.zero, 0 if options.config else 1 if options.pp > 1 else 2)
    # In proportion to the model, as the Hugging Face Trainer has them. DeepSpeed's 500M would dwarf a small one.
    for key, size in rules.auto_sizes(hidden_size).items():
        if stage == 3 or not key.startswith("stage3_"):
            _fill_in(zero, key, None, size)
    splits.check_stage(stage, options.pp, options.offload)
    if options.offload:
        zero["offload_optimizer"] = {"device": "cpu", "pin_memory": get_accelerator().device_name() != "cpu"}
    for name in ("offload_optimizer", "offload_param"):
        if name in zero:
            zero[name] = {key: value for key, value in rules.block(zero, name).items() if value != "auto"}


def tensor_degree(config: dict[str, Any], options: Options) -> int:
    return options.tp or rules.block(config, "tensor_parallel").get("autotp_size") or 1


def dtype_of(config: dict[str, Any]) -> torch.dtype:
    if rules.block(config, "bf16").get("enabled"):
        return torch.bfloat16
    return torch.float16 if rules.block(config, "fp16").get("enabled") else torch.float32


def _check_stock_muon(config: dict[str, Any]) -> None:
    """Makes sure that the baseline is a correct Muon."""
    zero = config["zero_optimization"]
    if is_before("0.20.3") or (zero["stage"] and config["gradient_clipping"]):
        raise ValueError(
            'DeepSpeed\'s Muon is a valid baseline only from 0.20.3 on, and with "gradient_clipping": 0 in the config: '
            "it would clip its finished update."
        )
    if zero["stage"] == 3:
        zero["reduce_scatter"] = False  # which it refuses


def converted_config(options: Options) -> dict[str, Any]:
    given = launch_files.read(options.config, versions.known_config_keys()).ds_config if options.config else {}
    if str(rules.block(given, "optimizer").get("type")).lower() == "muon":
        given = rules.with_numbers_parsed(given)
        stage = rules.block(given, "zero_optimization").get("stage", 0)
        rules.check_stock_muon_clipping(
            stage, 1.0 if (limit := given.get("gradient_clipping", 1.0)) == "auto" else limit
        )
    return conversion.convert(given, versions.known_config_keys(), dtype=options.dtype).config


def ds_config(options: Options, model_config: Any) -> dict[str, Any]:
    config = converted_config(options)
    config[request.KEY] = False  # or DS_COLLAGE would turn a stock baseline into ours
    _set_optimizer(config, options)
    _set_scheduler(config, options)
    _set_batch(config, options)
    _set_zero(config, options, architectures.hidden_size(model_config))
    if config["optimizer"]["type"] in (ADAMW.name, MUON.name) and options.mode not in PEER_MODES:
        choose_stock_adam(config)
    if options.mode == OPTIMI_MODE and (options.offload or not config["zero_optimization"]["stage"]):
        raise ValueError("--mode optimi needs --zero 1, 2 or 3 without --offload: else DeepSpeed keeps fp32 masters.")
    _fill_in(config, "gradient_clipping", None, 1.0)
    if config["optimizer"]["type"] == MUON.name:
        _check_stock_muon(config)
    _fill_in(config, "steps_per_print", None, 10**9)
    if options.tp:
        # A tied embedding is split together with the head, unasked.
        untied = options.tp > 1 and not model_config.tie_word_embeddings
        embedding = {"vocab_parallel_embedding": untied} if versions.SPLITS_EMBEDDINGS else {}
        config["tensor_parallel"] = {**embedding, **rules.block(config, "tensor_parallel"), "autotp_size": options.tp}
    return config
