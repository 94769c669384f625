"""DeepSpeed lays out the weights to train once. One that joins later would be left untrained without a word."""

import warnings
from collections.abc import Mapping

from torch import Tensor

from ds_collage.optim import hyperparameters
from ds_collage.optim.base import CollageOptimizer


class Roster:
    def __init__(self, optimizers: list[CollageOptimizer], given: set[Tensor], names: Mapping[Tensor, str]) -> None:
        """`given` are the parameters that the optimizer had before ZeRO took them out of its groups."""
        self._optimizers, self._given, self._names = optimizers, given, names
        self._sizes = self._group_sizes()
        self._frozen = [param for param in names if not param.requires_grad]
        # ZeRO's view of the optimizer leaves out the groups that have nothing to train.
        places = {id(group): place for place, group in enumerate(optimizers[0].param_groups)}
        self._shared = {places[id(group)]: group for group in optimizers[1].param_groups}

    def sync_groups(self) -> None:
        """Gives the optimizer and ZeRO's view of it the same dicts, after `param_groups` was assigned on either."""
        whole, view = self._optimizers
        if view is whole:
            return
        for (place, known), in_view in zip(list(self._shared.items()), view.param_groups, strict=True):
            self._shared[place] = whole.param_groups[place] if in_view is known else in_view
        whole.param_groups = [self._shared.get(place, group) for place, group in enumerate(whole.param_groups)]
        view.param_groups = list(self._shared.values())

    def _group_sizes(self) -> list[list[int]]:
        return [[len(group["params"]) for group in optimizer.param_groups] for optimizer in self._optimizers]

    def check(self) -> None:
        algorithm = self._optimizers[0]._algorithm
        if self._group_sizes() != self._sizes:
            raise RuntimeError(hyperparameters.too_late(algorithm, "The parameter groups were changed"))
        self.sync_groups()
        if thawed := [param for param in self._frozen if param.requires_grad]:
            meant = [param for param in thawed if param in self._given]
            message = hyperparameters.too_late(algorithm, f"{self._names[(meant or thawed)[0]]} was unfrozen")
            if meant:
                raise RuntimeError(message)
            warnings.warn(message, stacklevel=1)  # another optimizer may train it
            self._frozen = [param for param in self._frozen if not param.requires_grad]
