"""Our shards are the model's own memory, and code that moves the model to the host and back gives it other memory.

Before each step, addresses and versions show that, at a cost for each parameter and none for each element.
"""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from ds_collage.zero.shards import Sharded


def _mark(tensor: Tensor) -> tuple[int, int]:
    return tensor.data_ptr(), tensor._version


class Follower:
    def __init__(self, owner: "Sharded") -> None:
        self._owner = owner
        self._params = [[part.param for part in owner.fragments(index)] for index in range(len(owner.shards()))]
        self._marks: dict[int, tuple[Any, list[tuple[int, int]]]] = {}
        self.rebind()

    def _marks_of(self, index: int) -> tuple[Any, list[tuple[int, int]]]:
        owner = self._owner
        shard = owner.shards()[index].data_ptr() if owner.is_aliased(index) else None
        return (shard, owner.home_address(index)), [_mark(owner.storage_of(param)) for param in self._params[index]]

    @torch.no_grad()
    def follow(self) -> None:
        """Takes over the values from wherever they are now, and has everyone share one memory again."""
        owner = self._owner
        for index, (places, marks) in self._marks.items():
            if (now := self._marks_of(index)) == (places, marks):
                continue
            changes = zip(self._params[index], marks, now[1], strict=True)
            # A write to memory that the shard shares is in the shard already.
            watched = slice(1) if owner.is_aliased(index) and now[0] == places else slice(2)
            changed = [param for param, before, after in changes if before[watched] != after[watched]]
            if changed or now[0] != places:
                owner.take_over(index, changed)
                owner.share_memory(index)
            self._marks[index] = self._marks_of(index)

    @torch.no_grad()
    def rebind(self) -> None:
        """The shards have the right values, whatever the parameters hold."""
        for index in range(len(self._params)):
            if self._owner.home_address(index) is not None:
                self._owner.share_memory(index)
                self._marks[index] = self._marks_of(index)
