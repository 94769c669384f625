"""Warns of writes that wear the weights down."""

import torch
from torch import Tensor

from ds_collage._errors import warn
from ds_collage.state.stage import Shard

_SAMPLE_SIZE = 1024
_STEPS_WATCHED = 8
_STEPS_TO_WARN = 3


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
