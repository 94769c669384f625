"""The least change that makes a job fit."""

import itertools
from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any

from ds_collage.memory import plan
from ds_collage.memory.layout import MAX_GPUS
from ds_collage.memory.plan import Job

# From the most faithful on. The others can cost quality, so they are never advised.
_FOR_BF16, _FOR_FP16 = ("exact", "compact9", "compact8", "compact7"), ("plus",)
_WORDS = {
    "mode": "mode {}",
    "zero": "ZeRO stage {}",
    "activation_checkpointing": "activation checkpointing",
    "offload": "optimizer offload",
    "gpus": "{} GPUs",
}


@dataclass(frozen=True)
class Advice:
    changes: dict[str, Any]
    peak: plan.Peak

    @property
    def words(self) -> str:
        return " and ".join(_WORDS[key].format(value) for key, value in self.changes.items())

    @property
    def flags(self) -> list[str]:
        pairs = ((f"--{key.replace('_', '-')}", value) for key, value in self.changes.items())
        return [word for flag, value in pairs for word in ([flag] if value is True else [flag, str(value)])]


def _combinations(job: Job, refused: Container[str]) -> Iterator[dict[str, Any]]:
    """The fewest changes first, and among as many, those that cost the least time."""
    layout, offered = job.layout, _FOR_FP16 if job.settings.fp16 else _FOR_BF16
    choices: dict[str, Any] = {
        "mode": [mode for mode in offered if mode not in refused and job.changed(mode).state_bytes < job.state_bytes],
        "zero": range(layout.zero + 1, 4 if layout.pp == 1 else 2),
        "activation_checkpointing": [True] * (job.workload.can_checkpoint and not layout.activation_checkpointing),
        "offload": [True] * (not layout.offload),
    }
    for count in range(len(choices) + 1):
        for keys in itertools.combinations(choices, count):
            for values in itertools.product(*(choices[key] for key in keys)):
                changes = dict(zip(keys, values, strict=True))
                if "offload" not in changes or changes.get("zero", layout.zero):
                    yield changes


def least_change(job: Job, capacity: int, refused: Container[str]) -> Advice | None:
    """More GPUs come last: twice as many, then four times, and so on. No mode in `refused` is advised."""
    gpus, combinations = job.layout.gpus, list(_combinations(job, refused))
    at_best = min(plan.peak(job.changed(**changes, gpus=MAX_GPUS // gpus * gpus)).bytes for changes in combinations)
    while gpus <= MAX_GPUS and (gpus == job.layout.gpus or at_best <= capacity):
        for changes in combinations:
            changes = changes | ({"gpus": gpus} if gpus > job.layout.gpus else {})
            if (peak := plan.peak(job.changed(**changes))).bytes <= capacity:
                return Advice(changes, peak)
        gpus *= 2
    return None
