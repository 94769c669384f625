"""A δ belongs to one value of its weight. When something else writes the weight, the δ goes."""

from collections.abc import Iterable
from typing import Any

import torch
from deepspeed import comm
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.zero.partition_parameters import GatheredParameters
from torch import Tensor

from ds_collage.zero.patching import replaced, wrap
from ds_collage.zero.shards import owner_of


def _before_load_state_dict(module: torch.nn.Module, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    for name, param in module.named_parameters(recurse=False):
        owner, value = owner_of(param), state_dict.get(prefix + name)
        if owner and owner.stage < 3 and isinstance(value, Tensor) and value.shape == param.shape:
            owner.write_full(param, value)
            state_dict[prefix + name] = param.detach()  # torch would round the value again, in its own way


def watch_load_state_dict(model: torch.nn.Module) -> None:
    """At stage 3 a load needs GatheredParameters, which is watched below."""
    for module in model.modules():
        if any(map(owner_of, module.parameters(recurse=False))):
            module.register_load_state_dict_pre_hook(_before_load_state_dict)


class _Watch:
    """Much code names a modifier rank and only reads, so a parameter counts as written only if it shows it."""

    def __init__(self, params: list[Tensor]) -> None:
        self._before = {param: (param._version, self._own_bits(param).clone()) for param in params}

    @staticmethod
    def _own_bits(param: Tensor) -> Tensor:
        owner = owner_of(param)
        assert owner
        return param.data.reshape(-1)[owner.places[param][1].in_param].view(torch.int16)

    def settle(self) -> None:
        for param, (version, bits) in self._before.items():
            owner = owner_of(param)
            assert owner
            written = param._version != version or not torch.equal(self._own_bits(param), bits)
            if owner.stage == 3:  # below it, the context involves no other rank
                flag = torch.tensor([written], dtype=torch.int32, device=get_accelerator().current_device_name())
                comm.all_reduce(flag, op=comm.ReduceOp.MAX, group=owner.process_group(owner.places[param][0]))
                written = bool(flag.item())
            if written:
                owner.write_full(param, param.data)


def _init(
    stock: Any, context: Any, params: Any, modifier_rank: Any = None, fwd_module: Any = None, enabled: bool = True
) -> None:
    context._collage_params = []
    if modifier_rank is not None and enabled:
        params = list(params) if isinstance(params, Iterable) and not isinstance(params, Tensor) else [params]
        context._collage_params = [
            param for param in dict.fromkeys(params) if isinstance(param, Tensor) and owner_of(param)
        ]
        context._collage_params.sort(key=lambda param: getattr(param, "ds_id", 0))  # the same order on every rank
    stock(context, params, modifier_rank, fwd_module, enabled)


def _enter(stock: Any, context: Any) -> Any:
    result = stock(context)
    context._collage_watch = _Watch(context._collage_params)
    return result


def _exit(stock: Any, context: Any, *exception: Any) -> Any:
    watch = vars(context).pop("_collage_watch", None)
    if watch is None or not context._collage_params:
        return stock(context, *exception)
    if not context.enabled:
        watch.settle()
        return stock(context, *exception)
    partition = context._partition_params

    def settle_then_partition(*args: Any, **kwargs: Any) -> None:
        """Called once the modifier's values have been broadcast, while they are still gathered."""
        watch.settle()
        partition(*args, **kwargs)

    with replaced(context, _partition_params=settle_then_partition):
        return stock(context, *exception)


def register() -> None:
    wrap(GatheredParameters, "__init__", _init)
    wrap(GatheredParameters, "__enter__", _enter)
    wrap(GatheredParameters, "__exit__", _exit)
