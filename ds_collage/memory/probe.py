"""Finds the real limit of one setting by running trials, and keeps each result so that a sweep can resume."""

import dataclasses
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import torch

from ds_collage.memory import child_job, plan
from ds_collage.memory.layout import Layout
from ds_collage.memory.shapes import Shapes

RESULTS = "results.json"


@dataclass(frozen=True)
class Sweep:
    """All that decides a trial's outcome, but for the mode and the value tried."""

    model: str
    layout: Layout
    setting: str
    budget: int | None
    device: str


def search(fits: Callable[[int], bool], guess: int, low: int, high: int) -> int:
    """The largest number in [low, high] that fits, or low - 1. Two trials are enough if the guess is right."""
    good, bad, stride = low - 1, high + 1, 1
    value = min(max(guess, low), high)
    while bad - good > 1:
        good, bad = (value, bad) if fits(value) else (good, value)
        if bad > high:
            value = min(good + stride, high)
        elif good < low:
            value = max(bad - stride, low)
        else:
            value = (good + bad) // 2
        stride *= 2
    return good


def capacity(sweep: Sweep, local_ranks: int) -> int:
    if sweep.device == "cuda":
        return sweep.budget or torch.cuda.get_device_properties(0).total_memory
    if not sweep.budget:
        raise ValueError("Without a GPU, --gpu-memory must give each rank's budget, such as 4GB.")
    free = psutil.virtual_memory().available
    if sweep.budget * local_ranks > 0.9 * free:
        raise ValueError(
            f"--gpu-memory is {sweep.budget / 2**30:.1f} GiB for each of {local_ranks} ranks, and this machine has "
            f"only {free / 2**30:.1f} GiB free. Choose a smaller budget."
        )
    return sweep.budget


class Probe:
    def __init__(self, sweep: Sweep, shapes: Shapes, out: Path, timeout: int, launcher: list[str] | None) -> None:
        self._sweep, self._shapes, self._out, self._timeout, self._launcher = sweep, shapes, out, timeout, launcher
        self._capacity = capacity(sweep, 1 if launcher else sweep.layout.gpus)
        self.results: dict[str, Any] = {"sweep": dataclasses.asdict(sweep), "limits": {}, "trials": []}
        self.results["sweep"] |= {"capacity_bytes": self._capacity, "parameters": shapes.parameters}
        if (out / RESULTS).exists():
            self._resume(out / RESULTS)
        elif out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise ValueError(f"--out {out} exists and holds no sweep. Choose another folder.")
        out.mkdir(parents=True, exist_ok=True)
        self._save()

    def _resume(self, path: Path) -> None:
        try:
            earlier = json.loads(path.read_bytes())
            same = earlier["sweep"] == self.results["sweep"]
        except (ValueError, KeyError, TypeError):
            same = False
        if not same:
            raise ValueError(f"{path} is not from a sweep with these settings. Repeat them, or choose another --out.")
        self.results = earlier

    def _save(self) -> None:
        partial = self._out / f".{RESULTS}.partial"
        partial.write_text(json.dumps(self.results, indent=2))
        partial.replace(self._out / RESULTS)

    def _trial(self, mode: str, value: int, announce: Callable[[str], object]) -> dict[str, Any]:
        for trial in self.results["trials"]:
            if (trial["mode"], trial["value"]) == (mode, value):
                return trial
        sweep, started = self._sweep, time.monotonic()
        shapes, layout = plan.varied(self._shapes, sweep.layout, sweep.setting, value)
        announce(f"{mode}, {sweep.setting} {value}: ")
        task = {"model": sweep.model, "layers": shapes.layers, "layout": dataclasses.asdict(layout), "mode": mode}
        task |= {"budget": sweep.budget, "timeout": self._timeout}
        outcome, peak = child_job.run(task, self._out / "trials" / f"{mode}-{value}", self._launcher)
        planned = plan.peak(shapes, layout, mode, plan.RUNTIME_BYTES[sweep.device]).bytes
        trial = {"mode": mode, "value": value, "parameters": shapes.parameters, "outcome": outcome}
        trial |= {"peak_bytes": peak, "planned_bytes": planned}
        announce(
            f"{outcome} at {peak / 2**30:.2f} GiB (planned {planned / 2**30:.2f}), {time.monotonic() - started:.0f} s\n"
        )
        self.results["trials"].append(trial)
        self._save()
        return trial

    def find_limit(self, mode: str, step: int, least: int, most: int, announce: Callable[[str], object]) -> None:
        """Tries multiples of `step`, starting where the plan expects the limit."""
        sweep = self._sweep
        planned = plan.limit(
            self._shapes, sweep.layout, mode, plan.RUNTIME_BYTES[sweep.device], self._capacity, sweep.setting
        )
        low, high = -(-least // step), most // step
        if low > high:
            raise ValueError(f"No multiple of --step {step} lies between --min {least} and --max {most}.")

        def fits(multiple: int) -> bool:
            return self._trial(mode, multiple * step, announce)["outcome"] == child_job.FITS

        found = search(fits, planned // step, low, high)
        best = self._trial(mode, found * step, announce) if found >= low else {}
        self.results["limits"][mode] = {
            "limit": best.get("value"),
            "reached_max": found == high,
            "planned_limit": planned,
            **{key: best.get(key) for key in ("parameters", "peak_bytes", "planned_bytes")},
        }
        self._save()
