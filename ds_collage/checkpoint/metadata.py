"""Plain data that a checkpoint holds beyond DeepSpeed's own keys: the model's description, and the loss scale."""

import contextlib
import json
import sys
from collections.abc import Container, Mapping
from typing import Any

import torch
from torch import Tensor

MODEL_KEY = "collage_model"
DATA_FIRST = "use_data_before_expert_parallelism"


def saved_description(model: Mapping[str, Any]) -> Mapping[str, Any]:
    return model.get(MODEL_KEY) or {}


def _is_instance(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _of_transformers(module: Any) -> dict[str, Any]:
    base = module.get_base_model() if _is_instance(module, "peft.peft_model", "PeftModel") else module
    if not _is_instance(base, "transformers.modeling_utils", "PreTrainedModel"):
        return {}
    found = {"source": str(base.config.name_or_path), "class": type(base).__name__.removeprefix("FSDP")}
    generation = getattr(base, "generation_config", None)
    for key, config in {"config": base.config, "generation_config": generation}.items():
        with contextlib.suppress(TypeError, ValueError):  # a config that is no JSON must not cost a checkpoint
            found |= {key: config.to_json_string()} if config else {}
    if adapters := getattr(module, "peft_config", None):
        active = module.active_adapters
        name = (active() if callable(active) else active)[0]
        settings = json.dumps(adapters[name].to_dict(), default=lambda v: sorted(v) if isinstance(v, set) else str(v))
        found |= {"adapter_name": name, "adapter_config": settings}
    return found


def describe_model(
    module: torch.nn.Module, names: Mapping[torch.Tensor, str], settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns what export needs. DeepSpeed omits tied names and buffers for experts, at some stages and versions."""
    found = {DATA_FIRST: bool(settings.get(DATA_FIRST)), **_of_transformers(module)}
    if not hasattr(module, "forward_funcs"):  # a pipeline's names are those of its layers' files
        every_name = module.named_parameters(remove_duplicate=False)
        found["aliases"] = {name: names[param] for name, param in every_name if names.get(param, name) != name}
        found["buffers"] = [name for name, _ in module.named_buffers(remove_duplicate=False)]
    return found


def named_tensors(model: torch.nn.Module) -> dict[str, Tensor]:
    """Returns parameters and saved buffers under every name, without what torch.compile adds. FSDP2's are sharded."""
    state = model.state_dict(keep_vars=True)
    return {name.replace("_orig_mod.", ""): value for name, value in state.items() if isinstance(value, Tensor)}


def first_names(named: dict[str, Tensor]) -> dict[Tensor, str]:
    return {tensor: name for name, tensor in reversed(named.items())}


def describe_without_engine(model: torch.nn.Module, index: int, trained: Container[Tensor]) -> dict[str, Any]:
    """Returns what export needs beside the Trainer's or Accelerate's files. `index` is the number in their names."""
    name_of = first_names(named := named_tensors(model))
    return _of_transformers(model) | {
        "index": index,
        "aliases": {name: name_of[tensor] for name, tensor in named.items() if name_of[tensor] != name},
        "buffers": [name for name, tensor in named.items() if not isinstance(tensor, torch.nn.Parameter)],
        "trained": [name for tensor, name in name_of.items() if tensor in trained],
    }


LOSS_SCALE_KEY = "collage_loss_scale"
_LOSS_SCALE_FIELDS = ("cur_scale", "cur_iter", "last_overflow_iter", "cur_hysteresis")


def loss_scale_state(scaler: Any) -> dict[str, Any] | None:
    """Returns a dynamic loss scaler's state. A static scale has none, since the config gives it."""
    return {name: getattr(scaler, name) for name in _LOSS_SCALE_FIELDS} if getattr(scaler, "dynamic", False) else None


def saved_loss_scale(state: Mapping[str, Any]) -> dict[str, Any] | None:
    return state.get(LOSS_SCALE_KEY) or loss_scale_state(state.get("loss_scaler"))


def restore_loss_scale(scaler: Any, saved: Mapping[str, Any] | None) -> None:
    if saved and scaler.dynamic:
        vars(scaler).update({name: saved[name] for name in _LOSS_SCALE_FIELDS})
