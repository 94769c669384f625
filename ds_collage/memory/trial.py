"""Runs one rank of a probe's trial: real training steps under a memory budget. It writes the outcome to a file."""

import contextlib
import dataclasses
import importlib
import json
import os
import socket
import sys
import threading
import time
from pathlib import Path
from typing import Any, NoReturn

import psutil
import torch

from ds_collage import _atomic
from ds_collage.memory import oom_detection, sweeps
from ds_collage.memory.layout import Layout
from ds_collage.memory.oom_detection import FITS, OUT_OF_MEMORY
from ds_collage.training import architectures, cpu_products, job, launching, models, runtime, settings
from ds_collage.training.memory_use import peak_rss
from ds_collage.training.options import Options

# Stock AdamW allocates its state in the first step, and ZeRO-3 starts to prefetch in the second.
STEPS = 2
_POLL_SECONDS = 0.01
# Every rank would import these while it builds its engine, which takes seconds.
_IMPORTED_LATE = "deepspeed.runtime.zero.muon.original_muon", "transformers.modeling_utils"


def _peak_bytes() -> int:
    """Returns the most that counted against the budget. On a GPU that includes the gaps between tensors."""
    return torch.cuda.max_memory_reserved() if torch.cuda.is_available() else peak_rss(psutil.Process())


def _write_verdict(task: dict[str, Any], verdict: dict[str, Any]) -> None:
    _atomic.write_text(Path(task["folder"]) / f"rank-{os.environ['RANK']}.json", json.dumps(verdict))


def _report(task: dict[str, Any], outcome: str) -> None:
    # The plan is of a GPU's tensors, and of a CPU rank's whole process.
    peak = torch.cuda.max_memory_allocated() if torch.cuda.is_available() else _peak_bytes()
    _write_verdict(task, {"outcome": outcome, "peak_bytes": peak, "reserved_bytes": _peak_bytes()})


def _exit_out_of_memory(task: dict[str, Any]) -> NoReturn:
    _report(task, OUT_OF_MEMORY)
    os._exit(1)  # at once: the other ranks may be waiting in a collective


def _watch(task: dict[str, Any]) -> None:
    """Holds a CPU rank to its budget, and ends any rank whose probe has gone or whose time is up."""
    process, deadline = psutil.Process(), time.monotonic() + task["timeout"]
    budget = None if torch.cuda.is_available() else task["budget"]
    probe_is_here = task["host"] == socket.gethostname()
    while time.monotonic() < deadline and (not probe_is_here or psutil.pid_exists(task["pid"])):
        if budget and process.memory_info().rss > budget:
            _exit_out_of_memory(task)
        time.sleep(_POLL_SECONDS)
    os._exit(1)


def _train(task: dict[str, Any]) -> None:
    layout, found = Layout(**task["layout"]), models.find(task["model"])
    resized = architectures.resized(architectures.ready_to_train(found.config), task["layers"], layout.seq_len)
    model = models.Model(resized, pretrained=None, whole=True)
    shared = ("zero", "pp", "micro_batch", "seq_len", "accumulation", "offload", "activation_checkpointing")
    tp = layout.tp if layout.tp > 1 else None
    options = Options(Path(), mode=task["mode"], tp=tp, **{name: getattr(layout, name) for name in shared})
    config = settings.ds_config(options, model.config)
    running = job.Job(model, config, options, layout.group_size, only_own_part=True)
    batch = architectures.synthetic_batch(model.config, model.task, running.batch_size, layout.seq_len)
    for _ in range(STEPS):
        running.step(batch)
    if running.engine.skipped_steps:
        raise RuntimeError("A step was skipped for a gradient that is not finite, so it shows nothing about memory.")


def _run_trial(task: dict[str, Any]) -> None:
    if torch.cuda.is_available() and task["budget"]:
        total = torch.cuda.get_device_properties(torch.cuda.current_device()).total_memory
        torch.cuda.set_per_process_memory_fraction(min(1.0, task["budget"] / total))
    try:
        _train(task)
    except Exception as error:
        if not oom_detection.reports_out_of_memory(f"{type(error).__name__}: {error}"):
            raise
        _exit_out_of_memory(task)
    if task["budget"] and _peak_bytes() > task["budget"]:  # a spike between two looks
        _exit_out_of_memory(task)
    _report(task, FITS)


def _survey(task: dict[str, Any]) -> dict[str, Any]:
    """Returns this rank's device, and on a CPU the memory that a rank needs beside its tensors."""
    on_this_node = int(os.environ.get("LOCAL_SIZE") or os.environ.get("LOCAL_WORLD_SIZE") or 1)
    found = sweeps.device_here(task["budget"], on_this_node)
    if found["device"] == "cpu":
        layout = Layout(gpus=task["ranks"], zero=task["zero"], seq_len=8)
        _train({"model": "gpt-tiny", "layers": 1, "mode": "plus", "layout": dataclasses.asdict(layout)})
        wide = torch.ones(1024, 1024, dtype=torch.bfloat16)
        torch.mm(wide, wide.T).mm(wide)  # BLAS keeps larger buffers from its first large product on
        found["runtime_bytes"] = _peak_bytes()
    return found


def _run_rank(task: dict[str, Any]) -> None:
    survey = task.get("survey")
    threading.Thread(target=_watch, args=(task | ({"budget": None} if survey else {}),), daemon=True).start()
    runtime.join_ranks()
    if torch.distributed.get_world_size() != task["ranks"]:
        raise ValueError(f"The launcher started {torch.distributed.get_world_size()} ranks: pass that as --gpus.")
    with cpu_products.tiled():
        if survey:
            _write_verdict(task, _survey(task))
        else:
            _run_trial(task)
    torch.distributed.destroy_process_group()


def _main() -> None:
    task = json.loads(sys.argv[-1])
    if task["forks"]:
        for name in _IMPORTED_LATE:
            with contextlib.suppress(ImportError):
                importlib.import_module(name)
        launching.fork_cpu_ranks(task["ranks"], lambda: _run_rank(task))
    else:
        _run_rank(task)


if __name__ == "__main__":
    _main()
