"""The steps that run `ds-collage train`."""

import functools
import json
import math
from pathlib import Path
from typing import Any

from ds_collage._messages import gib
from ds_collage.compat.requirements import is_before
from ds_collage.experiments.gpu_report import benchmarks, inputs, memory
from ds_collage.experiments.gpu_report.steps import FAILED, PASSED, SKIPPED, Attempt, Ended, Setting, Step, Steps
from ds_collage.memory import plan
from ds_collage.training import architectures, model_config
from ds_collage.training.options import STOCK_MODE

_MOST_LOSS_OVER_STOCK = 1.05
_ROOM_FOR_STOCK = 0.9  # of the GPU's memory, since this is about its speed and not its limit


def _train(attempt: Attempt, mode: str, *flags: object) -> dict[str, Any]:
    """Trains, and returns the report. A run that does not learn, or not on the compiled kernel, fails the step."""
    path = Path("train.json")
    path.unlink(missing_ok=True)
    attempt.run("ds-collage", "train", "--text", inputs.text(), "--ranks", 1, "--mode", mode, *flags, "--report", path)
    report = attempt.record.data = json.loads(path.read_text())
    del report["history"]
    first, last = report["losses"][0], report["validation_loss"]
    if report["skipped_steps"] or None in (first, last) or last >= first:
        raise Ended(FAILED, f"The loss went from {first} to {last}, and {report['skipped_steps']} steps were skipped.")
    if report["kernel"] == "torch":
        raise Ended(FAILED, "It ran on PyTorch operations, and not on the compiled kernel.")
    return report


def _large_model(mode: str, is_cut: bool, attempt: Attempt) -> None:
    sizes, capacity = attempt.setting.sizes, attempt.setting.capacity
    job = memory.planned_job(sizes, mode, group_size=10**15)  # `train` has all matrices in one group
    layers = architectures.layers(job.workload.training.config)
    if is_cut:
        layers = min(layers - 1, plan.limit(job.changed(STOCK_MODE), int(_ROOM_FOR_STOCK * capacity), "layers"))
        if not layers:
            raise Ended(SKIPPED, "By the plan, stock DeepSpeed does not fit one layer of this model.")
    peak = plan.peak(job := job.changed(layers=layers)).bytes
    planned = peak - job.runtime  # the CUDA context is not among the measured tensors
    header = ["Mode", "Layers", "Parameters", "Loss", "tokens/s", "Peak GiB", "Planned GiB", "Peak over plan"]
    row = [mode, str(layers), f"{job.workload.parameters:,}"]
    if peak > capacity:
        attempt.record.data = {"planned_bytes": planned}
        attempt.record.tables.append([header, [*row, "not run: too large by the plan", "", "", gib(planned), ""]])
        return
    flags = ["--model", inputs.config_file(sizes.large_model, layers), *memory.layout_flags(sizes)]
    report = _train(attempt, mode, *flags, "--steps", sizes.large_model_steps, "--lr", 5e-5, "--eval-sequences", 2)
    report["planned_bytes"] = planned
    row += [f"{report['losses'][0]:.2f} to {report['validation_loss']:.2f}", f"{report['tokens_per_second']:,.0f}"]
    attempt.record.tables.append([header, [*row, *memory.beside_the_plan(report["peak_gpu_bytes"], planned)]])


def llama(setting: Setting) -> Steps:
    """Trains the whole model in each mode that fits, and then all modes on as many layers as stock DeepSpeed fits."""
    modes = setting.sizes.modes
    whole = [Step(mode, functools.partial(_large_model, mode, False)) for mode in reversed(modes)]
    cut = [Step(f"{mode}, fewer layers", functools.partial(_large_model, mode, True)) for mode in modes]
    return Steps([*whole, *cut])


def check_against_stock(attempt: Attempt, baseline: str, key: str) -> str:
    """Returns this step's loss minus that of the step `baseline`, if it has passed. A far higher one fails the step."""
    stock = attempt.earlier.get(baseline)
    if not stock or stock.status != PASSED:
        return ""
    ours, theirs = attempt.record.data[key], stock.data[key]
    if not math.isfinite(ours) or ours > _MOST_LOSS_OVER_STOCK * theirs:
        raise Ended(FAILED, f"The loss ended at {ours:.4f}, and stock's at {theirs:.4f}.")
    return f"{ours - theirs:+.4f}"


def _pretrain(mode: str, seed: int, with_muon: bool, attempt: Attempt) -> None:
    sizes = attempt.setting.sizes
    if with_muon and mode == STOCK_MODE and is_before("0.20.3"):
        raise Ended(SKIPPED, "DeepSpeed's Muon is a valid baseline only from 0.20.3 on.")
    model = inputs.config_file(sizes.pretrained_model, sizes.pretrained_layers, vocab_size=inputs.BYTE_TOKENS)
    samples, length = sizes.pretraining_batch
    steps = sizes.muon_steps if with_muon else sizes.pretraining_steps
    flags = ["--model", model, "--micro-batch", samples, "--seq-len", length, "--steps", steps, "--seed", seed]
    flags += ["--config", model_config.PRESETS.parent / "zero2_muon.json"] if with_muon else []
    report = _train(attempt, mode, *flags)
    header = [
        "Mode",
        "Seed",
        "Parameters",
        "Steps",
        "Held-out loss",
        "Against stock",
        "tokens/s",
        "Bytes per parameter",
    ]
    row = [mode, str(seed), f"{report['parameters']:,}", str(steps), f"{report['validation_loss']:.4f}"]
    # Stock's other seed shows how much of a difference is chance.
    row.append("" if mode == STOCK_MODE else check_against_stock(attempt, STOCK_MODE, "validation_loss"))
    row += [f"{report['tokens_per_second']:,.0f}", f"{report['bytes_per_parameter_per_rank']:.2f}"]
    attempt.record.tables.append([header, row])


def pretraining(setting: Setting) -> Steps:
    steps = [Step(mode, functools.partial(_pretrain, mode, 0, False)) for mode in setting.sizes.modes]
    for seed in range(1, setting.sizes.seeds_of_stock):
        steps.append(Step(f"{STOCK_MODE}, seed {seed}", functools.partial(_pretrain, STOCK_MODE, seed, False)))
    return Steps(steps)


def muon(setting: Setting) -> Steps:
    steps = [Step(mode, functools.partial(_pretrain, mode, 0, True)) for mode in setting.sizes.modes]
    return Steps([*steps, benchmarks.bench("speed", "--only", "muon", "--model", setting.sizes.pretrained_model)])
