"""Predicts the peak memory of the fullest device. docs/memory.md gives each term's source."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ds_collage.memory import gathering
from ds_collage.memory.layout import MAX_TOKENS, Layout
from ds_collage.memory.reducing import Held, Reduction
from ds_collage.memory.search import search
from ds_collage.memory.tracing.timeline import ACTIVATIONS, LOGITS, Event, Timeline
from ds_collage.memory.workload import Stage, Workload
from ds_collage.memory.zero_settings import ZeroSettings
from ds_collage.optim.algorithms import ADAMW
from ds_collage.storage import modes
from ds_collage.training.model_config import MAX_LAYERS
from ds_collage.training.options import STOCK_MODE


class StateBytes(NamedTuple):
    moments: int
    delta_or_master: int


def _state_bytes(mode: str, dtype: torch.dtype = torch.bfloat16) -> StateBytes:
    if mode == STOCK_MODE:
        return StateBytes(8, 4)
    sizes = {key: stored.itemsize for key, stored in modes.state_dtypes(mode, dtype, ADAMW.moments).items()}
    moments = sum(sizes[key] for key in ADAMW.moments)
    return StateBytes(moments, sum(sizes.values()) - moments)


MODES = {mode: _state_bytes(mode) for mode in (*modes.MODES, STOCK_MODE)}
PARTS = ("weights", "gradients", "moments", "delta_or_master", "activations", "logits", "buffers", "runtime")

# What a process holds before it has any tensor. On a GPU this is an assumption, for the CUDA context and the
# workspaces of cuBLAS and NCCL. On a CPU it is the measured size of a rank that trains gpt-tiny.
RUNTIME_BYTES = {"cuda": 1 << 30, "cpu": 470_000_000}
_MOST_CORRECTIONS = 4
_MOST_SEARCHED_LAYERS = 128  # tracing more takes long, and memory is close to linear in them


@dataclass(frozen=True)
class Job:
    workload: Workload
    layout: Layout
    settings: ZeroSettings
    mode: str
    runtime_bytes: int

    def changed(self, mode: str | None = None, **changes: int) -> "Job":
        """`changes` are Layout's fields, or `layers`."""
        workload = self.workload.with_layers(changes.pop("layers")) if "layers" in changes else self.workload
        layout = dataclasses.replace(self.layout, **changes)  # type: ignore[arg-type]
        return dataclasses.replace(self, workload=workload, layout=layout, mode=mode or self.mode)


@dataclass(frozen=True)
class Peak:
    moment: str
    pipeline_stage: int
    parts: dict[str, int]
    host_bytes: int  # for each rank, with offload

    @property
    def bytes(self) -> int:
        return sum(self.parts.values())


@functools.lru_cache(64)
def _zero(stage: Stage, events: tuple[Event, ...], layout: Layout, settings: ZeroSettings) -> tuple[Reduction, Held]:
    reduction = Reduction(stage.weights, layout, settings)
    held = reduction.held(events)
    if layout.zero == 3 and (layout.data_parallel > 1 or settings.parameters_offloaded):
        gathered = gathering.gathered_bytes(stage, events, settings)
        held.at[1] += gathered
        held.after[1] += gathered
    return reduction, held


def _fullest_point(stage: Stage, line: Timeline, held: Held, layout: Layout) -> tuple[str, dict[str, float]]:
    zero = np.repeat(held.after, line.lengths, axis=1)
    zero[:, line.starts] = held.at
    activations, logits, gradients = line.bytes
    # The other micro-batches that DeepSpeed's one-forward-one-backward schedule has in flight.
    others = (min(layout.pp - stage.index, layout.accumulation) - 1) * line.kept[ACTIVATIONS]
    rows = {
        "activations": activations + others * (np.arange(len(logits)) < line.starts[-1]),
        "logits": logits * stage.last,
        "gradients": gradients + zero[0],
        "buffers": zero[1],
    }
    point = int(np.argmax(sum(rows.values())))
    if rows["logits"][point] > line.kept[LOGITS] / 2 > 0:
        moment = "the loss"
    elif point <= line.loss_point:
        moment = "the forward pass"
    else:
        moment = f"the {'start' if 2 * point < line.loss_point + len(logits) else 'end'} of backward"
    return moment, {part: row[point] for part, row in rows.items()}


def _host_bytes(job: Job, state_bytes: StateBytes, weight_bytes: float, trained: float) -> float:
    """Of this rank's share of all weights, and of the trained ones."""
    layout, settings = job.layout, job.settings
    total = weight_bytes if settings.parameters_offloaded and layout.zero == 3 else 0
    if not layout.offload:
        return total
    state = 0 if settings.state_on_nvme else sum(state_bytes)
    if job.mode != STOCK_MODE:  # the gradient, and the weights that it updates unless they are there already
        return total + (state + settings.gradient_bytes + 2 * (not total)) * trained
    # An fp32 gradient, and a 16-bit buffer for it at stage 3, or else for the weights and for accumulation.
    return total + (state + 6 + 2 * (layout.zero < 3 and layout.accumulation > 1)) * trained


def _candidates(job: Job, stage: Stage, line: Timeline) -> Iterator[Peak]:
    layout, settings = job.layout, job.settings
    any_size = dataclasses.replace(layout, seq_len=0, micro_batch=0, activation_checkpointing=False)
    reduction, held = _zero(stage, line.events, any_size, settings)
    state = _state_bytes(job.mode, torch.float32 if reduction.itemsize == 4 else torch.bfloat16)
    weights = sum(weight.size * weight.itemsize for weight in stage.weights.values())
    share = layout.data_parallel if layout.zero else 1
    trained = sum(map(sum, reduction.groups)) / share
    on_device = 0 if layout.offload else trained
    lasting = {
        "weights": weights if layout.zero < 3 else 0 if settings.parameters_offloaded else weights / share,
        "moments": state.moments * on_device,
        "delta_or_master": state.delta_or_master * on_device,
        "runtime": job.runtime_bytes,
    }
    moments = [_fullest_point(stage, line, held, layout)]
    if job.mode == STOCK_MODE and not layout.offload:
        copies = reduction.lasting_buffers + reduction.in_stock_step()
        moments.append(("the step", {"gradients": reduction.partition, "buffers": copies}))
    for moment, passing in moments:
        passing["buffers"] += stage.part.buffer_bytes
        parts = {part: round((lasting | passing).get(part, 0)) for part in PARTS}
        yield Peak(moment, stage.index, parts, round(_host_bytes(job, state, weights / share, trained)))


def _peak(job: Job, stages: list[Stage], timeline: Callable[[Stage], Timeline]) -> Peak:
    candidates = (peak for stage in stages for peak in _candidates(job, stage, timeline(stage)))
    return max(candidates, key=lambda candidate: candidate.bytes)


def peak(job: Job) -> Peak:
    size = job.layout.micro_batch, job.layout.seq_len
    return _peak(job, job.workload.stages(job.layout), lambda stage: stage.part.growth.at(*size))


def kept_for_backward(job: Job) -> int:
    """By one micro-batch, on the last pipeline stage."""
    growth = job.workload.stages(job.layout)[-1].part.growth
    return round(growth.at(job.layout.micro_batch, job.layout.seq_len).kept.sum())


def _longest_sequence(job: Job, capacity: int) -> int:
    samples, stages = job.layout.micro_batch, job.workload.stages(job.layout)
    most, chunk = min(job.workload.positions or MAX_TOKENS, MAX_TOKENS // samples), stages[0].part.growth.chunk
    found = -(-job.layout.seq_len // chunk) * chunk

    def fits(chunks: int) -> bool:
        return (
            _peak(job, stages, lambda stage: stage.part.growth.with_length(samples, chunks * chunk)).bytes <= capacity
        )

    for corrections in range(_MOST_CORRECTIONS + 1):
        if all([stage.part.growth.check(samples, found) for stage in stages]) and corrections:
            break
        if (found := chunk * search(fits, None, 1, most // chunk)) < 2:
            break
    return found


def limit(job: Job, capacity: int, setting: str) -> int:
    """The largest seq_len, micro_batch or layers that fits, or 0."""
    layout = job.layout
    if setting == "seq_len":
        return _longest_sequence(job, capacity)
    if setting == "layers":
        bytes_with = functools.cache(lambda layers: peak(job.changed(layers=layers)).bytes)
        least, more = 2 * layout.pp, 4 * layout.pp
        guess = least + (capacity - bytes_with(least)) * (more - least) // max(1, bytes_with(more) - bytes_with(least))
        if guess > _MOST_SEARCHED_LAYERS:
            return min(guess, MAX_LAYERS)
        found = search(lambda layers: bytes_with(layers) <= capacity, guess, layout.pp, MAX_LAYERS)
        return found if found >= layout.pp else 0
    stages = job.workload.stages(layout)

    def fits(samples: int) -> bool:
        timeline = lambda stage: stage.part.growth.with_samples(samples, layout.seq_len)  # noqa: E731
        return _peak(job, stages, timeline).bytes <= capacity

    return search(fits, layout.micro_batch, 1, MAX_TOKENS // layout.seq_len)
