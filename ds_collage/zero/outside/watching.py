"""The writes to a model's weights that can be seen coming: load_state_dict and GatheredParameters."""

import functools
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ds_collage.zero.engine import Stock
from ds_collage.zero.hooks.patching import replaced
from ds_collage.zero.outside import rewrites
from ds_collage.zero.outside.weights import Weights, Write, owner_of

# At stage 3, for each parameter that is gathered for writing: what this rank has loaded into it, or None.
_GATHERED = WeakIdKeyDictionary()
_EDITED, _REPLACED, _REPLACED_IN_FP32 = range(3)


def _watching_owner(param: Any) -> Weights | None:
    owner = owner_of(param) if isinstance(param, Tensor) else None
    return owner if owner and owner.watched else None


def _load_of(owner: Weights, param: Tensor, value: Tensor) -> Write:
    visible = owner.visible(param, value)
    has_low_bits = value.element_size() > param.element_size() and bool((visible != value).any())
    # A load that changes most of a tensor brings another tensor. One that changes little is an edit of this one.
    wholly = 2 * int(rewrites.differing(param.detach(), visible).sum()) > param.numel()
    return Write(param, visible, value.float() if has_low_bits else None, wholly)


@torch.no_grad()
def _before_load_state_dict(
    module: torch.nn.Module, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: Any
) -> None:
    for name, param in module.named_parameters(recurse=False):
        owner, value = owner_of(param), state_dict.get(prefix + name)
        if not owner or not isinstance(value, Tensor) or value.shape != param.shape:
            continue
        if not owner.watched:
            if owner.restored:
                state_dict[prefix + name] = param.detach()  # torch copies nothing onto itself
        elif metadata.get("assign_to_params_buffers"):
            warnings.warn(
                "ds-collage: load_state_dict(assign=True) puts new parameters into the model, and an engine trains "
                "only those that it started with. To go on training, load without assign.",
                stacklevel=1,
            )
        elif owner.stage.stage < 3 or param in _GATHERED:
            write = _load_of(owner, param, value)
            state_dict[prefix + name] = write.visible  # torch would round the value in its own way
            if owner.stage.stage < 3:
                owner.take([write])
            else:
                earlier = _GATHERED[param]  # a tied weight is loaded under each of its names
                _GATHERED[param] = write._replace(
                    visible=param.data, wholly=write.wholly or bool(earlier and earlier.wholly)
                )


def watch_load_state_dict(model: torch.nn.Module) -> None:
    for module in model.modules():
        if any(map(owner_of, module.parameters(recurse=False))):
            module.register_load_state_dict_pre_hook(_before_load_state_dict)


def _modifiers_writes(params: list[Tensor], group: Any, modifier_rank: int) -> list[Write]:
    """Its values have been broadcast. Whether they were loaded, and their low bits, only it knows."""
    device, source = get_accelerator().current_device_name(), comm.get_global_rank(group, modifier_rank)
    loads = [_GATHERED.get(param) for param in params]
    own = [_EDITED if not w else _REPLACED_IN_FP32 if w.precise is not None else int(w.wholly) for w in loads]
    kinds = torch.tensor(own, dtype=torch.int32, device=device)
    comm.broadcast(kinds, source, group=group)
    writes = []
    for param, load, kind in zip(params, loads, kinds.tolist(), strict=True):
        precise = None
        if kind == _REPLACED_IN_FP32:
            precise = torch.empty(param.shape, dtype=torch.float32, device=device)
            comm.broadcast(precise.copy_(load.precise) if comm.get_rank() == source else precise, source, group=group)
            precise = precise.to("cpu")  # or all of a model would wait on the device
        writes.append(Write(param, param.data, precise, kind != _EDITED))
    return writes


class _Context:
    """One GatheredParameters with a modifier rank. Much code names one and only reads."""

    def __init__(self, params: Iterable[Any], modifier_rank: int) -> None:
        self._modifier_rank = modifier_rank
        self._params: dict[tuple[Weights, Any], list[Tensor]] = {}
        for param in sorted(set(filter(_watching_owner, params)), key=lambda param: getattr(param, "ds_id", 0)):
            owner = owner_of(param)
            assert owner
            self._params.setdefault((owner, owner.places[param].shard.process_group), []).append(param)

    def open(self) -> None:
        for (owner, _), params in self._params.items():
            if owner.stage.stage == 3:
                _GATHERED.update((param, None) for param in params)
            else:
                owner.remember(params)

    def take_writes(self) -> None:
        for (owner, group), params in self._params.items():
            if owner.stage.stage == 3:
                owner.take(_modifiers_writes(params, group, self._modifier_rank))
            else:  # the context involves no other rank
                owner.take([Write(param, param.data) for param in params])

    def close(self) -> None:
        for (owner, _), params in self._params.items():
            for param in params:
                _GATHERED.pop(param, None)
                owner.remembered.pop(param, None)


def init_context(
    stock: Stock, gathered: Any, params: Any, modifier_rank: Any = None, fwd_module: Any = None, enabled: bool = True
) -> None:
    if modifier_rank is not None and enabled:
        params = list(params) if isinstance(params, Iterable) and not isinstance(params, Tensor) else [params]
        gathered._collage_context = _Context(params, modifier_rank)
    stock(gathered, params, modifier_rank, fwd_module, enabled)


def enter_context(stock: Stock, gathered: Any) -> Any:
    result = stock(gathered)
    if context := getattr(gathered, "_collage_context", None):
        context.open()
    return result


def exit_context(stock: Stock, gathered: Any, *exception: Any) -> Any:
    context = getattr(gathered, "_collage_context", None)
    if context is None:
        return stock(gathered, *exception)

    def take_then(partition: Stock, *args: Any, **kwargs: Any) -> None:
        """Called once the modifier's values have been broadcast, while they are still gathered."""
        context.take_writes()
        partition(*args, **kwargs)

    with ExitStack() as stack:
        stack.callback(context.close)
        if not gathered.enabled:
            context.take_writes()
        for param in gathered.params if gathered.enabled else ():  # DeepSpeed asks one of them to partition all
            stack.enter_context(replaced(param, partition=functools.partial(take_then, param.partition)))
        return stock(gathered, *exception)
