"""Muon's step on parameters that ranks share or split. Only the iteration's bf16 input and output travel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ds_collage.optim import dtensors, newton_schulz
from ds_collage.optim.batch import Segment, segment_table
from ds_collage.optim.muon_schedule import MatrixTask, Spread, schedule
from ds_collage.optim.updater import Group, Range, Update, Updater
from ds_collage.storage.modes import CHUNK


class MatrixPart(NamedTuple):
    """This rank's part of one of Muon's parameters. It may be empty."""

    spread: Spread
    group: Group
    weight: Tensor  # what the optimizer keeps the state under: the parameter, or a flat shard with others in it
    offset: int  # of this part, in that
    grad: Tensor  # flat, and of this part alone
    in_metrics: bool = True


class MuonStep:
    """One step for the parameters of one process group. All its ranks must give the same ones, in the same order.

    Args:
        updater: of the optimizer.
        parts: this rank's.
        ranks: the process group, or None for this rank alone.
        device: where the matrices travel and are multiplied, even if the optimizer is offloaded.
        grad_scale: the factor that clips the gradients.
    """

    def __init__(
        self, updater: Updater, parts: list[MatrixPart], ranks: Any, device: torch.device, grad_scale: Tensor | None
    ) -> None:
        self._updater, self._parts, self._ranks, self._device, self._scale = updater, parts, ranks, device, grad_scale
        self._rank, self._size = (0, 1) if ranks is None else (dist.get_rank(ranks), dist.get_world_size(ranks))

    def run(self) -> None:
        weights = {part.weight: part.group for part in self._parts}
        states = {weight: self._updater.ensure_state(weight, group) for weight, group in weights.items()}
        self._momenta = {weight: dtensors.local(state["momentum_buffer"]).view(-1) for weight, state in states.items()}
        local, rounds = schedule(tuple(part.spread for part in self._parts), self._size)
        for task in local:
            if task.owner == self._rank:
                self._apply(task, self._direction(task, self._blended(task)))
        exchange: Callable[[list[MatrixTask]], None] = self._split if self._parts[0].spread.bounds else self._replicated
        for tasks in rounds:
            exchange(tasks)
        self._updater.finish_step(list(weights))

    def _held(self, task: MatrixTask, rank: int) -> range:
        return task.part_of(rank, self._parts[task.index].spread)

    def _in_own_part(self, task: MatrixTask) -> slice:
        bounds, held = self._parts[task.index].spread.bounds, self._held(task, self._rank)
        first = held.start - (bounds[self._rank] if bounds else 0)
        return slice(first, first + len(held))

    def _blended(self, task: MatrixTask) -> Tensor:
        """Advances this rank's part of the momentum, and returns its part of the iteration's input."""
        part, own = self._parts[task.index], self._in_own_part(task)
        grads, momenta = part.grad[own], self._momenta[part.weight][part.offset :][own]
        beta, result = float(part.group["momentum"]), torch.empty_like(grads, dtype=torch.bfloat16)
        scale = 1.0 if self._scale is None else self._scale.to(grads.device)
        scale = -scale if part.group.get("maximize") else scale
        # A CPU works in its cache. No fused operation is used: its bits could depend on where a rank's part begins.
        at_once = CHUNK if grads.is_cpu else max(1, len(grads))
        for grad, stored, out in zip(*(each.split(at_once) for each in (grads, momenta, result)), strict=True):
            fresh = grad.to(torch.float32, copy=True).mul_(scale).mul_(1 - beta)
            momentum = stored.to(torch.float32, copy=True).mul_(beta).add_(fresh)
            stored.copy_(momentum)
            out.copy_(momentum.mul_(beta).add_(fresh) if part.group["nesterov"] else momentum)
        return result.to(self._device)

    def _direction(self, task: MatrixTask, blended: Tensor) -> Tensor:
        return newton_schulz.direction(blended.view(task.shape), self._parts[task.index].group).view(-1)

    def _apply(self, task: MatrixTask, direction: Tensor) -> None:
        """Moves this rank's part of a task's weights, in the kernel."""
        part, own = self._parts[task.index], self._in_own_part(task)
        if len(direction):
            segment = Segment(len(direction), self._held(task, self._rank).start, part.in_metrics)
            elements = Range(slice(part.offset + own.start, part.offset + own.stop), segment_table([segment]))
            self._updater.update(part.group, [Update(part.weight, [direction.to(part.grad.device)], elements)], None)

    def _empty(self, size: int) -> Tensor:
        return torch.empty(size, dtype=torch.bfloat16, device=self._device)

    def _split(self, tasks: list[MatrixTask]) -> None:
        """A round of matrices that are split: one all-to-all to their owners, and one back."""
        own, out = next((task for task in tasks if task.owner == self._rank), None), [0] * self._size
        for task in tasks:
            out[task.owner] = len(self._held(task, self._rank))
        back = [len(self._held(own, rank)) if own else 0 for rank in range(self._size)]
        pieces, whole = torch.cat([self._blended(task) for task in tasks]), self._empty(sum(back))
        dist.all_to_all_single(whole, pieces, back, out, group=self._ranks)
        whole = self._direction(own, whole) if own else whole
        dist.all_to_all_single(pieces, whole, out, back, group=self._ranks)
        for task, direction in zip(tasks, pieces.split([out[task.owner] for task in tasks]), strict=True):
            self._apply(task, direction)

    def _replicated(self, tasks: list[MatrixTask]) -> None:
        """A round of matrices that every rank holds, with the same gradient. Each owner broadcasts its result."""
        result = self._empty(0)
        for task in tasks:
            blended = self._blended(task)
            result = self._direction(task, blended) if task.owner == self._rank else result
        for task in tasks:
            direction = result if task.owner == self._rank else self._empty(task.size)
            dist.broadcast(direction, dist.get_global_rank(self._ranks, task.owner), group=self._ranks)
            self._apply(task, direction)
