"""Runs what is left of the chosen parts, and saves the report after each step."""

import contextlib
import functools
import hashlib
import importlib.metadata
import math
import os
import platform
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import psutil
import torch

import ds_collage
from ds_collage._messages import one_line
from ds_collage.experiments.gpu_report import benchmarks, checks, fine_tuning, memory, report, training
from ds_collage.experiments.gpu_report.report import BUILD, GpuReport
from ds_collage.experiments.gpu_report.sizes import SMALL, Sizes
from ds_collage.experiments.gpu_report.steps import (
    FAILED,
    PASSED,
    SKIPPED,
    Attempt,
    Ended,
    Setting,
    Step,
    StepRecord,
    Steps,
)
from ds_collage.op_builder import cache, locking

_STEPS: dict[str, Callable[[Setting], Steps]] = {
    BUILD: checks.builds,
    "correctness": checks.correctness,
    "kernel": benchmarks.kernel,
    "optimizer": benchmarks.optimizer,
    "engine": benchmarks.engine,
    "llama": training.llama,
    "trl": fine_tuning.trl,
    "tests": functools.partial(checks.tests, main=True),
    "more-tests": functools.partial(checks.tests, main=False),
    "limits": functools.partial(memory.limits, offload=False),
    "offload": functools.partial(memory.limits, offload=True),
    "pretraining": training.pretraining,
    "muon": training.muon,
}
_BUILD_SECONDS = 1800
_MOST_STEPS_AT_ONCE, _GPU_BYTES_FOR_A_STEP = 8, 6 << 30


def _machine(on_gpu: bool) -> dict[str, Any]:
    """Returns all that must stay the same while one report is filled."""
    gpu = torch.cuda.get_device_properties(0) if on_gpu else None
    return {
        "gpu": gpu and gpu.name,
        "gpu_gib": gpu and round(gpu.total_memory / 2**30),
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        **{package: importlib.metadata.version(package) for package in ("deepspeed", "transformers")},
    }


def _source_digest() -> str:
    """Returns a digest of the code that the steps run, so that none is taken as done after that has changed."""
    package = Path(ds_collage.__file__).parent
    folders = {package, package / "op_builder"}  # which may be a link
    modules = sorted({path for folder in folders for path in folder.rglob("*.py") if "gpu_report" not in path.parts})
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in [*modules, *sorted(cache.CSRC.glob("*.*"))])
    ).hexdigest()[:12]


@contextlib.contextmanager
def _in_scratch_folder(small: bool) -> Iterator[None]:
    """Gives the commands a working directory and caches of their own, and keeps them off the network."""
    before = Path.cwd()
    with tempfile.TemporaryDirectory(prefix="ds-collage-report-") as scratch:
        os.environ.pop("DS_COLLAGE", None)
        os.environ.update(DS_COLLAGE_CACHE=f"{scratch}/tokens", HF_DATASETS_CACHE=f"{scratch}/datasets")
        os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1", PYTHONUNBUFFERED="1")
        os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
        for name in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):  # the host's own name may not resolve
            os.environ.setdefault(name, "lo")
        if small:
            os.environ["TORCH_COMPILE_DISABLE"] = "1"  # stock Muon would compile for a minute
        os.chdir(scratch)
        try:
            yield
        finally:
            os.chdir(before)


class _Run:
    def __init__(self, out: Path, setting: Setting) -> None:
        self._setting, self._source = setting, _source_digest()
        self._parts = {part: make(setting) for part, make in _STEPS.items()}
        names = {part: [step.name for step in steps.each] for part, steps in self._parts.items()}
        self.report = GpuReport(out, _machine(setting.on_gpu), self._source, names)

    def left(self, part: str) -> list[Step]:
        """Returns the steps that have not passed. Those that failed come last, so that they hold up no others."""
        statuses = {name: record.status for name, record in self.report.current(part).items()}
        steps = [step for step in self._parts[part].each if part == BUILD or statuses.get(step.name) != PASSED]
        return sorted(steps, key=lambda step: statuses.get(step.name) == FAILED)

    def run_part(self, part: str) -> None:
        sizes = self._setting.sizes
        deadline = time.monotonic() + (_BUILD_SECONDS if part == BUILD else sizes.part_seconds)
        at_once = 1
        if self._parts[part].side_by_side:
            limits = (
                (psutil.cpu_count() or 1) // 2,
                self._setting.capacity // _GPU_BYTES_FOR_A_STEP,
                _MOST_STEPS_AT_ONCE,
            )
            at_once = max(1, min(limits))
        with ThreadPoolExecutor(at_once) as pool:
            list(pool.map(functools.partial(self._run_step, part, deadline), self.left(part)))

    def _run_step(self, part: str, deadline: float, step: Step) -> None:
        record, started = StepRecord(self._source), time.monotonic()
        seconds = math.inf if step.resumes or part == BUILD else self._setting.sizes.step_seconds
        attempt = Attempt(self._setting, record, self.report.current(part), deadline, seconds)
        if self._parts[part].side_by_side:  # idle threads would spin on the other steps' cores
            attempt.variables["OMP_NUM_THREADS"] = "1"
        if attempt.must_stop():
            return
        try:
            step.run(attempt)
            record.status = PASSED
        except Ended as ending:
            record.status, record.reason = ending.status, str(ending)
        except Exception as error:  # whatever goes wrong with one step, the others go on
            record.status, record.reason = FAILED, one_line(error)
            attempt.show_end_of(traceback.format_exc())
        record.seconds = round(time.monotonic() - started)
        self.report.add(part, step.name, record)
        print(f"{part}, {step.name}: {record.status} after {record.seconds} s. {record.reason}".rstrip(), flush=True)


def run(out: Path, parts: list[str], small: bool, tests: Path) -> bool:
    """Fills the report in `out`. Returns whether every step of the parts has passed or was skipped."""
    if not (on_gpu := torch.cuda.is_available()) and not small:
        raise ValueError("torch sees no GPU here. --small rehearses every part on the CPU.")
    out, tests = out.resolve(), tests.resolve()
    if out.is_file() or not ((out / report.JSON).exists() or {path.name for path in out.glob("*")} <= {report.LOG}):
        raise ValueError(f"{out} exists and holds no report. Choose another folder.")
    sizes = SMALL if small else Sizes()
    capacity = sizes.cpu_budget or torch.cuda.get_device_properties(0).total_memory
    setting = Setting(sizes, on_gpu, capacity, tests, out / report.LOG)
    out.mkdir(parents=True, exist_ok=True)
    with locking.locked(setting.log), _in_scratch_folder(small):  # a second call on this folder waits here
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, lambda *_: setting.interrupted.set())
        running = _Run(out, setting)
        running.report.save()
        for part in [BUILD, *parts] if any(map(running.left, parts)) else []:
            running.run_part(part)
    print("", *(f"{part:<13}{running.report.summary(part)}" for part in parts), sep="\n")
    print(f"\nThe report is in {out / report.MARKDOWN}, and the commands' output in {setting.log}.")
    return all(running.report.counts(part).keys() <= {PASSED, SKIPPED} for part in parts)
