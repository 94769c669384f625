"""Builds the real model on the meta device, as one rank holds it: with its adapters, and split if it can be."""

import fnmatch
import importlib.util
import itertools
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
from torch import nn

from ds_collage._messages import one_line
from ds_collage.checkpoint.model_files import dtype_key
from ds_collage.memory.tracing import stand_ins
from ds_collage.training import architectures

MAX_TENSORS, MAX_PARAMETERS = 200_000, 10**13
ALL_LINEAR = "all-linear"


@dataclass(frozen=True)
class Lora:
    rank: int
    targets: str | list[str] = ALL_LINEAR
    dropout: float = 0.0
    also_trained: list[str] | None = None


def lora_of(adapter: dict[str, Any] | None, rank: int | None, targets: list[str] | None) -> Lora | None:
    """Returns the LoRA settings from the flags, or else from an adapter's config."""
    adapter = adapter or {}
    if adapter and str(adapter["peft_type"]).upper() != "LORA":
        raise ValueError(f"Only LoRA adapters can be planned, and this one's peft_type is {adapter['peft_type']}.")
    if not rank and not adapter:
        if targets:
            raise ValueError("--lora-targets needs --lora-rank.")
        return None
    chosen = targets or adapter.get("target_modules") or ALL_LINEAR
    chosen = ALL_LINEAR if chosen == [ALL_LINEAR] else chosen
    return Lora(rank or adapter.get("r", 8), chosen, adapter.get("lora_dropout") or 0.0, adapter.get("modules_to_save"))


def _at_most(count: int) -> Any:
    made = itertools.count(1)

    def refuse(*_: object) -> None:
        if next(made) > count:
            raise ValueError(f"it has more than the limit of {count:,} tensors.")

    return nn.modules.module.register_module_parameter_registration_hook(refuse)


@contextmanager
def _without_hub_kernels() -> Iterator[None]:
    """Keeps models from fetching kernels from the Hub, which are remote code, when they are imported or built."""

    def refuse(*_: object, **__: object) -> None:
        raise FileNotFoundError("planning fetches no kernels")

    with ExitStack() as patches:
        patches.enter_context(mock.patch.dict(os.environ, USE_HUB_KERNELS="NO"))
        if importlib.util.find_spec("kernels"):
            patches.enter_context(mock.patch("kernels.get_kernel", refuse))
        yield


def build(config: Any, task: str, attention: str | None) -> Any:
    options = {dtype_key(config): torch.bfloat16, "trust_remote_code": architectures.runs_own_code(config)}
    options["attn_implementation"] = stand_ins.MASKLESS if attention == "flash" else attention
    config = architectures.ready_to_train(config)
    config._attn_implementation = None  # which could name a kernel to fetch
    with architectures.building(config), _without_hub_kernels(), torch.device("meta"), _at_most(MAX_TENSORS):
        model = architectures.maker(task).from_config(config, **options).train()
    if (count := sum(param.numel() for param in model.parameters())) > MAX_PARAMETERS:
        raise ValueError(f"The model has {count:,} parameters, and the limit is {MAX_PARAMETERS:,}.")
    return model.to("meta")


def cast(model: Any, kept_in_fp32: set[str]) -> None:
    """Casts the parameters to 16 bits, as the engine does, except those that DeepSpeed keeps in fp32."""
    for name, param in model.named_parameters():
        if param.is_floating_point():
            param.data = param.data.to(torch.float32 if name in kept_in_fp32 else torch.bfloat16)


def add_adapters(model: Any, lora: Lora, in_fp32: bool) -> None:
    if not importlib.util.find_spec("peft"):
        raise ValueError("Planning LoRA needs `pip install peft`.")
    with _without_hub_kernels():
        import peft

    more = {"lora_dropout": lora.dropout, "modules_to_save": lora.also_trained}
    try:
        with torch.device("meta"):
            peft.inject_adapter_in_model(peft.LoraConfig(r=lora.rank, target_modules=lora.targets, **more), model)
    except Exception as error:
        raise ValueError(f"peft cannot add LoRA to this model: {one_line(error)}") from error
    for param in model.parameters():  # peft makes them fp32, and DeepSpeed casts a model that is not yet partitioned
        if param.requires_grad:
            param.data = param.data.to(torch.float32 if in_fp32 else torch.bfloat16)


def _cut(module: nn.Module, name: str, dimension: int, parts: int) -> None:
    if (param := getattr(module, name, None)) is not None:  # in place, so that tied weights stay tied
        shape = list(param.shape)
        shape[dimension] = -(-shape[dimension] // parts)
        param.data = param.data.new_empty(shape)


def split(model: Any, parts: int, pipelined: bool) -> bool:
    """Cuts the model to one tensor-parallel rank's part. Returns False if the model has no usable plan for that."""
    plan = architectures.language_part(model.config).base_model_tp_plan or {}
    cuts = {}
    for name, module in model.named_modules():
        style = next((style for pattern, style in plan.items() if fnmatch.fnmatch(name, f"*{pattern}")), None)
        if style in ("colwise", "rowwise") and isinstance(module, nn.Linear):
            cuts[module] = style
    for module, style in cuts.items():
        _cut(module, "weight", int(style == "rowwise"), parts)
        if style == "colwise":
            _cut(module, "bias", 0, parts)
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    tied = head is not None and head.weight is embedding.weight
    if cuts and head is not None and not (tied and pipelined):
        _cut(head, "weight", 0, parts)
        _cut(head, "bias", 0, parts)
        if not tied:
            _cut(embedding, "weight", 0, parts)
        embedding.padding_idx, vocabulary = None, head.out_features
        head.register_forward_hook(lambda _, __, part: torch.cat([part] * parts, -1)[..., :vocabulary])
    return bool(cuts)


def position_limit(model: Any) -> int | None:
    """Returns the longest sequence that a position embedding allows, or None, as for rotary positions."""
    declared = architectures.positions(model.config)
    for name, tensor in [*model.named_parameters(), *model.named_buffers()]:
        if tensor.dim() == 2 and 0 <= len(tensor) - declared <= 4 and ("pos" in name or "wpe" in name) and declared:
            padding = getattr(model.get_submodule(name.rpartition(".")[0]), "padding_idx", None)
            return declared if padding is None else min(declared, len(tensor) - padding - 1)
    return None
