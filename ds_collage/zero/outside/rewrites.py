"""What becomes of δ when someone else writes the weights.

Much code swaps other weights in, evaluates, and swaps the first back. So a write leaves δ alone until the next step,
and only notes which elements changed, one bit each, and a digest of the old ones. Readers see δ as that step will.
"""

from dataclasses import dataclass

import numpy as np
import torch
import xxhash
from torch import Tensor


def _bits(weight: Tensor) -> Tensor:
    return weight.view(torch.int16 if weight.element_size() == 2 else torch.int32)


def differing(old: Tensor, new: Tensor) -> Tensor:
    return _bits(old) != _bits(new.to(old.device))


def _digest(weight: Tensor) -> int:
    return xxhash.xxh3_128_intdigest(_bits(weight).cpu().numpy().data)


@dataclass
class _Rewrite:
    digest: int  # of the elements that the stored δ belongs to
    moved: bool = False  # whether they are others now
    changed: np.ndarray | None = None  # packed bits
    delta: Tensor | None = None  # in their place, the δ of a value that came with its own low bits


class Rewrites:
    """All tensors are flat, and hold this rank's fragment of the parameter."""

    def __init__(self) -> None:
        self._pending: dict[Tensor, _Rewrite] = {}

    def params(self) -> list[Tensor]:
        return list(self._pending)

    def note(self, param: Tensor, old: Tensor, new: Tensor, delta: Tensor | None, wholly: bool) -> None:
        """`wholly` says that the elements which stay the same do so by chance."""
        changed = differing(old, new).cpu()
        if delta is None and not changed.any():
            return
        rewrite = self._pending[param] = self._pending.get(param) or _Rewrite(_digest(old))
        rewrite.moved = _digest(new) != rewrite.digest
        changed |= wholly
        if delta is not None:
            rewrite.changed, rewrite.delta = None, delta.cpu()
        elif not rewrite.moved:
            del self._pending[param]
        elif rewrite.delta is not None:
            rewrite.delta.masked_fill_(changed, 0)
        else:
            packed = np.packbits(changed.numpy())
            rewrite.changed = packed if rewrite.changed is None else packed | rewrite.changed

    def apply(self, param: Tensor, weight: Tensor, delta: Tensor) -> None:
        """Changes `delta`, which is the stored one or a copy."""
        rewrite = self._pending.get(param)
        if rewrite is None or self.is_undone(param, weight):
            return
        if rewrite.delta is not None:
            delta.copy_(rewrite.delta)
        elif rewrite.changed is not None:
            changed = torch.from_numpy(np.unpackbits(rewrite.changed, count=delta.numel()).view(bool))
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
