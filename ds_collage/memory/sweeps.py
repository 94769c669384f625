"""Searches for the largest value that fits, and keeps each trial in a folder so that the search can resume."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
import torch

from ds_collage import _atomic
from ds_collage.memory.oom_detection import FITS

RESULTS = "results.json"
Trial = dict[str, Any]


def check_free_memory(budget: int, ranks: int) -> None:
    free = psutil.virtual_memory().available
    if budget * ranks > 0.9 * free:
        each = f" for each of {ranks} ranks" if ranks > 1 else ""
        raise ValueError(
            f"--gpu-memory is {budget / 2**30:.1f} GiB{each}, and this machine "
            f"has only {free / 2**30:.1f} GiB free. Choose a smaller budget."
        )


def device_here(budget: int | None, ranks: int) -> dict[str, Any]:
    if torch.cuda.is_available():
        total = torch.cuda.get_device_properties(torch.cuda.current_device()).total_memory
        return {"device": "cuda", "capacity_bytes": min(budget or total, total)}
    if not budget:
        raise ValueError("Without a GPU, --gpu-memory must give each rank's budget, such as 4GB.")
    check_free_memory(budget, ranks)
    return {"device": "cpu", "capacity_bytes": budget}


def _differences(earlier: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Returns the names of the settings that differ. Within a block of settings, such as the files, each is named."""
    names = []
    for key, value in now.items():
        before = earlier.get(key)
        if isinstance(value, dict) and isinstance(before, dict):
            names += [name for name in value | before if value.get(name) != before.get(name)]
        elif before != value:
            names.append(key)
    return names


def describe_limit(found: dict[str, Any]) -> str:
    if found["limit"] is None:
        return "none"
    return f"at least {found['limit']}" if found["reached_max"] else str(found["limit"])


class Sweep:
    def __init__(self, out: Path, settings: dict[str, Any], announce: Callable[[str], object]) -> None:
        """Opens or resumes a sweep. `settings` decide a trial's outcome, besides the mode and the value tried."""
        self.out, self._announce = out, announce
        self.results: dict[str, Any] = {"sweep": settings, "limits": {}, "trials": []}
        if (out / RESULTS).exists():
            self._resume(out / RESULTS)
        elif out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise ValueError(f"--out {out} exists and holds no sweep. Choose another folder.")
        out.mkdir(parents=True, exist_ok=True)
        self.save()

    def _resume(self, path: Path) -> None:
        try:
            earlier = json.loads(path.read_bytes())
            changed, trials = _differences(earlier["sweep"], self.results["sweep"]), len(earlier["trials"])
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{path} is not from a sweep with these settings. Choose another --out.") from None
        if changed:
            raise ValueError(
                f"{path} is not from a sweep with these settings: {', '.join(changed[:5])} changed. Its trials may "
                "no longer hold, so choose another --out."
            )
        if trials:
            self._announce(
                f"Reusing the {trials} finished trial(s) in {self.out}. If the job has changed since, as in its data "
                "or its environment, remove that folder or choose another --out.\n"
            )
        self.results = earlier

    def save(self) -> None:
        _atomic.write_text(self.out / RESULTS, json.dumps(self.results, indent=2))

    def _trial(self, mode: str, value: int, run: Callable[[int, Path], Trial]) -> Trial:
        for trial in self.results["trials"]:
            if (trial["mode"], trial["value"]) == (mode, value):
                return trial
        self._announce(f"{mode}, {self.results['sweep']['setting']} {value}: ")
        started = time.monotonic()
        trial = {"mode": mode, "value": value, **run(value, self.out / "trials" / f"{mode}-{value}")}
        peak = f" at {trial['peak_bytes'] / 2**30:.2f} GiB" if trial["peak_bytes"] else ""
        planned = f" (planned {trial['planned_bytes'] / 2**30:.2f})" if "planned_bytes" in trial else ""
        self.results["trials"].append(trial)
        self.save()
        self._announce(f"{trial['outcome']}{peak}{planned}, {time.monotonic() - started:.0f} s\n")
        return trial

    def find_limit(self, mode: str, run: Callable[[int, Path], Trial], values: range, planned: int | None) -> None:
        """Searches one mode's limit, starting where the plan expects it."""
        guess = None if planned is None else (planned - values.start) // values.step
        last = len(values) - 1
        found = search(lambda index: self._trial(mode, values[index], run)["outcome"] == FITS, guess, 0, last)
        best = self._trial(mode, values[found], run) if found >= 0 else {}
        self.results["limits"][mode] = {
            "limit": best.get("value"),
            "reached_max": found == last,
            "planned_limit": planned,
            **{key: best.get(key) for key in ("parameters", "peak_bytes", "planned_bytes")},
        }
        self.save()


def multiples(step: int, least: int, most: int) -> range:
    if not (values := range(-(-least // step) * step, most + 1, step)):
        raise ValueError(f"No multiple of --step {step} lies between --min {least} and --max {most}.")
    return values


def search(fits: Callable[[int], bool], guess: int | None, low: int, high: int) -> int:
    """Returns the largest value in [low, high] that fits, or low - 1. A right guess takes two trials; None bisects."""
    good, bad, stride = low - 1, high + 1, 1
    value = (good + bad) // 2 if guess is None else min(max(guess, low), high)
    while bad - good > 1:
        good, bad = (value, bad) if fits(value) else (good, value)
        if guess is not None and bad > high:
            value = min(good + stride, high)
        elif guess is not None and good < low:
            value = max(bad - stride, low)
        else:
            value = (good + bad) // 2
        stride *= 2
    return good
