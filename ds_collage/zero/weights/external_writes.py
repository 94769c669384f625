"""What becomes of δ when someone else writes the weights.

Much code swaps other weights in, evaluates, and swaps the first back. So a write leaves δ alone until the next step,
and only notes which elements changed, one bit each, and a digest of the old ones. Readers see δ as that step will.
"""

from dataclasses import dataclass

import numpy as np
import torch
import xxhash
from torch import Tensor

from ds_collage._errors import warn
from ds_collage.zero.shards import Shard


def _bits(weight: Tensor) -> Tensor:
    return weight.view(torch.int16 if weight.element_size() == 2 else torch.int32)


def differing(old: Tensor, new: Tensor) -> Tensor:
    return _bits(old) != _bits(new.to(old.device))


def _digest(weight: Tensor) -> int:
    return xxhash.xxh3_128_intdigest(_bits(weight).cpu().numpy().data)


@dataclass
class _PendingWrite:
    digest: int  # of the elements that the stored δ belongs to
    moved: bool = False  # whether they are others now
    changed: np.ndarray | None = None  # packed bits
    delta: Tensor | None = None  # in their place, the δ of a value that came with its own low bits


class PendingWrites:
    """All tensors are flat, and hold this rank's fragment of the parameter."""

    def __init__(self) -> None:
        self._pending: dict[Tensor, _PendingWrite] = {}

    def params(self) -> list[Tensor]:
        return list(self._pending)

    def record(self, param: Tensor, old: Tensor, new: Tensor, delta: Tensor | None, replaces_all: bool) -> None:
        """`wholly` says that the elements which stay the same do so by chance."""
        changed = differing(old, new).cpu()
        if delta is None and not changed.any():
            return
        pending = self._pending[param] = self._pending.get(param) or _PendingWrite(_digest(old))
        pending.moved = _digest(new) != pending.digest
        changed |= replaces_all
        if delta is not None:
            pending.changed, pending.delta = None, delta.cpu()
        elif not pending.moved:
            del self._pending[param]
        elif pending.delta is not None:
            pending.delta.masked_fill_(changed, 0)
        else:
            packed = np.packbits(changed.numpy())
            pending.changed = packed if pending.changed is None else packed | pending.changed

    def apply(self, param: Tensor, weight: Tensor, delta: Tensor) -> None:
        """Changes `delta`, which is the stored one or a copy."""
        pending = self._pending.get(param)
        if pending is None or self.is_undone(param, weight):
            return
        if pending.delta is not None:
            delta.copy_(pending.delta)
        elif pending.changed is not None:
            changed = torch.from_numpy(np.unpackbits(pending.changed, count=delta.numel()).view(bool))
            delta.masked_fill_(changed.to(delta.device), 0)

    def is_undone(self, param: Tensor, weight: Tensor) -> bool:
        """By a write that nobody saw."""
        return self._pending[param].moved and _digest(weight) == self._pending[param].digest

    def forget(self, param: Tensor) -> None:
        self._pending.pop(param, None)

    def clear(self) -> None:
        self._pending.clear()

    def __contains__(self, param: Tensor) -> bool:
        return param in self._pending


_SAMPLE_SIZE = 1024
_STEPS_WATCHED = 8
_STEPS_TO_WARN = 3


class RoundingCheck:
    """Watches an engine's first steps. The counts stay on the device, so the host waits only once, at the end."""

    def __init__(self, shards: list[Shard]) -> None:
        self._shards = [shard for shard in shards if shard.dtype.itemsize == 2]
        self._stride = max(1, sum(shard.size for shard in self._shards) // _SAMPLE_SIZE) | 1  # odd, to vary the column
        self._steps_left, self._steps_with_rounding = _STEPS_WATCHED, torch.zeros((), dtype=torch.int64, device="cpu")
        self._after_step: Tensor | None = None

    def _sample(self) -> Tensor | None:
        """Returns the bits of some weights, leaving out those on NVMe."""
        parts = [shard.weight.detach().reshape(-1)[:: self._stride] for shard in self._shards if shard.weight.numel()]
        return torch.cat([part.view(torch.int16).to(parts[0].device) for part in parts]) if parts else None

    def forget(self) -> None:
        """Call it when a checkpoint has replaced the weights."""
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
