"""The steps that run `ds-collage probe`, and the plan that the large model's runs are set beside."""

import functools
import json
import shutil
from pathlib import Path
from typing import Any

import psutil

from ds_collage._messages import gib
from ds_collage.experiments.gpu_report import inputs
from ds_collage.experiments.gpu_report.sizes import Sizes
from ds_collage.experiments.gpu_report.steps import SKIPPED, UNFINISHED, Attempt, Ended, Setting, Step, Steps
from ds_collage.memory import plan, sweeps, zero_settings
from ds_collage.memory.layout import Layout
from ds_collage.memory.workload import Training, Workload
from ds_collage.training import architectures

_HOST_SHARE = 0.75  # of the host's free memory. Pinned buffers are rounded up, and beyond it the host may stall.


def layout_flags(sizes: Sizes) -> list[object]:
    batch = ["--micro-batch", 1, "--seq-len", sizes.large_model_tokens, "--accumulation", 1]
    return ["--zero", 2, *batch, "--activation-checkpointing"]


def planned_job(sizes: Sizes, mode: str, **changes: Any) -> plan.PlannedJob:
    """Returns the job that `layout_flags` describe."""
    config = inputs.model_config(sizes.large_model)
    layout = Layout(seq_len=sizes.large_model_tokens, accumulation=1, activation_checkpointing=True, **changes)
    settings = zero_settings.of_the_built_in_loop(architectures.hidden_size(config)).settings
    return plan.PlannedJob(Workload(Training(config)), layout, settings, mode)


def beside_the_plan(measured: int | None, planned: int) -> list[str]:
    return [gib(measured), gib(planned), f"{measured / planned:.3f}"] if measured else ["", gib(planned), ""]


def _layers_that_fit_the_host(job: plan.PlannedJob) -> int:
    one, two = (plan.peak(job.changed(layers=layers)).host_bytes for layers in (1, 2))
    return 1 + int(_HOST_SHARE * psutil.virtual_memory().available - one) // (two - one)


def _probe(mode: str, offload: bool, attempt: Attempt) -> None:
    sizes, out = attempt.setting.sizes, Path("probe")
    most = sizes.most_layers
    if offload and (most := min(most, _layers_that_fit_the_host(planned_job(sizes, mode, offload=True)))) < 1:
        raise Ended(SKIPPED, "The host has too little free memory for one layer of this model.")
    shutil.rmtree(out, ignore_errors=True)
    if (earlier := attempt.earlier.get(mode)) and earlier.status == UNFINISHED and earlier.data:
        out.mkdir()
        (out / sweeps.RESULTS).write_text(json.dumps(earlier.data))
    flags = ["--model", sizes.large_model, *layout_flags(sizes), *(["--offload"] if offload else []), "--mode", mode]
    flags += ["--vary", "layers", "--max", most, "--timeout", sizes.step_seconds, "--out", out]
    flags += ["--gpu-memory", f"{sizes.cpu_budget >> 20}MB"] if sizes.cpu_budget else []
    try:
        attempt.run("ds-collage", "probe", *flags)
    except Ended as ending:
        logs = sorted(out.glob("trials/*/*.log"), key=lambda log: log.stat().st_mtime)
        if logs and ending.status != UNFINISHED:
            attempt.show_end_of("\n" + logs[-1].read_text(errors="replace"))
        raise
    finally:
        if (out / sweeps.RESULTS).exists():
            attempt.record.data = json.loads((out / sweeps.RESULTS).read_text())
    found = attempt.record.data["limits"][mode]
    header = ["Mode", "Most layers", "Planned", "Parameters", "Peak GiB", "Planned GiB", "Peak over plan"]
    bound = ", all that the host's memory allows" if found["reached_max"] and most < sizes.most_layers else ""
    row = [mode, f"{most}{bound}" if bound else sweeps.describe_limit(found), str(found["planned_limit"])]
    if found["limit"]:
        row += [f"{found['parameters']:,}", *beside_the_plan(found["peak_bytes"], found["planned_bytes"])]
    attempt.record.tables.append([header, row + [""] * (len(header) - len(row))])


def limits(setting: Setting, offload: bool) -> Steps:
    modes = setting.sizes.probed_modes
    return Steps([Step(mode, functools.partial(_probe, mode, offload), resumes=True) for mode in modes])
