"""Hooks on the two usual ways to write a model's weights: load_state_dict and GatheredParameters."""

import functools
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ds_collage._errors import warn
from ds_collage._patching import Original, replaced
from ds_collage.state.writes import Write, for_load
from ds_collage.zero.weights.access import WeightAccess, owner_of

# At stage 3, for each parameter that is gathered for writing: what this rank has loaded into it, or None.
_GATHERED = WeakIdKeyDictionary()
_EDITED, _REPLACED, _REPLACED_IN_FP32 = range(3)


def _tracking_owner(param: Any) -> WeightAccess | None:
    owner = owner_of(param) if isinstance(param, Tensor) else None
    return owner if owner and owner.tracks_writes else None


@torch.no_grad()
def _before_load_state_dict(
    module: torch.nn.Module, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: Any
) -> None:
    for name, param in module.named_parameters(recurse=False):
        owner, value = owner_of(param), state_dict.get(prefix + name)
        if not owner or not isinstance(value, Tensor) or value.shape != param.shape:
            continue
        if not owner.tracks_writes:
            if owner.skips_model_weights:
                state_dict[prefix + name] = param.detach()  # torch copies nothing onto itself
        elif metadata.get("assign_to_params_buffers"):
            warn(
                "ds-collage: load_state_dict(assign=True) puts new parameters into the model, and an engine trains "
                "only those that it started with. To go on training, load without assign."
            )
        elif owner.stage.stage < 3 or param in _GATHERED:
            write = for_load(param, value, owner.visible(param, value))
            state_dict[prefix + name] = write.visible  # torch would round the value in its own way
            if owner.stage.stage < 3:
                owner.apply_writes([write])
            else:
                earlier = _GATHERED[param]  # a tied weight is loaded under each of its names
                replaces_all = write.replaces_all or bool(earlier and earlier.replaces_all)
                _GATHERED[param] = write._replace(visible=param.data, replaces_all=replaces_all)


def watch_load_state_dict(model: torch.nn.Module) -> None:
    for module in model.modules():
        if any(map(owner_of, module.parameters(recurse=False))):
            module.register_load_state_dict_pre_hook(_before_load_state_dict)


def _kind_of(load: Write) -> int:
    if load.fp32_value is not None:
        return _REPLACED_IN_FP32
    return _REPLACED if load.replaces_all else _EDITED


def _broadcast_writes(params: list[Tensor], group: Any, modifier_rank: int) -> list[Write]:
    """Tells all ranks what only the modifier rank knows: whether each value was loaded, and its low bits."""
    device, source = get_accelerator().current_device_name(), comm.get_global_rank(group, modifier_rank)
    loads = [_GATHERED.get(param) for param in params]
    own = [_EDITED if load is None else _kind_of(load) for load in loads]
    kinds = torch.tensor(own, dtype=torch.int32, device=device)
    comm.broadcast(kinds, source, group=group)
    writes = []
    for param, load, kind in zip(params, loads, kinds.tolist(), strict=True):
        fp32_value = None
        if kind == _REPLACED_IN_FP32:
            fp32_value = torch.empty(param.shape, dtype=torch.float32, device=device)
            if comm.get_rank() == source:
                fp32_value.copy_(load.fp32_value)
            comm.broadcast(fp32_value, source, group=group)
            fp32_value = fp32_value.to("cpu")  # otherwise a whole model's values would pile up on the device
        writes.append(Write(param, param.data, fp32_value, kind != _EDITED))
    return writes


class _GatheredContext:
    """Tracks one GatheredParameters with a modifier_rank. Much code names one and only reads."""

    def __init__(self, params: Iterable[Any], modifier_rank: int) -> None:
        self._modifier_rank = modifier_rank
        self._params: dict[tuple[WeightAccess, Any], list[Tensor]] = {}
        for param in sorted(set(filter(_tracking_owner, params)), key=lambda param: getattr(param, "ds_id", 0)):
            owner = owner_of(param)
            assert owner
            self._params.setdefault((owner, owner.placements[param].shard.process_group), []).append(param)

    def open(self) -> None:
        for (owner, _), params in self._params.items():
            if owner.stage.stage == 3:
                _GATHERED.update((param, None) for param in params)
            else:
                owner.snapshot(params)

    def apply_writes(self) -> None:
        for (owner, group), params in self._params.items():
            if owner.stage.stage == 3:
                owner.apply_writes(_broadcast_writes(params, group, self._modifier_rank))
            else:  # the context involves no other rank
                owner.apply_writes([Write(param, param.data) for param in params])

    def close(self) -> None:
        for (owner, _), params in self._params.items():
            for param in params:
                _GATHERED.pop(param, None)
                owner.snapshots.pop(param, None)


def init_context(
    original: Original, self: Any, params: Any, modifier_rank: Any = None, fwd_module: Any = None, enabled: bool = True
) -> None:
    if modifier_rank is not None and enabled:
        params = list(params) if isinstance(params, Iterable) and not isinstance(params, Tensor) else [params]
        self._collage_context = _GatheredContext(params, modifier_rank)
    original(self, params, modifier_rank, fwd_module, enabled)


def enter_context(original: Original, gathered: Any) -> Any:
    result = original(gathered)
    if context := getattr(gathered, "_collage_context", None):
        context.open()
    return result


def exit_context(original: Original, gathered: Any, *exception: Any) -> Any:
    context = getattr(gathered, "_collage_context", None)
    if context is None:
        return original(gathered, *exception)

    def apply_writes_then(partition: Original, *args: Any, **kwargs: Any) -> None:
        """Runs once the modifier's values have been broadcast, while they are still gathered."""
        context.apply_writes()
        partition(*args, **kwargs)

    with ExitStack() as stack:
        stack.callback(context.close)
        if gathered.enabled:
            for param in gathered.params:  # DeepSpeed asks one of them to partition all
                stack.enter_context(replaced(param, partition=functools.partial(apply_writes_then, param.partition)))
        else:
            context.apply_writes()
        return original(gathered, *exception)
