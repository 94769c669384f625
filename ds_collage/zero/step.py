"""An engine's optimizer step, for every stage: norm, skip or scale, update, publish."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ds_collage.optim.base import EngineStep, Update

if TYPE_CHECKING:
    from ds_collage.zero.wrapper import Wrapper

# DeepSpeed's names, which wall_clock_breakdown prints.
_PUBLISH, _NORM, _UPDATE = _TIMERS = ["optimizer_allgather", "optimizer_gradients", "optimizer_step"]


def step(stage: "Wrapper") -> None:
    stage.roster.check()
    stage.optimizer._check_hyperparameters()
    stage.weights.settle()
    stage.weights.rounding.before_step()
    stage.release_gathered()

    loss_scale = stage.loss_scale
    with _timed(stage, _NORM):
        stage.finish_gradients()
        norm = stage.grad_norm()
    # The one wait for the device. All ranks have the same norm, so they reach the same verdict.
    stage.overflow = norm is not None and not math.isfinite(norm)
    stage._global_grad_norm = math.inf if stage.overflow else None if norm is None else norm / loss_scale
    stage.loss_scaler.update_scale(stage.overflow)

    with _timed(stage, _UPDATE), stage.measurer.watching(stage):
        if not stage.overflow:
            scale = _grad_scale(norm, stage.clip_grad, loss_scale, stage.shards[0].weight.device)
            stage.optimizer.step(work := EngineStep(lambda: _update(stage, scale)))
            work()  # does nothing, unless a subclass has dropped the closure
        stage.discard_gradients()
    with _timed(stage, _PUBLISH):
        if not stage.overflow:
            stage.publish()
    stage.weights.rounding.after_step()
    stage.timers.log(_TIMERS)


def _update(stage: "Wrapper", scale: Tensor | None) -> None:
    for turn in stage.turns():
        with stage.resident(turn[0], write=True):
            updates = [
                Update(shard.weight, pieces, stage.ranges[shard])
                for shard in turn
                if (pieces := stage.gradients(shard))
            ]
            stage.optimizer._update(stage.group_of(turn[0]), updates, scale)
            stage.optimizer._count_step(update.weight for update in updates)
            for shard in turn:
                if not shard.aliased:
                    stage.copy_to_model(shard)


def _grad_scale(norm: Tensor | float | None, clip: float, loss_scale: float, device: torch.device) -> Tensor | None:
    """Unscaling and clipping as one factor, which the kernel applies as it reads."""
    if clip > 0 and norm is not None:
        norm = norm if isinstance(norm, Tensor) else torch.full((), norm, dtype=torch.float32, device=device)
        return (1 / (((norm / loss_scale + 1e-6) / clip).clamp(min=1) * loss_scale)).to(device, torch.float32)
    return None if loss_scale == 1 else torch.full((), 1 / loss_scale, dtype=torch.float32, device=device)


@contextmanager
def _timed(stage: "Wrapper", name: str) -> Iterator[None]:
    stage.timers(name).start()
    try:
        yield
    finally:
        stage.timers(name).stop()
