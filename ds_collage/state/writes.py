"""Keeps δ right when other code writes the weights.

Much code swaps other weights in, evaluates, and swaps the first back. So a write leaves δ alone until the next step,
and only records which elements changed, one bit each, and a digest of the old ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ds_collage.storage import formats
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA


class Write(NamedTuple):
    """A parameter's new value: all of it, or if `is_fragment`, only this rank's fragment."""

    param: Tensor
    visible: Tensor
    fp32_value: Tensor | None = None  # what `visible` was rounded from
    replaces_all: bool = False  # a new tensor: even an element that happens to keep its value loses its δ
    is_fragment: bool = False


@dataclass
class PendingWrite:
    """The writes to one parameter since the last step. Weights and δ are this rank's flat fragments."""

    digest: int  # of the original elements, which the stored δ belongs to
    moved: bool = False  # whether the current elements differ from the original ones
    changed: np.ndarray | None = None  # one bit for each element whose δ must be zeroed
    delta: Tensor | None = None  # in place of `changed`: the new δ, if the value came with its own low bits

    def apply(self, weight: Tensor, delta: Tensor) -> None:
        """Applies the writes to `delta`, which is the stored δ or a copy of it."""
        if self.is_undone(weight):
            return
        if self.delta is not None:
            delta.copy_(self.delta)
        elif self.changed is not None:
            changed = torch.from_numpy(np.unpackbits(self.changed, count=delta.numel()).view(bool))
            delta.masked_fill_(changed.to(delta.device), 0)

    def is_undone(self, weight: Tensor) -> bool:
        """Whether an untracked write has put the original values back."""
        return self.moved and formats.digest(weight) == self.digest


def _differing(old: Tensor, new: Tensor) -> Tensor:
    return formats.as_integers(old) != formats.as_integers(new.to(old.device))


def visible(value: Tensor, dtype: torch.dtype, delta: torch.dtype | None) -> Tensor:
    """Rounds a value to the model's dtype. A cast rounds ties to even; an integer δ needs them away from zero."""
    if delta and not delta.is_floating_point and dtype == torch.bfloat16 and value.dtype != dtype:
        return formats.split(value, dtype, delta)[0]
    return value.detach().to(dtype)


def for_load(param: Tensor, value: Tensor, rounded: Tensor) -> Write:
    """Returns what load_state_dict writes. `rounded` is the value's `visible` part."""
    has_low_bits = value.element_size() > param.element_size() and bool((rounded != value).any())
    # A load that changes most of a tensor brings another tensor. One that changes little is an edit of this one.
    replaces_all = 2 * int(_differing(param.detach(), rounded).sum()) > param.numel()
    return Write(param, rounded, value.float() if has_low_bits else None, replaces_all)


def put(
    write: Write, part: slice, own: dict[str, Tensor], old: Tensor, pending: PendingWrite | None
) -> PendingWrite | None:
    """Puts `part` of a value into the flat weight in `own`, which was `old`. Returns what is pending now, or None."""
    weight, low = own[WEIGHT], None
    new = write.visible.detach().reshape(-1)[part].to(weight.device).contiguous()
    if write.fp32_value is not None and WEIGHT_DELTA in own:
        high, low = formats.split(write.fp32_value.reshape(-1)[part], weight.dtype, own[WEIGHT_DELTA].dtype)
        low.masked_fill_(_differing(high, new), 0)  # edited after the load
    changed = _differing(old, new).cpu()
    if low is not None or changed.any():
        pending = pending or PendingWrite(formats.digest(old))
        pending.moved = formats.digest(new) != pending.digest
        changed |= write.replaces_all
        if low is not None:
            pending.changed, pending.delta = None, low.cpu()
        elif not pending.moved:
            pending = None
        elif pending.delta is not None:
            pending.delta.masked_fill_(changed, 0)
        else:
            packed = np.packbits(changed.numpy())
            pending.changed = packed if pending.changed is None else packed | pending.changed
    weight.copy_(new)
    return pending
