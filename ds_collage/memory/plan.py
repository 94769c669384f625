"""Predicts the peak memory of the fullest device. docs/planner.md gives each term's source."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ds_collage.config.launch_files import Fsdp
from ds_collage.memory import gathering, optimizer_state, without_engine
from ds_collage.memory.cards import Card
from ds_collage.memory.layout import Layout
from ds_collage.memory.reducing import Held, Reduction
from ds_collage.memory.sweeps import search
from ds_collage.memory.tracing.stand_ins import TILE_TOKENS
from ds_collage.memory.tracing.timeline import ACTIVATIONS, LOGITS, Event, Timeline
from ds_collage.memory.workload import PipelineStage, Workload
from ds_collage.memory.zero_settings import ZeroSettings
from ds_collage.training.model_config import MAX_LAYERS
from ds_collage.training.options import STOCK_MODE
from ds_collage.training.splits import MAX_TOKENS

PARTS = ("weights", "gradients", "moments", "delta_or_master", "activations", "logits", "buffers", "runtime")
REFERENCE_PART = "reference_model"  # only in plans that have one

RUNTIME_BYTES = 1 << 30  # assumed for the CUDA context and the workspaces of cuBLAS
_MUON_BYTES = 16  # for each element of the largest matrix: what travels, and the iteration's copies
_MOST_CORRECTIONS = 4
_MOST_SEARCHED_LAYERS = 128  # tracing more takes long, and memory is close to linear in them


@dataclass(frozen=True)
class PlannedJob:
    workload: Workload
    layout: Layout
    settings: ZeroSettings
    mode: str
    runtime_bytes: int | None = None  # by default, what is assumed for the card and the layout
    card: Card = Card(80)
    fsdp: Fsdp | None = None  # set for any job without an engine; stage 0 is then DDP, and 3 is FSDP2

    @property
    def stages(self) -> list[PipelineStage]:
        return self.workload.stages(self.layout, self.is_in_fp32 and not self.layout.zero)

    @property
    def is_in_fp32(self) -> bool:
        """Without an engine, what stands for master weights is a model in fp32."""
        in_fp32 = self.fsdp is not None and (self.fsdp.fp32_model or self.mode == STOCK_MODE)
        return in_fp32 and not self.workload.training.lora

    @property
    def runtime(self) -> int:
        if self.runtime_bytes is not None:
            return self.runtime_bytes
        return RUNTIME_BYTES + self.layout.communicators * self.card.communicator_bytes

    @property
    def state_bytes(self) -> float:
        """The bytes of optimizer state for each 16-bit parameter."""
        return sum(optimizer_state.per_parameter(self.mode, self.layout, self.settings))

    def changed(self, mode: str | None = None, **changes: int) -> "PlannedJob":
        """Returns a copy with another mode, other fields of Layout, or another number of `layers`."""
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
def _zero(
    stage: PipelineStage, events: tuple[Event, ...], layout: Layout, settings: ZeroSettings, stock: bool
) -> tuple[Reduction, Held]:
    reduction = Reduction(stage.weights, layout, settings, stock)
    held = reduction.held(events)
    if layout.zero == 3 and (layout.data_parallel > 1 or settings.parameters_offloaded):
        gathered = gathering.gathered_bytes(stage, events, settings)
        held.at[1] += gathered
        held.after[1] += gathered
    return reduction, held


def _fullest_point(stage: PipelineStage, line: Timeline, held: Held, job: PlannedJob) -> tuple[str, dict[str, float]]:
    layout = job.layout
    zero = np.repeat(held.after, line.lengths, axis=1)
    zero[:, line.starts] = held.at
    activations, logits, gradients = line.bytes
    tokens = layout.micro_batch * -(-layout.seq_len // layout.sp)
    if job.workload.training.recipe.chunked_loss:
        logits = logits * min(1, TILE_TOKENS / tokens)
    elif layout.pp > 1:  # the last stage keeps its 16-bit output in two buffers, until they are written again
        logits = logits + min(2, layout.accumulation) * 2 * tokens * job.workload.vocabulary
    # The other micro-batches that DeepSpeed's one-forward-one-backward schedule has in flight.
    others = (min(layout.pp - stage.index, layout.accumulation) - 1) * line.kept[ACTIVATIONS]
    rows = {
        "activations": activations + others * (np.arange(len(logits)) < line.starts[-1]),
        "logits": logits if stage.last else np.zeros_like(logits),
        "gradients": gradients + zero[0],
        "buffers": zero[1],
    }
    point = int(np.argmax(sum(rows.values())))
    if rows["logits"][point] > line.kept[LOGITS] / 2:
        moment = "the loss"
    elif point <= line.loss_point:
        moment = "the forward pass"
    else:
        moment = f"the {'start' if 2 * point < line.loss_point + len(logits) else 'end'} of backward"
    return moment, {part: row[point] for part, row in rows.items()}


def _candidates(job: PlannedJob, stage: PipelineStage, line: Timeline) -> Iterator[Peak]:
    layout, settings, training = job.layout, job.settings, job.workload.training
    any_size = dataclasses.replace(layout, seq_len=0, micro_batch=0, activation_checkpointing=False)
    reduction, held = _zero(stage, line.events, any_size, settings, job.mode == STOCK_MODE)
    share = layout.data_parallel if layout.zero == 3 else 1
    models = {"weights": sum(weight.bytes for weight in stage.weights.values()) / share}
    if training.recipe.reference_model:  # the model without its adapters
        copied = (weight for weight in stage.weights.values() if not (training.lora and weight.trains))
        models[REFERENCE_PART] = sum(weight.bytes for weight in copied) / share
    host = optimizer_state.host_bytes(job.mode, reduction.groups, sum(models.values()), layout, settings)
    lasting: dict[str, float] = {"runtime": job.runtime}
    if layout.zero < 3 or not settings.parameters_offloaded:
        lasting |= models
    if not layout.offload:
        lasting |= optimizer_state.on_a_rank(job.mode, reduction.groups, layout, settings)._asdict()
    moments = [_fullest_point(stage, line, held, job)]
    if job.mode == STOCK_MODE and not layout.offload:
        copies = reduction.lasting_buffers + reduction.in_stock_step()
        moments.append(("the step", {"gradients": reduction.partition, "buffers": copies}))
    elif settings.muon:
        largest = max(weight.muon_batch for group in reduction.groups for weight in group)
        copies = reduction.lasting_buffers + _MUON_BYTES * largest
        moments.append(("the step", {"gradients": reduction.partition, "buffers": copies}))
    for moment, passing in moments:
        passing["buffers"] += stage.part.buffer_bytes
        parts = {part: round((lasting | passing).get(part, 0)) for part in (*models, *PARTS)}
        yield Peak(moment, stage.index, parts, round(host))


def _peak_without_engine(job: PlannedJob, stage: PipelineStage, line: Timeline) -> Iterator[Peak]:
    assert job.fsdp
    layout, training = job.layout, job.workload.training
    share = layout.gpus // job.fsdp.replicas if layout.zero else 1
    # Accelerate's FSDP2 casts a stock job's trained weights up, and peft makes adapters in fp32.
    trained_bytes = 4 if job.is_in_fp32 or training.lora else 2
    lasting = collections.defaultdict[str, float](float)
    for weight in stage.weights.values():
        itemsize, count = trained_bytes if weight.trains and layout.zero else weight.itemsize, weight.size / share
        lasting["weights"] += count * itemsize
        if training.recipe.reference_model and not (training.lora and weight.trains):
            lasting[REFERENCE_PART] += count * weight.itemsize
        if weight.trains:
            mode = "bf16" if job.mode == STOCK_MODE else job.mode  # torch's moments have their weight's dtype
            narrow = job.is_in_fp32 and job.mode != STOCK_MODE
            state = optimizer_state.per_parameter(mode, layout, job.settings, itemsize, narrow=narrow)
            for part, size in state._asdict().items():
                lasting[part] += count * size
    any_size = dataclasses.replace(layout, seq_len=0, micro_batch=0)
    held = without_engine.held(stage, line.events, any_size, job.fsdp, trained_bytes)
    moment, passing = _fullest_point(stage, line, held, job)
    passing["buffers"] += stage.part.buffer_bytes
    host = sum(lasting.values()) + job.workload.trainable / share * trained_bytes if layout.offload else 0
    on_device = {"runtime": job.runtime, **passing, **({} if layout.offload else lasting)}
    names = ["weights", *lasting.keys() & {REFERENCE_PART}, *PARTS]
    yield Peak(moment, stage.index, {part: round(on_device.get(part, 0)) for part in names}, round(host))


def _peak(job: PlannedJob, stages: list[PipelineStage], timeline: Callable[[PipelineStage], Timeline]) -> Peak:
    peaks_of = _peak_without_engine if job.fsdp else _candidates
    candidates = (peak for stage in stages for peak in peaks_of(job, stage, timeline(stage)))
    return max(candidates, key=lambda candidate: candidate.bytes)


def peak(job: PlannedJob) -> Peak:
    size = job.layout.micro_batch, job.layout.seq_len
    return _peak(job, job.stages, lambda stage: stage.part.growth.at(*size))


def with_stocks_best_groups(job: PlannedJob) -> PlannedJob:
    """Returns the job with small parameter groups or one large one, whichever gives stock AdamW the lower peak.

    Small groups shrink the copies in its step, but at stages 1 and 2 each keeps whole gradients at a partition's ends.
    """
    if job.layout.zero not in (1, 2) or job.layout.data_parallel == 1:
        return job
    choices = job, job.changed(group_size=job.workload.trainable)
    return min(choices, key=lambda choice: peak(choice.changed(STOCK_MODE)).bytes)


def kept_for_backward(job: PlannedJob) -> int:
    """Returns the bytes that one micro-batch keeps for backward on the last pipeline stage."""
    growth = job.stages[-1].part.growth
    return round(growth.at(job.layout.micro_batch, job.layout.seq_len).kept.sum())


def _longest_sequence(job: PlannedJob, capacity: int) -> int:
    samples, stages = job.layout.micro_batch, job.stages
    most, chunk = min(job.workload.positions or MAX_TOKENS, MAX_TOKENS // samples), stages[0].part.growth.chunk
    found = -(-job.layout.seq_len // chunk) * chunk

    def fits(chunks: int) -> bool:
        longer = job.changed(seq_len=(length := chunks * chunk))
        return _peak(longer, stages, lambda stage: stage.part.growth.with_length(samples, length)).bytes <= capacity

    for corrections in range(_MOST_CORRECTIONS + 1):
        if all([stage.part.growth.check(samples, found) for stage in stages]) and corrections:
            break
        if (found := chunk * search(fits, None, 1, most // chunk)) < 2:
            break
    return found


def limit(job: PlannedJob, capacity: int, setting: str) -> int:
    """Returns the largest seq_len, micro_batch or layers that fits, or 0."""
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
    stages = job.stages

    def fits(samples: int) -> bool:
        timeline = lambda stage: stage.part.growth.with_samples(samples, layout.seq_len)  # noqa: E731
        return _peak(job.changed(micro_batch=samples), stages, timeline).bytes <= capacity

    return search(fits, layout.micro_batch, 1, MAX_TOKENS // layout.seq_len)
