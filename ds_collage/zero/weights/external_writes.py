"""Keeps δ right when other code writes the weights, and warns of writes that wear them down.

Much code swaps other weights in, evaluates, and swaps the first back. So a write leaves δ alone until the next step,
and only records which elements changed, one bit each, and a digest of the old ones.
"""

from dataclasses import dataclass

import numpy as np
import torch
import xxhash
from torch import Tensor

from ds_collage._errors import warn
from ds_collage.zero.shards import Shard

_SAMPLE_SIZE = 1024
_STEPS_WATCHED = 8
_STEPS_TO_WARN = 3


def _bits(weight: Tensor) -> Tensor:
    return weight.view(torch.int16 if weight.element_size() == 2 else torch.int32)


def differing(old: Tensor, new: Tensor) -> Tensor:
    return _bits(old) != _bits(new.to(old.device))


def _digest(weight: Tensor) -> int:
    return xxhash.xxh3_128_intdigest(_bits(weight).cpu().numpy().data)


@dataclass
class _PendingWrite:
    digest: int  # of the original elements, which the stored δ belongs to
    moved: bool = False  # whether the current elements differ from the original ones
    changed: np.ndarray | None = None  # one bit for each element whose δ must be zeroed
    delta: Tensor | None = None  # in place of `changed`: the new δ, if the value came with its own low bits


class PendingWrites(dict[Tensor, _PendingWrite]):
    """The writes since the last step, by parameter. Weights and δ are this rank's flat fragments."""

    def record(self, param: Tensor, old: Tensor, new: Tensor, delta: Tensor | None, replaces_all: bool) -> None:
        """Records a write. With `replaces_all`, even elements that kept their value by chance lose their δ."""
        changed = differing(old, new).cpu()
        if delta is None and not changed.any():
            return
        pending = self[param] = self.get(param) or _PendingWrite(_digest(old))
        pending.moved = _digest(new) != pending.digest
        changed |= replaces_all
        if delta is not None:
            pending.changed, pending.delta = None, delta.cpu()
        elif not pending.moved:
            del self[param]
        elif pending.delta is not None:
            pending.delta.masked_fill_(changed, 0)
        else:
            packed = np.packbits(changed.numpy())
            pending.changed = packed if pending.changed is None else packed | pending.changed

    def apply(self, param: Tensor, weight: Tensor, delta: Tensor) -> None:
        """Applies the parameter's pending write to `delta`, which is the stored δ or a copy of it."""
        pending = self.get(param)
        if pending is None or self.is_undone(param, weight):
            return
        if pending.delta is not None:
            delta.copy_(pending.delta)
        elif pending.changed is not None:
            changed = torch.from_numpy(np.unpackbits(pending.changed, count=delta.numel()).view(bool))
            delta.masked_fill_(changed.to(delta.device), 0)

    def is_undone(self, param: Tensor, weight: Tensor) -> bool:
        """Whether an untracked write has put the original values back."""
        return self[param].moved and _digest(weight) == self[param].digest


class RoundingCheck:
    """Warns of code that changes the weights and changes them back by arithmetic, as merging an adapter does.

    A master copy would overwrite the rounding errors. Without one they add up. No hook sees writes through `.data`, so
    a sample is compared over the first steps. The counts stay on the device, so the host waits only once.
    """

    def __init__(self, shards: list[Shard]) -> None:
        self._shards = [shard for shard in shards if shard.dtype.itemsize == 2]
        self._stride = sum(shard.size for shard in self._shards) // _SAMPLE_SIZE | 1  # odd, to sample every column
        self._steps_left, self._steps_with_rounding = _STEPS_WATCHED, torch.zeros((), dtype=torch.int64, device="cpu")
        self._after_step: Tensor | None = None

    def _sample(self) -> Tensor | None:
        """Returns the bits of some weights, leaving out those on NVMe."""
        parts = [shard.weight.detach().reshape(-1)[:: self._stride] for shard in self._shards if shard.weight.numel()]
        return torch.cat([part.view(torch.int16).to(parts[0].device) for part in parts]) if parts else None

    def forget(self) -> None:
        """Drops the sample, when a checkpoint has replaced the weights."""
        self._after_step = None

    def before_step(self) -> None:
        if self._after_step is None or (now := self._sample()) is None or now.shape != self._after_step.shape:
            return
        distance = (now.int() - self._after_step.to(now.device)).abs()
        by_one_bit, changed = (distance == 1).sum(), (distance > 0).sum()
        self._steps_with_rounding = self._steps_with_rounding + ((by_one_bit > 2) & (3 * by_one_bit > changed))

    def after_step(self) -> None:
        self._steps_left -= 1
        self._after_step = self._sample() if self._steps_left >= 0 else None
        if self._steps_left == -1 and self._steps_with_rounding >= _STEPS_TO_WARN:
            warn(
                "ds-collage: between optimizer steps, something changes the weights that are trained by their last "
                "bit, as merging and unmerging an adapter does. There is no fp32 master copy to undo that, so these "
                "errors add up and can outweigh the updates. Copy the weights first, and put the copy back."
            )
