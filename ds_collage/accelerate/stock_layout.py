"""Gives the Trainer and Accelerate the state dicts that the job would have had without ds-collage.

So their files can be resumed with torch's optimizer, and the files of such a run can be resumed here.
"""

import contextlib
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ds_collage._patching import replaced
from ds_collage.accelerate import loading, weights
from ds_collage.accelerate.prepared import PreparedOptimizer
from ds_collage.optim import dtensors, hyperparameters
from ds_collage.optim.algorithms import ADAMW
from ds_collage.optim.updater import Updater
from ds_collage.storage.modes import SLOTS, WEIGHT, WEIGHT_DELTA, chunks, value_of, window


@torch.no_grad()
def _decoded(param: Tensor, stored: Mapping[str, Tensor], key: str, dtype: torch.dtype, on_host: bool) -> Tensor:
    """Returns a stored value as a new tensor that is sharded like the parameter. Zeros if none is stored."""
    whole = param.detach().to("cpu" if on_host else param.device, dtype, copy=True).contiguous()
    flat = dtensors.local(whole).view(-1).zero_()
    for part in chunks(len(flat) if key in stored else 0):
        flat[part] = value_of(window(stored, part), key).to(flat.device)
    return whole


@contextmanager
def fp32_weights(optimizers: list[PreparedOptimizer], saving: bool, writes: bool = False) -> Iterator[None]:
    """Makes the models' state dicts hold weight + δ for each weight that would have been fp32.

    Args:
        optimizers: those whose models are meant.
        saving: False for a load, where FSDP2 reads the files into such a state dict.
        writes: whether this rank saves the weights that are not sharded.
    """
    updaters = {param: Updater(each.optimizer) for each in optimizers for _, param in each.params()}
    made = weakref.WeakValueDictionary[int, Tensor]()  # tied weights must stay one tensor

    def widen(module: nn.Module, state_dict: dict[str, Any], prefix: str, _metadata: Any) -> None:
        for name, param in module.named_parameters(recurse=False, remove_duplicate=False):
            is_wanted = param in updaters and weights.stock_dtype(param) != param.dtype
            is_wanted &= writes or dtensors.sharding_of(param) is not None
            if is_wanted and state_dict.get(prefix + name, param) is not param:  # keep_vars asks for the parameter
                if (wide := made.get(id(param))) is None:
                    stored = {WEIGHT: dtensors.local(param.detach()).contiguous()}
                    if (delta := updaters[param].delta(param)) is not None:
                        stored[WEIGHT_DELTA] = dtensors.local(delta).to(stored[WEIGHT].device)
                    wide = made[id(param)] = _decoded(param, stored, WEIGHT, torch.float32, on_host=saving)
                state_dict[prefix + name] = wide

    with contextlib.ExitStack() as hooks:
        for module in {module for each in optimizers for model in each.models for module in model.modules()}:
            hooks.enter_context(module.register_state_dict_post_hook(widen))
        if not saving:
            hooks.enter_context(loading.DirectCopies([each.optimizer for each in optimizers]))
        yield


def _stock_entry(updater: Updater, group: dict[str, Any], param: Tensor, state: Any, saving: bool) -> dict[str, Any]:
    """Returns a parameter's entry in torch's layout. A save gets the moments on the host, and a load fp32 room."""
    state = updater.ensure_state(param, group) if state and saving else {}
    stored = {key: dtensors.local(state[key]) for key in SLOTS if key in state}
    entry = {key: value for key, value in state.items() if key not in SLOTS}
    entry.pop("step", None)
    if not updater.algorithm(group).orthogonalizes:  # torch's Muon counts no steps
        entry["step"] = torch.tensor(float(state.get("step", 0)), dtype=torch.float32, device="cpu")
    for key in updater.algorithm(group).moments_for(group):
        is_fp32 = not saving or param.dtype != torch.bfloat16 or getattr(stored.get(key), "dtype", 0) == torch.float32
        entry[key] = _decoded(param, stored, key, torch.float32 if is_fp32 else torch.bfloat16, on_host=saving)
    return entry


@contextmanager
def torch_state(prepared: PreparedOptimizer, saving: bool, writes: bool = False) -> Iterator[None]:
    """Makes the optimizer's state_dict that of torch's optimizer. The arguments are those of `fp32_weights`."""
    optimizer, updater = prepared.optimizer, Updater(prepared.optimizer)
    is_sharded = any(dtensors.sharding_of(param) for _, param in prepared.params())

    def convert(_optimizer: Any, saved: dict[str, Any]) -> dict[str, Any]:
        state, groups = {}, []
        for group, saved_group in zip(optimizer.param_groups, saved["param_groups"], strict=True):
            for param, index in zip(group["params"], saved_group["params"], strict=True):
                own = optimizer.state.get(param)
                # A sharded load fails on any key that is not saved, so unused parameters get their zeros too.
                if (is_sharded and param.requires_grad) or (own and writes):
                    state[index] = _stock_entry(updater, group, param, own, saving)
            defaults = torch.optim.AdamW([torch.zeros(0)]).defaults if updater.algorithm(group) is ADAMW else {}
            keys = hyperparameters.without_unused_flags(saved_group)
            keys = defaults | prepared.stock_defaults | keys if saving else keys
            groups.append({key: value for key, value in keys.items() if key not in prepared.added_keys})
        return {"state": state, "param_groups": groups}

    def state_dict() -> dict[str, Any]:
        with optimizer.register_state_dict_post_hook(convert, prepend=True):
            return torch.optim.Optimizer.state_dict(optimizer)

    for _, param in prepared.params()[:1]:  # torch.distributed.checkpoint would step an optimizer that has no entry
        optimizer.state.setdefault(param, {})
    with replaced(optimizer, state_dict=state_dict):
        yield
