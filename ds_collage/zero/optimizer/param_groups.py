"""Parameter groups under an engine, which lays out its weights once and cannot take a group with nothing to train."""

from collections.abc import Mapping
from typing import Any

from deepspeed import DeepSpeedEngine
from torch import Tensor

from ds_collage._errors import warn
from ds_collage._patching import Original
from ds_collage.compat.versions import is_trained
from ds_collage.optim import hyperparameters
from ds_collage.optim.base import CollageOptimizer


class ParamGroupGuard:
    """Raises if a parameter is added or unfrozen after deepspeed.initialize, since it would silently not train.

    `given` are the parameters that the optimizer had before ZeRO took them out of its groups.
    """

    def __init__(self, optimizers: list[CollageOptimizer], given: set[Tensor], names: Mapping[Tensor, str]) -> None:
        self._optimizers, self._given, self._names = optimizers, given, names
        self._sizes = self._group_sizes()
        self._frozen = [param for param in names if not param.requires_grad]
        # ZeRO's view of the optimizer leaves out the groups that have nothing to train.
        index_of = {id(group): index for index, group in enumerate(optimizers[0].param_groups)}
        self._shared_groups = {index_of[id(group)]: group for group in optimizers[1].param_groups}

    def sync_groups(self) -> None:
        """Gives the optimizer and ZeRO's view of it the same dicts, after `param_groups` was assigned on either."""
        whole, view = self._optimizers
        if view is whole:
            return
        for (index, known), in_view in zip(list(self._shared_groups.items()), view.param_groups, strict=True):
            self._shared_groups[index] = whole.param_groups[index] if in_view is known else in_view
        whole.param_groups = [self._shared_groups.get(index, group) for index, group in enumerate(whole.param_groups)]
        view.param_groups = list(self._shared_groups.values())

    def _group_sizes(self) -> list[list[int]]:
        return [[len(group["params"]) for group in optimizer.param_groups] for optimizer in self._optimizers]

    def check(self) -> None:
        if self._group_sizes() != self._sizes:
            raise RuntimeError(hyperparameters.added_too_late("The parameter groups were changed"))
        self.sync_groups()
        if unfrozen := [param for param in self._frozen if param.requires_grad]:
            in_optimizer = [param for param in unfrozen if param in self._given]
            message = hyperparameters.added_too_late(f"{self._names[(in_optimizer or unfrozen)[0]]} was unfrozen")
            if in_optimizer:
                raise RuntimeError(message)
            warn(message)  # another optimizer may train it
            self._frozen = [param for param in self._frozen if not param.requires_grad]


def without_idle_groups(optimizer: CollageOptimizer) -> CollageOptimizer:
    """Returns the optimizer as ZeRO should see it. The groups are shared, so a scheduler's changes reach both."""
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


def scheduler_from_config(original: Original, engine: DeepSpeedEngine, optimizer: Any) -> Any:
    """Builds the scheduler, whose per-group lists may count the groups with nothing to train or leave them out."""
    lengths = {len(value) for value in (engine.scheduler_params() or {}).values() if isinstance(value, list)}
    counts_all = lengths == {len(engine.basic_optimizer.param_groups)}
    return original(engine, engine.basic_optimizer if counts_all else optimizer.optimizer)
