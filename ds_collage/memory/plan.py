"""Predicts the peak memory of the fullest device from tensor shapes. docs/memory.md gives each term's source."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ds_collage.memory.layout import Layout
from ds_collage.memory.shapes import Shapes
from ds_collage.optim.algorithms import ADAMW
from ds_collage.storage import modes


class StateBytes(NamedTuple):
    moments: int
    delta_or_master: int


def _state_bytes(mode: str) -> StateBytes:
    sizes = {key: dtype.itemsize for key, dtype in modes.state_dtypes(mode, torch.bfloat16, ADAMW.moments).items()}
    moments = sum(sizes[key] for key in ADAMW.moments)
    return StateBytes(moments, sum(sizes.values()) - moments)


MODES = {**{mode: _state_bytes(mode) for mode in modes.MODES}, "fp32-master": StateBytes(8, 4)}
PARTS = ("weights", "gradients", "moments", "delta_or_master", "activations", "logits", "buffers", "runtime")

# What a process holds before it has any tensor. On a GPU this is an assumption, for the CUDA context and the
# workspaces of cuBLAS and NCCL. On a CPU it is the measured size of a rank that trains gpt-tiny.
RUNTIME_BYTES = {"cuda": 1 << 30, "cpu": 470_000_000}
# fp32 log-probabilities, their gradient, and the gradient of the logits, at the start of backward.
_BYTES_PER_LOGIT = 12
# ZeRO-3 keeps a gathered parameter that it will need again within stage3_max_reuse_distance, by default 1e9
# elements. Forward and backward each cover half of that distance.
_KEPT_GATHERED = 500_000_000
_SEARCH_LIMIT = 1 << 24


@dataclass(frozen=True)
class Peak:
    moment: str
    pipeline_stage: int
    parts: dict[str, int]
    host_bytes: int  # for each rank, with offload

    @property
    def bytes(self) -> int:
        return sum(self.parts.values())


def _activations_per_token(shapes: Shapes, tp: int) -> float:
    """Of one layer. For a GPT this is Korthikanti et al.'s h (10 + 24 / t): flash attention stores no scores."""
    whole = (16 if shapes.rms_norm else 10) * shapes.hidden  # transformers' RMSNorm keeps its input in fp32
    attention = 2 * (2 * shapes.heads + 2 * shapes.key_value_heads) * shapes.head_size
    mlp = 2 * (4 if shapes.gated_mlp else 2) * shapes.mlp_width
    return whole + (attention + mlp) / tp


class _Stage:
    """One rank of one pipeline stage."""

    def __init__(self, shapes: Shapes, layout: Layout, index: int) -> None:
        first, last = index == 0, index == layout.pp - 1
        layers = shapes.layers // layout.pp + (index < shapes.layers % layout.pp)
        ends = [shapes.embedding] * first + [shapes.head] * (last and not (first and shapes.tied))
        ends = [size if shapes.tied and layout.pp > 1 else size // layout.tp for size in ends]
        self.parameters = layers * (shapes.layer_matrices // layout.tp + shapes.layer_rest) + sum(ends) + shapes.other
        self.largest = max([shapes.largest_layer_matrix // layout.tp, *ends])

        tokens = layout.micro_batch * layout.seq_len
        self.one_layer = tokens * _activations_per_token(shapes, layout.tp)
        kept = 2 * tokens * shapes.hidden if layout.activation_checkpointing else self.one_layer
        in_flight = min(layout.pp - index, layout.accumulation)  # under DeepSpeed's one-forward-one-backward schedule
        self.activations = in_flight * layers * kept
        self.logits = _BYTES_PER_LOGIT * tokens * shapes.vocabulary if last else 0


def _moments(stage: _Stage, layout: Layout, mode: str, bucket: int) -> Iterator[tuple[str, dict[str, float]]]:
    """What comes and goes, at each moment of a step at which the peak can be."""
    whole, shard = 2 * stage.parameters, 2 * stage.parameters / layout.data_parallel
    accumulating = layout.accumulation > 1
    resident = 0 if layout.offload else shard
    gradients = whole if layout.zero < 2 else resident
    # From the earlier micro-batches. Stage 3 allocates its gradients once and for all.
    earlier = gradients if accumulating or layout.zero == 3 else 0
    # A parameter's fresh gradient exists beside the one that it is added or reduced to.
    buffers = 2 * bucket + 2 * stage.largest
    gathered = 2 * min(stage.parameters, _KEPT_GATHERED) if layout.zero == 3 and layout.data_parallel > 1 else 0
    # Stages 1 and 2 copy the gradients of their shard into a second buffer: stage 1 at the end, stage 2 each time.
    second = resident if layout.zero == 1 or (layout.zero == 2 and accumulating) else 0

    working = {"gradients": earlier, "activations": stage.activations}
    yield "the loss", {**working, "logits": stage.logits, "buffers": 2 * bucket + gathered}
    # The last layer's backward, with the recomputed activations of that layer or the gradients of its own.
    early = resident if layout.zero == 2 else 0
    yield (
        "the start of backward",
        {**working, "activations": stage.activations + stage.one_layer, "buffers": buffers + gathered + early},
    )
    yield "the end of backward", {"gradients": gradients, "buffers": buffers + second}
    if mode == "fp32-master" and not layout.offload:
        # A flat bf16 copy and an fp32 copy of one group's gradient; without ZeRO, an fp32 copy of every gradient.
        copies = 3 * min(shard, 2 * layout.group_size / layout.data_parallel) if layout.zero else 2 * whole
        for_the_norm = 8 * stage.largest / (layout.data_parallel if layout.zero == 3 else 1)  # an fp64 copy
        yield "the step", {"gradients": gradients, "buffers": max(copies, for_the_norm)}


def peak(shapes: Shapes, layout: Layout, mode: str, runtime_bytes: int) -> Peak:
    state, candidates = MODES[mode], []
    for index in range(layout.pp):
        stage = _Stage(shapes, layout, index)
        owned = stage.parameters / layout.data_parallel if layout.zero else stage.parameters
        on_device = 0 if layout.offload else owned
        lasting = {
            "weights": 2 * (owned if layout.zero == 3 else stage.parameters),
            "moments": state.moments * on_device,
            "delta_or_master": state.delta_or_master * on_device,
            "runtime": runtime_bytes,
        }
        # Beside the state: we keep bf16 weights and gradients there, and stock AdamW bf16 and fp32 gradients.
        host = (sum(state) + (6 if mode == "fp32-master" else 4)) * owned if layout.offload else 0
        for moment, passing in _moments(stage, layout, mode, bucket=shapes.hidden**2):
            parts = {part: round((lasting | passing).get(part, 0)) for part in PARTS}
            candidates.append(Peak(moment, index, parts, round(host)))
    return max(candidates, key=lambda candidate: candidate.bytes)


def largest(fits: Callable[[int], bool]) -> int:
    """The largest whole number that fits, or 0."""
    low, high = 0, _SEARCH_LIMIT
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if fits(middle) else (low, middle - 1)
    return low


def varied(shapes: Shapes, layout: Layout, setting: str, value: int) -> tuple[Shapes, Layout]:
    """`setting` is seq_len, micro_batch or layers."""
    if setting == "layers":
        return dataclasses.replace(shapes, layers=value), layout
    return shapes, dataclasses.replace(layout, **{setting: value})  # type: ignore[arg-type]


def limit(shapes: Shapes, layout: Layout, mode: str, runtime_bytes: int, capacity: int, setting: str) -> int:
    return largest(lambda value: peak(*varied(shapes, layout, setting, value), mode, runtime_bytes).bytes <= capacity)
