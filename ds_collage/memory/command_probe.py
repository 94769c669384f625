"""Finds the largest number with which the user's own command runs."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import torch

from ds_collage.memory import child_job, sweeps
from ds_collage.memory.endings import FITS, OUT_OF_MEMORY

PLACE, NAME = "{}", "command"


def _gpu_cap(budget: int) -> dict[str, str]:
    if torch.__version__ < "2.10":
        raise ValueError("On a GPU, --gpu-memory for a command needs torch 2.10. Leave it out to use the whole GPU.")
    share = min(1.0, budget / torch.cuda.get_device_properties(0).total_memory)
    name = "PYTORCH_ALLOC_CONF" if "PYTORCH_ALLOC_CONF" in os.environ else "PYTORCH_CUDA_ALLOC_CONF"
    return {name: ",".join(filter(None, [os.environ.get(name), f"per_process_memory_fraction:{share}"]))}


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
    # A ds_config that has been edited makes another job of the same words.
    files = sorted({name for word in command for name in (word, word.partition("=")[2]) if _is_small_file(name)})
    settings["files"] = {name: hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in files}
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


def _is_small_file(name: str) -> bool:
    return name.endswith((".json", ".yaml", ".yml")) and os.path.isfile(name) and os.path.getsize(name) < 1 << 20
