"""Finds the largest number with which the user's own command runs."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import torch

from ds_collage.memory import child_job, fingerprint, sweeps
from ds_collage.memory.oom_detection import FITS, OUT_OF_MEMORY

PLACE, NAME = "{}", "command"


def _gpu_cap(budget: int) -> dict[str, str]:
    if torch.__version__ < "2.10":
        raise ValueError("On a GPU, --gpu-memory for a command needs torch 2.10. Leave it out to use the whole GPU.")
    share = min(1.0, budget / torch.cuda.get_device_properties(0).total_memory)
    # torch reads only the first of these that is set, and its versions differ on the order.
    names = [name for name in fingerprint.ALLOCATOR_VARIABLES if name in os.environ] or ["PYTORCH_CUDA_ALLOC_CONF"]
    cap = f"per_process_memory_fraction:{share}"
    return {name: ",".join(filter(None, [os.environ.get(name), cap])) for name in names}


def probe(
    command: list[str],
    values: range,
    budget: int | None,
    out: Path | None,
    timeout: int,
    announce: Callable[[str], object],
) -> sweeps.Sweep:
    if not any(PLACE in word for word in command):
        raise ValueError(f"The command has no {PLACE} for the number to search, as in: --max_length {PLACE}")
    on_gpu = torch.cuda.is_available()
    cap, variables = (None, _gpu_cap(budget)) if budget and on_gpu else (budget, {})
    if cap:
        sweeps.check_free_memory(cap, 1)
    settings: dict[str, object] = {"command": command, "setting": "number", "capacity_bytes": budget}
    settings["DS_COLLAGE"] = os.environ.get("DS_COLLAGE")
    settings |= {"files": fingerprint.files(command), "environment": fingerprint.environment()}
    out = out or Path(f"probe-{hashlib.sha256(repr(settings).encode(errors='replace')).hexdigest()[:8]}")
    sweep = sweeps.Sweep(out, settings, announce)

    def run(value: int, folder: Path) -> sweeps.Trial:
        words = [word.replace(PLACE, str(value)) for word in command]
        ending = child_job.run(words, folder, timeout, cap, variables)
        if not ending.out_of_memory and ending.status != 0:
            raise ending.failure()
        outcome = OUT_OF_MEMORY if ending.out_of_memory else FITS
        return {"outcome": outcome, "peak_bytes": None if on_gpu else ending.peak_bytes}

    sweep.find_limit(NAME, run, values, None)
    return sweep
