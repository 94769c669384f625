"""Without an engine, δ belongs to its parameter: it outlives an optimizer, and a load of the weight replaces it."""

import collections
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule

from ds_collage.optim import dtensors, saved_state
from ds_collage.optim.state import Record, new_tensor
from ds_collage.state import writes
from ds_collage.storage.modes import MODES, WEIGHT, WEIGHT_DELTA, assign

_ATTRIBUTE = "_collage_holder"


@dataclass
class Holder:
    """An attribute of a 16-bit parameter, which keeps its δ. Copying or pickling it gives an empty dict."""

    record: Record  # of the optimizer that has claimed the parameter last
    stands_for_fp32: bool = False  # FSDP2 would have cast it up

    def __reduce_ex__(self, protocol: Any) -> Any:
        return collections.OrderedDict, ()


class Loads:
    count = 0  # goes up with each load or hand-over, so that a step knows when to look at its parameters again
    are_final = False  # a checkpoint is being loaded, so nothing will be swapped back
    whole = set[Tensor]()  # parameters that this load has set from fp32. FSDP2 loads them again, in bf16.


def holder_of(param: Tensor) -> Holder | None:
    holder = vars(param).get(_ATTRIBUTE)
    return holder if isinstance(holder, Holder) and holder.record.dtype == param.dtype else None


def settle(param: Tensor, record: Record) -> None:
    """Makes the loads since the last step final."""
    if record.pending and record.delta is not None:
        record.pending.apply(dtensors.flat(param), dtensors.flat(record.delta))
    if record.unfolded is not None:
        saved_state.fold_delta(dtensors.local(param.detach()), record.unfolded)
    record.pending = record.awaited = record.unfolded = None


def hand_over(param: Tensor, record: Record) -> Holder:
    """Gives the parameter's δ to another optimizer's record, in the format of that one's mode."""
    holder = vars(param)[_ATTRIBUTE] = holder_of(param) or Holder(record)
    old, holder.record, dtype = holder.record, record, MODES[record.mode].weight_delta
    if old is record or old.delta is None:
        return holder
    Loads.count += 1
    if old.delta.dtype == dtype:
        record.delta, record.pending, old.pending = old.delta, old.pending, None
    elif dtype:
        settle(param, old)
        record.delta = new_tensor(param, dtype)
        own = _flat(param, record)
        saved_state.restore_delta(own[WEIGHT], own, _flat(param, old))
    return holder


def _flat(param: Tensor, record: Record) -> dict[str, Tensor]:
    """Returns this rank's part of the weight, and of δ if there is one."""
    delta = {} if record.delta is None else {WEIGHT_DELTA: dtensors.flat(record.delta)}
    return {WEIGHT: dtensors.flat(param), **delta}


def whole_value(param: Tensor) -> Tensor:
    """Returns the weight plus its δ, if it has one, in host memory."""
    record = holder.record if (holder := holder_of(param)) else Record("", param.dtype)
    stored = _flat(param, record)
    if WEIGHT_DELTA in stored:
        stored[WEIGHT_DELTA] = stored[WEIGHT_DELTA].to(stored[WEIGHT].device, copy=bool(record.pending))
        if record.pending:
            record.pending.apply(*stored.values())
    return saved_state.on_host_in_fp32(param, stored, WEIGHT)


@torch.no_grad()
def write(param: Tensor, value: Tensor) -> bool:
    """Loads this rank's part of a weight with its low bits. Returns False if it has left a plain copy to the caller."""
    part = dtensors.local(param.detach())
    if not (holder := holder_of(param)) or not (dtype := MODES[holder.record.mode].weight_delta):
        return False
    record, is_wider = holder.record, value.element_size() > param.element_size()
    Loads.count += 1
    # If the optimizer has been loaded before the model, its δ belongs to this very value.
    has_its_delta = record.awaited == WEIGHT and not Loads.are_final
    record.awaited = None if has_its_delta else WEIGHT_DELTA
    if value.data_ptr() == part.data_ptr() or ((has_its_delta or param in Loads.whole) and not is_wider):
        return False
    is_final = Loads.are_final or record.delta is None
    if record.delta is None:
        if not is_wider or not (param.requires_grad or Loads.are_final) or torch.equal(value.to(param.dtype), value):
            return False
        record.delta = new_tensor(param, dtype)
    own = _flat(param, record)
    if not is_final:
        load = writes.for_load(part, value, writes.visible(value, param.dtype, dtype))
        record.pending = writes.put(load, slice(None), own, own[WEIGHT], record.pending)
    elif value.dtype == param.dtype:
        record.pending = None
        own[WEIGHT_DELTA].zero_()
        return False
    else:
        record.pending = None
        assign(own, WEIGHT, value.reshape(-1))
        Loads.whole |= {param} if Loads.are_final else set()
    if not part.is_contiguous():
        part.copy_(own[WEIGHT].view(part.shape))
    return True


class _BeforeLoad:
    """A module's load_state_dict hook."""

    def __call__(self, module: Any, state_dict: Any, prefix: str, metadata: dict[str, Any], *_: Any) -> None:
        if isinstance(module, FSDPModule):  # it may show gathered parameters, and its own hook comes later
            module.reshard()
        for name, param in module.named_parameters(recurse=False, remove_duplicate=False):
            value = state_dict.get(prefix + name)
            is_copied = isinstance(value, Tensor) and not metadata.get("assign_to_params_buffers")
            if is_copied and value.shape == param.shape and write(param, dtensors.local_like(param, value)):
                state_dict[prefix + name] = param.detach()  # torch would round the value in its own way

    def __reduce__(self) -> Any:
        return getattr, ("", "format")  # a callable that does nothing, so that a pickled model needs no ds-collage


def watch(model: nn.Module) -> None:
    if not any(map(holder_of, model.parameters())):
        return
    for module in model.modules():
        hooks = (getattr(hook, "hook", None) for hook in module._load_state_dict_pre_hooks.values())
        if (module._parameters or isinstance(module, FSDPModule)) and _BeforeLoad not in map(type, hooks):
            module.register_load_state_dict_pre_hook(_BeforeLoad())


@contextmanager
def final_loads() -> Iterator[None]:
    before, Loads.are_final = Loads.are_final, True
    try:
        yield
    finally:
        Loads.are_final = before
        Loads.whole.clear()
