"""Keeps track of the DDP wrappers that Accelerate makes. It remembers only the models inside them."""

import weakref
from collections.abc import Iterable
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

_WRAPPERS = weakref.WeakSet[DistributedDataParallel]()


def remember(prepared: Iterable[Any]) -> None:
    modules = (module for each in prepared if isinstance(each, nn.Module) for module in each.modules())
    _WRAPPERS.update(module for module in modules if isinstance(module, DistributedDataParallel))


def rebuild_reducers(cast: set[Any]) -> None:
    """Has DDP make new buckets and hooks. After a cast the old ones would reduce nothing, without an error."""
    for ddp in _WRAPPERS:
        if not cast.isdisjoint(ddp.parameters()):
            comm_hooks, ddp._comm_hooks = ddp._comm_hooks, []
            ddp.__setstate__(ddp.__getstate__())
            for hook, state in comm_hooks:
                ddp.register_comm_hook(state, hook)


def allows_uneven_inputs() -> bool:
    """Whether a model has been given to join_uneven_inputs, where ranks take different numbers of steps."""
    return any(ddp._join_config.enable for ddp in _WRAPPERS)


def ranks_in_step(params: set[Any]) -> Any:
    """Returns the ranks that have the same gradients for all these parameters at every step, or None."""
    wrappers = (ddp for ddp in _WRAPPERS if params <= set(ddp.parameters()) and not ddp.parameters_to_ignore)
    return None if allows_uneven_inputs() else next((ddp.process_group for ddp in wrappers), None)
