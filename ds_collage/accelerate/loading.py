"""Makes model.load_state_dict set δ too, so that fp32 weights, such as an AdamW run's, keep their low bits."""

import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ds_collage.optim import dtensors
from ds_collage.optim.updater import Group, Updater
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, assign, chunks, window

# For each optimizer, the index of each parameter's group. The hooks hold nothing, so that a model can be pickled.
_GROUP_INDICES = weakref.WeakKeyDictionary[Any, dict[Tensor, int]]()


def watch_load_state_dict(model: nn.Module, optimizer: Any) -> None:
    indices = {param: index for index, group in enumerate(optimizer.param_groups) for param in group["params"]}
    _GROUP_INDICES[optimizer] = indices
    for module in model.modules():
        is_watched = _after_load in module._load_state_dict_post_hooks.values()
        if not is_watched and any(param in indices for param in module.parameters(recurse=False)):
            module.register_load_state_dict_pre_hook(_before_load)
            module.register_load_state_dict_post_hook(_after_load)


def _has_delta(param: Tensor) -> bool:
    return param.requires_grad and param.dtype.itemsize == 2


def _trained(module: nn.Module) -> Iterator[tuple[str, Tensor, Updater, Group]]:
    for name, param in module.named_parameters(recurse=False):
        for optimizer, indices in _GROUP_INDICES.items():
            if param in indices and _has_delta(param):
                yield name, param, Updater(optimizer), optimizer.param_groups[indices[param]]


def _before_load(module: nn.Module, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: Any) -> None:
    for name, param, updater, group in _trained(module):
        value = state_dict.get(prefix + name)
        if not isinstance(value, Tensor) or value.shape != param.shape or metadata.get("assign_to_params_buffers"):
            continue
        with updater.writing(param, group) as stored:
            _write(stored, dtensors.local_like(param, value).reshape(-1))
        state_dict[prefix + name] = param.detach()  # torch would round the value in its own way


def _write(stored: dict[str, Tensor], value: Tensor) -> None:
    for part in chunks(value.numel()):
        piece, new = window(stored, part), value[part].to(stored[WEIGHT].device)
        if new.dtype != piece[WEIGHT].dtype:
            assign(piece, WEIGHT, new)
            continue
        if WEIGHT_DELTA in piece:  # a weight that comes back as it was keeps its δ
            piece[WEIGHT_DELTA].masked_fill_(new.view(torch.int16) != piece[WEIGHT].view(torch.int16), 0)
        piece[WEIGHT].copy_(new)


class DirectCopies(TorchFunctionMode):
    """Sets δ when a shard is overwritten by `copy_`, which is how FSDP2 loads a full state dict."""

    def __init__(self, optimizers: list[Any]) -> None:
        super().__init__()
        self._by_address = {
            dtensors.local(param).data_ptr(): (param, Updater(optimizer), group)
            for optimizer in optimizers
            for group in optimizer.param_groups
            for param in group["params"]
            if dtensors.sharding_of(param) and _has_delta(param) and dtensors.local(param).numel()
        }

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.copy_ and type(args[0]) is Tensor and (found := self._by_address.get(args[0].data_ptr())):
            (param, updater, group), (target, value) = found, args[:2]
            if target.shape == value.shape == dtensors.local(param).shape:
                with updater.writing(param, group) as stored:
                    _write(stored, value.reshape(-1))
                return target
        return func(*args, **(kwargs or {}))


def _after_load(module: nn.Module, _incompatible_keys: Any) -> None:
    """Tells the optimizer that δ belongs to the weight that torch has copied. Else loading moments would drop δ."""
    for _, param, updater, group in _trained(module):
        with updater.writing(param, group):
            pass
