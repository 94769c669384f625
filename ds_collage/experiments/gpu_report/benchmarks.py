"""The steps that run `ds-collage bench`."""

import functools
from pathlib import Path

from ds_collage.experiments.bench import results
from ds_collage.experiments.gpu_report.checks import nvidia_tool
from ds_collage.experiments.gpu_report.steps import FAILED, SKIPPED, Attempt, Ended, Setting, Step, Steps

_PROFILED_PARAMETERS = 1 << 27  # far more than the cache holds, and little for the profiler to save and restore


def _bench(flags: tuple[str, ...], attempt: Attempt) -> None:
    words = ["ds-collage", "bench", *flags, "--ranks", 1, *attempt.setting.sizes.bench_flags]
    measured, output = attempt.run_for_json(*words)
    attempt.record.data = measured
    attempt.record.tables = [rows for title in measured["milliseconds"] for rows in results.as_rows(measured, title)]
    if measured["failures"]:
        attempt.show_end_of(output.log.removesuffix(output.stdout))
        raise Ended(FAILED, " ".join(measured["failures"].values()))


def bench(name: str, *flags: str) -> Step:
    return Step(name, functools.partial(_bench, flags))


def _profile(attempt: Attempt) -> None:
    """Shows whether memory or instructions limit each kernel. It leaves the GPU's clocks alone."""
    log = Path("profile.txt")
    words: list[object] = [nvidia_tool("ncu", attempt.setting), "--clock-control", "none", "--log-file", log]
    words += ["--kernel-name", "regex:update_kernel", "--print-summary", "per-kernel"]
    words += ["--print-kernel-base", "demangled", "--section", "SpeedOfLight", "--section", "WarpStateStats"]
    words += ["ds-collage", "bench", "--only", "kernel", "--parameters", _PROFILED_PARAMETERS, "--rounds", 1]
    output = attempt.run(*words, check=False)
    lines = log.read_text(errors="replace").splitlines() if log.exists() else []
    if any("ERR_NVGPUCTRPERM" in line for line in lines):
        raise Ended(SKIPPED, "The driver lets only root read the GPU's counters.")
    attempt.record.text = "".join(f"{line}\n" for line in lines if line.strip(" -") and "==PROF==" not in line)
    attempt.check(output)


def kernel(_: Setting) -> Steps:
    return Steps([bench("modes", "--only", "kernel", "others", "scaling"), Step("profile", _profile)])


def optimizer(setting: Setting) -> Steps:
    peers = "--peers", *setting.sizes.peers
    steps = [bench(model, "--only", "optimizer", "--model", model, *peers) for model in setting.sizes.bench_models]
    return Steps([*steps, bench("small tensors", "--only", "small", *peers)])


def engine(setting: Setting) -> Steps:
    return Steps([bench(model, "--only", "step", "training", "--model", model) for model in setting.sizes.bench_models])
