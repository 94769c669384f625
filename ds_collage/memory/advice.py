"""Advice beside a plan: the smallest change that makes a job fit, the plan's assumptions, and what saves more."""

import itertools
from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any

from ds_collage._messages import gib
from ds_collage.memory import plan
from ds_collage.memory.layout import MAX_GPUS
from ds_collage.memory.plan import PlannedJob
from ds_collage.training.options import STOCK_MODE

# From the most faithful on. The others can cost quality, so they are never advised.
_FOR_BF16, _FOR_FP16 = ("exact", "compact9", "compact8", "compact7"), ("plus",)
_WORDS = {
    "mode": "mode {}",
    "zero": "ZeRO stage {}",
    "backend": "FSDP2",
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


def _combinations(job: PlannedJob, refused: Container[str]) -> Iterator[dict[str, Any]]:
    """Yields changes to the job: the fewest first, and among equally many, those that cost the least time."""
    layout, offered = job.layout, _FOR_FP16 if job.settings.fp16 else _FOR_BF16
    can_turn_on_checkpointing = job.workload.can_checkpoint and not layout.activation_checkpointing
    choices: dict[str, Any] = {
        "mode": [mode for mode in offered if mode not in refused and job.changed(mode).state_bytes < job.state_bytes],
        "zero": [3] * (not layout.zero) if job.fsdp else range(layout.zero + 1, 4 if layout.pp == 1 else 2),
        "activation_checkpointing": [True] if can_turn_on_checkpointing else [],
        "offload": [] if layout.offload else [True],
    }
    for count in range(len(choices) + 1):
        for keys in itertools.combinations(choices, count):
            for values in itertools.product(*(choices[key] for key in keys)):
                changes = dict(zip(keys, values, strict=True))
                if "offload" not in changes or changes.get("zero", layout.zero):
                    yield changes


def least_change(job: PlannedJob, capacity: int, refused: Container[str]) -> Advice | None:
    """Returns the first change that fits. More GPUs come last, doubling each time. It avoids `refused` modes."""
    gpus, combinations = job.layout.gpus, list(_combinations(job, refused))
    at_best = min(plan.peak(job.changed(**changes, gpus=MAX_GPUS // gpus * gpus)).bytes for changes in combinations)
    while gpus <= MAX_GPUS and (gpus == job.layout.gpus or at_best <= capacity):
        for changes in combinations:
            changes = changes | ({"gpus": gpus} if gpus > job.layout.gpus else {})
            if (peak := plan.peak(job.changed(**changes))).bytes <= capacity:
                if job.fsdp and changes.pop("zero", None):
                    changes["backend"] = "fsdp2"
                return Advice(changes, peak)
        gpus *= 2
    return None


_LARGE_LOGITS, _SMALL_SAVING = 0.25, 0.05  # as shares of the peak
_MOST_PER_COMMUNICATOR = 1.6e9


def on_the_job(job: PlannedJob) -> list[str]:
    """Returns notes on what the plan assumes about this job."""
    training, settings, part = job.workload.training, job.settings, job.stages[0].part
    remarks = []
    if job.card.before_ampere and not settings.fp16:
        config = "a ds_config" if job.fsdp else "the config"
        remarks.append(f"This GPU has no bf16. Enable fp16 in {config}, which works with the modes plus and light.")
    if settings.stock_master_bytes == 2 and job.layout.zero:
        moments = " and moments" if settings.stock_moment_bytes == 2 else ""
        remarks.append(
            f"{STOCK_MODE} stands for stock DeepSpeed with this config, which has 16-bit master weights{moments}. "
            "Small updates are lost that way, and ds-collage keeps them."
        )
    if job.fsdp and not training.lora:
        stock = "Accelerate's FSDP2 makes of any model" if job.layout.zero else "TRL and LLaMA-Factory load by default"
        remarks.append(f"{STOCK_MODE} stands for torch's AdamW on fp32 weights, which {stock}.")
        if not job.fsdp.fp32_model:
            remarks.append(
                "The modes are for a model that your script loads in bf16. For one in fp32, pass --dtype fp32."
            )
    if job.fsdp and job.layout.zero and job.layout.accumulation > 1:
        remarks.append(
            "While it accumulates, each rank holds the whole gradient. With "
            '--accelerator_config \'{"gradient_accumulation_kwargs": {"sync_each_batch": true}}\' it holds its share.'
        )
    if training.recipe.reference_model:
        remarks.append("For DPO, --micro-batch counts the chosen and the rejected sequences: twice the pairs.")
    if training.recipe.reference_model and training.lora:
        remarks.append("With LoRA, TRL needs no reference model: it turns the adapters off. Then leave the flag out.")
    if training.recipe.chunked_loss and not training.recipe.triton:
        remarks.append("The chunked loss is planned without Triton, as on a CPU. Name a --gpu to plan its kernels.")
    if part.has_scan:
        remarks.append("This plan is for the scan in plain PyTorch. A fused kernel, such as mamba_ssm's, needs less.")
    if longest := part.growth.longest_traced:
        remarks.append(f"The model loops over its tokens, so its activations are extrapolated from {longest} of them.")
    return remarks


def on_the_peaks(job: PlannedJob, modes: list[str], capacity: int) -> list[str]:
    """Returns notes on what would save more than a mode does, and on a tight fit."""
    peaks, remarks = {mode: plan.peak(job.changed(mode)) for mode in modes}, []
    logits, peak = max(((peak.parts["logits"], peak.bytes) for peak in peaks.values()), key=lambda two: two[0] / two[1])
    if logits > _LARGE_LOGITS * peak and not job.workload.training.recipe.chunked_loss:
        remarks.append(
            f"Whole logits take {gib(logits)} GiB of a peak of {gib(peak)} GiB. TRL and Liger make them in tiles: to "
            "plan for that, pass --loss chunked."
        )
    if ours := [peak for mode, peak in peaks.items() if mode != STOCK_MODE]:
        stock, best = plan.peak(job.changed(STOCK_MODE)), min(ours, key=lambda peak: peak.bytes)
        if stock.bytes - best.bytes < _SMALL_SAVING * stock.bytes:
            saved = gib(max(0, stock.bytes - best.bytes))
            remarks.append(f"ds-collage saves next to nothing on the device here: {saved} GiB. {_why_so_little(job)}")
    most = plan.RUNTIME_BYTES + job.layout.communicators * _MOST_PER_COMMUNICATOR
    tight = [mode for mode, peak in peaks.items() if 0 <= capacity - peak.bytes < most - job.runtime]
    if tight and job.runtime_bytes is None:
        remarks.append(
            f"A tight fit for {' and '.join(tight)}: NCCL may take up to {gib(most - job.runtime)} GiB more than is "
            "assumed. `ds-collage probe` measures it."
        )
    return remarks


def _why_so_little(job: PlannedJob) -> str:
    if job.workload.training.lora:
        return "It shrinks the optimizer's state, and with LoRA only the adapters have any."
    if job.layout.offload:
        return "It shrinks the optimizer's state, which is offloaded, so the saving is on the host."
    return "It shrinks the optimizer's state, which is a small part of this peak, or small already."
