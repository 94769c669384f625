"""Keeps Accelerate's FSDP2 from casting a bf16 model up, and saves the fp32 weights that it would have had."""

import collections
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any
from unittest import mock

import torch
from accelerate.utils import fsdp_utils
from torch import nn

from ds_collage._patching import Original, replaced
from ds_collage.checkpoint.metadata import first_names, named_tensors
from ds_collage.optim import dtensors
from ds_collage.optim.state import Record
from ds_collage.state import deltas, sharded_weights


def would_cast_up(accelerator: Any, model: nn.Module) -> bool:
    """Whether FSDP2 is about to make fp32 copies of a model that trains mostly bf16 weights."""
    sizes = collections.Counter[torch.dtype]()
    for param in model.parameters():
        sizes[param.dtype] += param.numel() * param.requires_grad
    is_new = not any(map(dtensors.sharding_of, model.parameters()))
    casts = accelerator.mixed_precision != "no" and accelerator.scaler is None
    return is_new and casts and 2 * sizes[torch.bfloat16] > sizes.total()


def _make_all_bf16(model: nn.Module, ignored: set[Any], has_weights: bool) -> dict[str, Any]:
    """FSDP2 allows one dtype in a unit, and computes in bf16 anyway. Returns the values that have more bits."""
    values = {}
    for param, name in first_names(named_tensors(model)).items():
        holder, is_fp32 = deltas.holder_of(param), isinstance(param, nn.Parameter) and param.dtype == torch.float32
        if param not in ignored and (is_fp32 or (holder and holder.record.delta is not None)):
            values[name] = deltas.whole_value(param) if has_weights and not param.is_meta else None
            param.data = param.data.bfloat16()
    return values


@contextmanager
def sharding_in_bf16(accelerator: Any, model: nn.Module) -> Iterator[None]:
    """Lets the block shard the model. Its few fp32 parameters become bf16 + δ, and lose no bit."""
    plugin = accelerator.state.fsdp_plugin
    from_rank_0, listed = plugin.cpu_ram_efficient_loading, plugin.ignored_modules
    ignored = fsdp_utils.get_parameters_from_modules(listed, model, None) if listed else set()
    in_fp32 = {name for name, each in named_tensors(model).items() if each.dtype == torch.float32}
    values = _make_all_bf16(model, ignored, accelerator.is_main_process or not from_rank_0)
    with replaced(accelerator.state, _mixed_precision="no"):
        yield
    for param, name in first_names(named_tensors(model)).items():
        if not (param.requires_grad or name in values) or (name in in_fp32 and name not in values):
            continue
        if param.dtype != torch.bfloat16:
            raise RuntimeError(
                f"Accelerate has cast {name} to {param.dtype}, which ds-collage cannot prevent in this version of it. "
                "Install the version in ds-collage's constraints.txt."
            )
        holder = deltas.holder_of(param) or deltas.hand_over(param, Record("exact", param.dtype))
        holder.stands_for_fp32 = param.requires_grad or name in in_fp32
        if name in values:
            value = torch.zeros(param.shape, dtype=torch.float32) if values[name] is None else values[name]
            if from_rank_0:
                torch.distributed.broadcast(value := value.to(accelerator.device), 0)
            with deltas.final_loads():
                deltas.write(param, dtensors.local_like(param, value))
    deltas.watch(model)


def _in_fp32(model: nn.Module) -> Any:
    return sharded_weights.fp32_weights([model], lambda _, holder: holder.stands_for_fp32)


def get_state_dict(original: Original, accelerator: Any, model: nn.Module, *args: Any, **kwargs: Any) -> Any:
    with _in_fp32(model) if accelerator.is_fsdp2 else nullcontext():
        return original(accelerator, model, *args, **kwargs)


def stands_for_fp32(model: nn.Module, *_: Any, **__: Any) -> bool:
    holder = next((deltas.holder_of(param) for param in model.parameters() if param.is_floating_point()), None)
    return bool(holder and holder.stands_for_fp32)


def save_pretrained(original: Original, model: nn.Module, *args: Any, **kwargs: Any) -> Any:
    """transformers writes the first parameter's dtype into config.json, and from_pretrained rounds the file to that."""
    with _in_fp32(model), mock.patch.object(type(model), "dtype", torch.float32):
        return original(model, *args, **kwargs)
