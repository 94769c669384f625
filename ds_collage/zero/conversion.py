"""Rewrites any ds_config for CollageAdamW, and says what changed and what will behave differently."""

import copy
import json
from dataclasses import dataclass, field
from typing import Any

from ds_collage._messages import closest
from ds_collage.optim import hyperparameters
from ds_collage.zero import config as rules

_ADAM_TYPES = ("adam", "adamw")
_MASTER_FLAGS = ("bf16_master_weights_and_grads", "bf16_optimizer_states")


@dataclass
class Conversion:
    config: dict[str, Any]
    changes: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)


def convert(original: dict[str, Any], mode: str | None = None) -> Conversion:
    rules.check_keys(original)
    result = Conversion(copy.deepcopy(rules.with_numbers_parsed(original)))
    if result.config != original:
        result.changes.append("numbers written as text are now numbers")
    if not rules.block(original, "optimizer"):
        _add_optimizer(result)
    elif not rules.names_collage(original):
        _replace_optimizer(result)
    params = result.config["optimizer"].setdefault("params", {})
    if mode and params.get("mode") != mode:
        params["mode"] = mode
        result.changes.append(f"optimizer.params.mode is {mode}")
    _use_bf16(result)
    _check_params(params)
    rules.check_supported(result.config)
    return result


def _check_params(params: dict[str, Any]) -> None:
    given = {key: value for key, value in rules.optimizer_arguments(params).items() if value != "auto"}
    valid = {"lr": 0, "betas": (0, 0), "eps": 0, "weight_decay": 0, "mode": "plus", "arithmetic": "fused"}
    hyperparameters.checked(valid | given)


def _add_optimizer(result: Conversion) -> None:
    for_trainer = '"auto"' in json.dumps(result.config)
    params = dict.fromkeys(("lr", "betas", "eps", "weight_decay"), "auto") if for_trainer else {}
    result.config["optimizer"] = {"type": rules.OPTIMIZER_TYPE, "params": params}
    values = '"auto" values' if for_trainer else "torch's defaults (lr 1e-3, weight decay 0.01): set your own"
    result.changes.append(f"added an optimizer block, with {values}")
    result.differences += [
        "With an optimizer block the Hugging Face Trainer decays norms and biases too, which its own optimizer does "
        "not. To keep them undecayed, delete the block and pass optimizer_cls_and_kwargs (docs/compatibility.md).",
        "An optimizer that the script passes to deepspeed.initialize overrides the block: pass none, or pass a "
        "ds_collage.CollageAdamW. Accelerate wants its DummyOptim when there is a block.",
    ]


def _replace_optimizer(result: Conversion) -> None:
    block = result.config["optimizer"]
    if not block.get("type"):
        raise ValueError('The optimizer block has no "type". Write AdamW there, or remove the block.')
    old_type, params = str(block["type"]), block.setdefault("params", {})
    kind = old_type.strip().lower()
    if kind not in _ADAM_TYPES:
        match = closest(kind, [rules.OPTIMIZER_TYPE.lower()], cutoff=0.7)
        hint = (
            f"Did you mean {rules.OPTIMIZER_TYPE}?"
            if match
            else "To change the algorithm, set AdamW and its rate first."
        )
        raise ValueError(
            f"The optimizer type {old_type} is another algorithm than AdamW, which ds-collage runs. {hint}"
        )
    block["type"] = rules.OPTIMIZER_TYPE
    result.changes.append(f"optimizer.type: {old_type} is now {rules.OPTIMIZER_TYPE}")

    decoupled = params.get("adam_w_mode", True) or kind == "adamw"
    if not decoupled and params.get("weight_decay", 0) != 0:
        raise ValueError(
            "adam_w_mode false adds weight decay to the gradient (L2), and CollageAdamW has only AdamW's decoupled "
            "decay. Remove adam_w_mode and choose weight_decay anew."
        )
    if "weight_decay" not in params and not (params.get("torch_adam") and decoupled):
        params["weight_decay"] = 0.0
        result.changes.append("optimizer.params.weight_decay is 0, as DeepSpeed's Adam assumed; ours would take 0.01")
    if params.get("bias_correction") is False:
        result.differences.append(
            "CollageAdamW always corrects Adam's bias. Without that the first few hundred steps were up to six "
            "times larger, so check your warm-up."
        )
    if "max_grad_norm" in params:
        result.config.setdefault("gradient_clipping", params["max_grad_norm"])
        result.changes.append(f"gradient_clipping is {result.config['gradient_clipping']}, in place of max_grad_norm")
    for key in (*rules.IGNORED_PARAMS, "adam_w_mode", "bias_correction", "max_grad_norm"):
        if key in params:
            del params[key]
            result.changes.append(f"removed optimizer.params.{key}")


def _use_bf16(result: Conversion) -> None:
    config = result.config
    for name in ("fp16", "amp", "torch_autocast"):
        if rules.block(config, name).get("enabled", False) is not False:
            del config[name]
            result.changes.append(f"removed the {name} block")
    bf16 = rules.block(config, "bf16") or rules.block(config, "bfloat16")
    config.pop("bfloat16", None)
    config["bf16"] = bf16
    if bf16.get("enabled") is not True:
        bf16["enabled"] = True
        result.changes.append("bf16.enabled is true")
        result.differences.append(
            "The model trains in bf16, without loss scaling. That needs a GPU with bf16 (A100 or later, not V100). "
            "With the Trainer, pass bf16=True and not fp16=True."
        )
    for flag in _MASTER_FLAGS:
        if bf16.pop(flag, None) is not None:
            result.changes.append(f"removed bf16.{flag}: there are no master weights")
    if rules.block(config, "data_types").get("grad_accum_dtype") == "fp16":
        config["data_types"]["grad_accum_dtype"] = "bf16"
        result.changes.append("data_types.grad_accum_dtype: fp16 is now bf16")
    if bf16.get("check_grad_overflow") is False:
        result.differences.append(
            "A step with an infinite or NaN gradient is skipped, whatever check_grad_overflow says."
        )
