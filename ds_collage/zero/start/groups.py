"""ZeRO cannot take a parameter group with nothing to train, and a scheduler cannot bear to lose one."""

from typing import Any

from ds_collage.optim.base import CollageOptimizer
from ds_collage.zero.engine import Engine, Stock
from ds_collage.zero.shards import is_trained


def without_idle_groups(optimizer: CollageOptimizer) -> CollageOptimizer:
    """The optimizer as ZeRO should see it. The groups are the same objects, so a scheduler's changes reach both."""
    groups = [group for group in optimizer.param_groups if any(map(is_trained, group["params"]))]
    if not groups:
        raise ValueError(f"{type(optimizer).__name__} got no parameter to train: every one is frozen or empty.")
    if len(groups) == len(optimizer.param_groups):
        return optimizer
    # It shares every attribute with the optimizer, but for the list of groups.
    view: Any = object.__new__(type(type(optimizer).__name__, (type(optimizer),), {"__slots__": ("param_groups",)}))
    view.__dict__ = optimizer.__dict__
    view.param_groups = groups
    return view


def drop_untrained(group: dict[str, Any]) -> None:
    """Releases differ on whether a parameter without elements has a place in the shards."""
    group["params"] = list(filter(is_trained, group["params"]))


def scheduler_from_config(stock: Stock, engine: Engine, optimizer: Any) -> Any:
    """A scheduler's per-group lists may count the idle groups or leave them out."""
    lengths = {len(value) for value in (engine.scheduler_params() or {}).values() if isinstance(value, list)}
    counts_all = lengths == {len(engine.basic_optimizer.param_groups)}
    return stock(engine, engine.basic_optimizer if counts_all else optimizer.optimizer)
