"""Finds the real limit of one setting by running the built-in loop, and sets the plan beside each trial."""

import dataclasses
import hashlib
import json
import os
import socket
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ds_collage.memory import child_job, fingerprint, plan, sweeps
from ds_collage.memory.oom_detection import FITS, OUT_OF_MEMORY
from ds_collage.training import launching

_MODULE = "ds_collage.memory.trial"


class Probe:
    def __init__(
        self,
        model: str,
        job: plan.PlannedJob,
        setting: str,
        budget: int | None,
        out: Path,
        timeout: int,
        launcher: list[str] | None,
        announce: Callable[[str], object],
    ) -> None:
        self._model, self._setting, self._launcher = model, setting, launcher
        self._budget, self._timeout = budget, timeout
        self._ranks = job.layout.gpus
        settings = {"model": model, "layout": dataclasses.asdict(job.layout), "setting": setting, "budget": budget}
        settings |= {"parameters": job.workload.parameters, "environment": fingerprint.environment()}
        settings["model_config"] = hashlib.sha256(job.workload.training.config.to_json_string().encode()).hexdigest()
        if not launcher:
            settings |= sweeps.device_here(budget, self._ranks)
        self.sweep = sweeps.Sweep(out, settings, announce)
        known = self.sweep.results["sweep"]
        # A login node is not where the trials run, and a CPU rank's own size must be measured.
        if "runtime_bytes" not in known and known.get("device") != "cuda":
            verdicts, ending = self._launch({"survey": True, "zero": job.layout.zero}, out / "trials" / "survey")
            if len(verdicts) < self._ranks:
                raise ending.failure()
            known |= min(verdicts, key=lambda verdict: (verdict["capacity_bytes"], -verdict.get("runtime_bytes", 0)))
            self.sweep.save()
        self._job = dataclasses.replace(job, runtime_bytes=known.get("runtime_bytes"))
        # A GPU's peak is that of its tensors, without the CUDA context.
        self._unmeasured = job.runtime if known["device"] == "cuda" else 0

    def _launch(self, task: dict[str, Any], folder: Path) -> tuple[list[dict[str, Any]], child_job.Outcome]:
        forks = not self._launcher and self.sweep.results["sweep"]["device"] == "cpu"
        task = task | {"ranks": self._ranks, "budget": self._budget, "timeout": self._timeout, "forks": forks}
        task |= {"folder": str(folder.resolve()), "host": socket.gethostname(), "pid": os.getpid()}
        words = [_MODULE, json.dumps(task)]
        if self._launcher or forks:
            command = [*(self._launcher or [sys.executable]), "-m", *words]
        else:
            command = launching.launcher_command(self._ranks, words)
        ending = child_job.run(command, folder, self._timeout, None, {})
        return [json.loads(path.read_text()) for path in folder.glob("rank-*.json")], ending

    def _trial(self, job: plan.PlannedJob, folder: Path) -> sweeps.Trial:
        task = {"model": self._model, "layers": job.workload.layers, "mode": job.mode}
        verdicts, ending = self._launch(task | {"layout": dataclasses.asdict(job.layout)}, folder)
        outcomes = [verdict["outcome"] for verdict in verdicts]
        fits = outcomes == [FITS] * self._ranks
        if not fits and OUT_OF_MEMORY not in outcomes and not ending.out_of_memory:
            raise ending.failure()
        return {
            "parameters": job.workload.parameters,
            "outcome": FITS if fits else OUT_OF_MEMORY,
            "peak_bytes": max((verdict["peak_bytes"] for verdict in verdicts), default=None),
            "reserved_bytes": max((verdict["reserved_bytes"] for verdict in verdicts), default=None),
            "planned_bytes": plan.peak(job).bytes - self._unmeasured,
        }

    def find_limit(self, mode: str, values: range) -> None:
        job, setting = self._job.changed(mode), self._setting
        planned = plan.limit(job, self.sweep.results["sweep"]["capacity_bytes"], setting)

        def run(value: int, folder: Path) -> sweeps.Trial:
            return self._trial(job.changed(mode, **{setting: value}), folder)

        self.sweep.find_limit(mode, run, values, planned)
