"""The paper's precision metrics: the sums that a step gathers, and the figures computed from them."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ds_collage._errors import warn
from ds_collage.storage.modes import PAIR_MODES, WEIGHT, value_of

SUMS = 7  # in the order of Sum in span.h
# docs/numerics.md shows runs on either side of it.
WORRYING_SHARE = 0.1


def new_sums(device: Any) -> Tensor:
    return torch.zeros(SUMS, dtype=torch.float64, device=device)


def sums_of(update: Tensor, old: Tensor, now: Tensor, old_visible: Tensor, now_visible: Tensor) -> Tensor:
    """Returns the sums for an intended update and the weight before and after it, with δ and without (visible)."""
    update, intended = update.double(), update != 0
    moves = now.double() - old.double(), now_visible.double() - old_visible.double()
    terms = [now.double().square(), update.square(), *(update * move for move in moves)]
    terms += [intended, *(intended & (move == 0) for move in moves)]
    return torch.stack([term.sum(dtype=torch.float64) for term in terms])


@contextmanager
def measured(stored: Mapping[str, Tensor], update: Tensor, sums: Tensor | None) -> Iterator[None]:
    """Adds to `sums` what the block does to a chunk of a weight, compared with the intended `update`."""
    before = None if sums is None else (value_of(stored, WEIGHT), stored[WEIGHT].clone())
    yield
    if sums is not None and before:
        sums += sums_of(update, before[0], value_of(stored, WEIGHT), before[1], stored[WEIGHT])


def from_sums(step: int, sums: Tensor) -> dict[str, float]:
    weight_squares, update_squares, projection, visible_projection, updates, lost, visible_lost = sums.tolist()
    update_norm = math.sqrt(update_squares)
    return {
        "step": step,
        "edq": projection / (update_norm or 1),
        "edq_visible": visible_projection / (update_norm or 1),
        "lost_updates": lost / (updates or 1),
        "lost_updates_visible": visible_lost / (updates or 1),
        "param_norm": math.sqrt(weight_squares),
        "update_norm": update_norm,
    }


# Makes one total of this rank's sums, which are kept apart by device and by how the weights are spread over ranks.
Reduce = Callable[[Mapping[tuple[torch.device, Any], Tensor]], Tensor | None]


class Meter:
    """Decides which steps are measured, and keeps the last result."""

    follows_trainer = False  # whether a Trainer's logging_steps may set the interval, since the job has named none

    def __init__(self, interval: int = 0) -> None:
        self.interval = interval
        self.latest: dict[str, float] | None = None
        self._sums: dict[tuple[torch.device, Any], Tensor] | None = None
        self._last_rate = 0.0
        self._advised = False

    def sums_for(self, device: torch.device, sharding: Hashable) -> Tensor | None:
        if self._sums is None:
            return None
        if (device, sharding) not in self._sums:
            self._sums[device, sharding] = new_sums(device)
        return self._sums[device, sharding]

    @contextmanager
    def measuring(self, step: int, groups: Sequence[Mapping[str, Any]], reduce: Reduce) -> Iterator[None]:
        """Gathers the sums of all kernel calls in the block, if this step is to be measured."""
        if not self.interval:
            yield
            return
        lr = max(float(group["lr"]) for group in groups)
        warming_up, self._last_rate = lr > self._last_rate, lr
        sums = self._sums = {} if step % self.interval == 0 else None
        try:
            yield
        finally:
            self._sums = None
        if sums is not None and (total := reduce(sums)) is not None:
            self.latest = from_sums(step, total)
            # Every run loses its first few updates while the learning rate is next to nothing.
            if not warming_up:
                self._advise(self.latest, {group["mode"] for group in groups})

    def _advise(self, latest: Mapping[str, float], modes: set[str]) -> None:
        if self._advised or not latest["lost_updates"] > WORRYING_SHARE or not modes <= set(PAIR_MODES):
            return
        self._advised = True
        if not torch.distributed.is_initialized() or torch.distributed.get_rank() == 0:
            warn(
                f"ds-collage: at step {latest['step']}, {latest['lost_updates']:.0%} of the updates were too small to "
                f'change a weight and its δ in mode {" and ".join(sorted(modes))}. For a bf16 model, mode "exact" '
                "keeps all that fp32 weights would, in the same bytes as plus. This warning appears only once."
            )
