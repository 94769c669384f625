"""Rewrites any ds_config for our optimizers, and says what changed and what will behave differently."""

import copy
import json
from dataclasses import dataclass, field
from typing import Any

from ds_collage._errors import warn
from ds_collage._messages import TURN_IT_OFF
from ds_collage.config import request, rules
from ds_collage.optim import hyperparameters
from ds_collage.optim.algorithms import ADAMW, MUON, SGD, Algorithm

_REPLACEMENTS = {"adam": ADAMW, "adamw": ADAMW, "sgd": SGD, "muon": MUON}
IGNORED_BY_STOCK_MUON = ("ns_steps", "ns_coefficients", "nesterov", "adjust_lr_fn")
_MASTER_FLAGS = ("bf16_master_weights_and_grads", "bf16_optimizer_states", "fp16_master_weights_and_grads")


@dataclass
class Conversion:
    config: dict[str, Any]
    changes: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)


def convert(
    original: dict[str, Any], known: rules.KnownKeys, mode: str | None = None, dtype: str = "bf16"
) -> Conversion:
    rules.check_keys(original, known)
    result = Conversion(copy.deepcopy(rules.with_numbers_parsed(original)))
    if result.config != original:
        result.changes.append("numbers written as text are now numbers")
    if not rules.block(original, "optimizer"):
        _add_optimizer(result)
    elif not rules.has_collage_optimizer(original):
        _replace_optimizer(result)
    params = result.config["optimizer"].setdefault("params", {})
    if (asked := request.in_config(original)) is not None and request.has_key(original):
        params.update(request.with_a_mode(asked, fp16=dtype == "fp16"))
        result.changes.append(f"moved the {request.KEY} key's settings to optimizer.params")
    result.config.pop(request.KEY, None)
    if mode and params.get("mode") != mode:
        params["mode"] = mode
        result.changes.append(f"optimizer.params.mode is {mode}")
    _use_dtype(result, dtype)
    check_params(result.config)
    rules.check_supported(result.config)
    return result


def check_params(config: dict[str, Any]) -> None:
    params, algorithm = config["optimizer"]["params"], rules.algorithm_of(config["optimizer"]["type"])
    assert algorithm
    given = {key: value for key, value in rules.optimizer_arguments(algorithm, params).items() if value != "auto"}
    hyperparameters.checked_interval(algorithm, given.get("metrics_interval"))
    group = hyperparameters.checked(algorithm, {"mode": algorithm.default_mode, "arithmetic": "fused", **given})
    if algorithm is MUON:
        rules.check_muon_supported(config)
    if rules.block(config, "fp16").get("enabled"):
        hyperparameters.check_fp16(algorithm, group)


def _add_optimizer(result: Conversion) -> None:
    for_trainer = '"auto"' in json.dumps(result.config)
    params = dict.fromkeys(("lr", "betas", "eps", "weight_decay"), "auto") if for_trainer else {}
    result.config["optimizer"] = {"type": ADAMW.optimizer_type, "params": params}
    values = '"auto" values' if for_trainer else "torch's defaults (lr 1e-3, weight decay 0.01): set your own"
    result.changes.append(f"added an optimizer block, with {values}")
    result.differences.append(
        "With an optimizer block the Hugging Face Trainer decays norms and biases too, and the framework's own "
        'groups are lost. To keep them, do not convert: add "collage": {} to the original (docs/frameworks.md).'
    )


def _replace_optimizer(result: Conversion) -> None:
    block = result.config["optimizer"]
    if not block.get("type"):
        raise ValueError('The optimizer block has no "type". Write AdamW there, or remove the block.')
    old_type, params = str(block["type"]), block.setdefault("params", {})
    kind = old_type.strip().lower()
    if kind not in _REPLACEMENTS:
        meant = rules.probably_meant(kind)
        hint = f"Did you mean {meant}?" if meant else "To change the algorithm, set AdamW and its lr first."
        raise ValueError(
            f"The optimizer type {old_type} is another algorithm than AdamW, SGD and Muon, which ds-collage runs. "
            f"{hint}"
        )
    block["type"] = _REPLACEMENTS[kind].optimizer_type
    result.changes.append(f"optimizer.type: {old_type} is now {block['type']}")
    if _REPLACEMENTS[kind] is ADAMW:
        _keep_adams_meaning(result, kind, params)
    elif _REPLACEMENTS[kind] is MUON:
        _keep_muons_meaning(result, params)
        if rules.block(result.config, "zero_optimization").get("stage") and result.config.get("gradient_clipping", 1):
            result.differences.append(
                "With gradient_clipping, DeepSpeed's Muon shrank its finished update, often a hundredfold or more. "
                "CollageMuon clips the gradient. Choose the learning rate anew."
            )
    _drop_stock_params(result, params)


def from_stock_block(block: dict[str, Any]) -> tuple[Algorithm, dict[str, Any]]:
    """Returns the algorithm that replaces a stock optimizer block, and its arguments with the same meaning."""
    kind, params, result = str(block["type"]).strip().lower(), dict(rules.block(block, "params")), Conversion({})
    if _REPLACEMENTS.get(kind) is MUON:
        _keep_muons_meaning(result, params)
        for difference in result.differences:
            warn(difference)
    elif _REPLACEMENTS.get(kind) is ADAMW:
        _keep_adams_meaning(result, kind, params)
    else:
        raise ValueError(
            f"This job asks for ds-collage, which replaces AdamW and Muon, but its optimizer is {block['type']}. "
            f"Choose AdamW, Muon or CollageSGD, or {TURN_IT_OFF}."
        )
    return _REPLACEMENTS[kind], {key: value for key, value in params.items() if key != "adam_w_mode"}


def _keep_muons_meaning(result: Conversion, params: dict[str, Any]) -> None:
    defaults = {"weight_decay": 0.0, "eps": 1e-10, "ns_method": "gram"}
    defaults |= {} if "lr" in params else {"muon_lr": 0.02, "adam_lr": 3e-4}
    for key in sorted(defaults.keys() - params.keys()):
        params[key] = defaults[key]
        result.changes.append(f"optimizer.params.{key} is {params[key]}, as DeepSpeed's Muon assumed")
    _keep_adams_meaning(result, "adam", params)
    if ignored := [key for key in IGNORED_BY_STOCK_MUON if key in params]:
        result.differences.append(
            f"DeepSpeed's Muon ignores {', '.join(ignored)}, and CollageMuon honours that, so its steps may differ. "
            "Remove the key for the same steps as before."
        )


def _keep_adams_meaning(result: Conversion, kind: str, params: dict[str, Any]) -> None:
    decoupled = params.get("adam_w_mode", True) or kind == "adamw"
    if not decoupled and params.get("weight_decay", 0) != 0:
        raise ValueError(
            "adam_w_mode false adds weight decay to the gradient (L2), and CollageAdamW has only AdamW's decoupled "
            "decay. Remove adam_w_mode and choose weight_decay anew."
        )
    if "weight_decay" not in params and not (params.get("torch_adam") and decoupled):
        params["weight_decay"] = 0.0
        result.changes.append("optimizer.params.weight_decay is 0, as DeepSpeed's Adam assumed, and not 0.01")
    if params.get("bias_correction") is False:
        result.differences.append(
            "CollageAdamW always corrects Adam's bias. Without that the first few hundred steps were up to six "
            "times larger, so check your warm-up."
        )


def _drop_stock_params(result: Conversion, params: dict[str, Any]) -> None:
    if "max_grad_norm" in params:
        result.config.setdefault("gradient_clipping", params["max_grad_norm"])
        result.changes.append(f"gradient_clipping is {result.config['gradient_clipping']}, in place of max_grad_norm")
    for key in (*rules.IGNORED_PARAMS, "adam_w_mode", "bias_correction", "max_grad_norm"):
        if key in params:
            del params[key]
            result.changes.append(f"removed optimizer.params.{key}")


_CONSEQUENCES = {
    "bf16": "The model trains in bf16, without loss scaling. That needs a GPU with bf16 (A100 or later; on a V100, "
    "convert with --dtype fp16). With the Trainer, pass bf16=True and not fp16=True.",
    "fp16": "The model trains in fp16, with loss scaling. With the Trainer, pass fp16=True and not bf16=True.",
}


def _use_dtype(result: Conversion, dtype: str) -> None:
    config, other = result.config, "fp16" if dtype == "bf16" else "bf16"
    if old_spelling := config.pop("bfloat16", None):
        config["bf16"] = rules.block(config, "bf16") or old_spelling
    in_bf16_already = dtype == "bf16" and rules.block(config, dtype).get("enabled") is True
    for name in (other, "amp", *([] if in_bf16_already else ["torch_autocast"])):
        if rules.block(config, name).get("enabled", False) is not False:
            del config[name]
            result.changes.append(f"removed the {name} block")
    precision = config[dtype] = rules.block(config, dtype)
    if precision.get("enabled") is not True:
        precision["enabled"] = True
        result.changes.append(f"{dtype}.enabled is true")
        result.differences.append(_CONSEQUENCES[dtype])
    for flag in _MASTER_FLAGS:
        if precision.pop(flag, None) is not None:
            result.changes.append(f"removed {dtype}.{flag}: there are no master weights")
    if rules.block(config, "data_types").get("grad_accum_dtype") == other:
        config["data_types"]["grad_accum_dtype"] = dtype
        result.changes.append(f"data_types.grad_accum_dtype: {other} is now {dtype}")
    if precision.get("check_grad_overflow") is False:
        result.differences.append(
            "A step with an infinite or NaN gradient is skipped, whatever check_grad_overflow says."
        )
