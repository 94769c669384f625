"""One rank of one trial of the probe: real training steps, watched. It leaves its verdict in a file."""

import json
import os
import resource
import socket
import sys
import threading
import time
from pathlib import Path
from typing import Any, NoReturn

import psutil
import torch

from ds_collage.memory.child_job import FITS, OUT_OF_MEMORY
from ds_collage.memory.layout import Layout
from ds_collage.training import corpus, job, models, settings
from ds_collage.training.options import STOCK_MODE, Options
from ds_collage.zero.jobs import process_group

# Stock AdamW allocates its state in the first step, and ZeRO-3 starts to prefetch in the second.
STEPS = 2
_POLL_SECONDS = 0.01


def _peak_bytes() -> int:
    if torch.cuda.is_available():
        return torch.cuda.max_memory_reserved()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _report(task: dict[str, Any], outcome: str) -> None:
    verdict = Path(task["folder"]) / f"rank-{os.environ['RANK']}.json"
    partial = verdict.with_suffix(f".{threading.get_ident()}")
    partial.write_text(json.dumps({"outcome": outcome, "peak_bytes": _peak_bytes()}))
    partial.replace(verdict)


def _give_up(task: dict[str, Any]) -> NoReturn:
    _report(task, OUT_OF_MEMORY)
    os._exit(1)  # at once: the other ranks may be waiting in a collective


def _watch(task: dict[str, Any]) -> None:
    """Holds a CPU rank to its budget, and ends any rank whose probe has gone or whose time is up."""
    process, deadline = psutil.Process(), time.monotonic() + task["timeout"]
    budget = None if torch.cuda.is_available() else task["budget"]
    probe_is_here = task["host"] == socket.gethostname()
    while time.monotonic() < deadline and (not probe_is_here or psutil.pid_exists(task["pid"])):
        if budget and process.memory_info().rss > budget:
            _give_up(task)
        time.sleep(_POLL_SECONDS)
    os._exit(1)


def _train(task: dict[str, Any]) -> None:
    layout, model = Layout(**task["layout"]), models.find(task["model"])
    model = models.resized(model, task["layers"], layout.seq_len)
    shared = ("zero", "pp", "micro_batch", "seq_len", "accumulation", "offload", "activation_checkpointing")
    tp = layout.tp if layout.tp > 1 else None
    options = Options(Path(), mode=task["mode"], tp=tp, **{name: getattr(layout, name) for name in shared})
    config = settings.ds_config(options, model.config)
    if task["mode"] == STOCK_MODE and config["optimizer"]["params"]["torch_adam"]:
        config["optimizer"]["params"]["fused"] = True  # like DeepSpeed's FusedAdam, it makes no temporaries
    running = job.Job(model, config, options, layout.group_size)
    generator = torch.Generator().manual_seed(0)
    for _ in range(STEPS):
        tokens = torch.randint(model.config.vocab_size, (running.batch_size, layout.seq_len), generator=generator)
        running.step(corpus.causal(tokens))
    if running.engine.skipped_steps:
        raise RuntimeError("A step was skipped for a gradient that is not finite, so it shows nothing about memory.")


def _main() -> None:
    task = json.loads(sys.argv[-1])
    threading.Thread(target=_watch, args=(task,), daemon=True).start()
    process_group.join_ranks()
    if torch.distributed.get_world_size() != task["layout"]["gpus"]:
        raise ValueError(f"The launcher started {torch.distributed.get_world_size()} ranks: pass that as --gpus.")
    if torch.cuda.is_available() and task["budget"]:
        total = torch.cuda.get_device_properties(torch.cuda.current_device()).total_memory
        torch.cuda.set_per_process_memory_fraction(min(1.0, task["budget"] / total))
    try:
        _train(task)
    except torch.OutOfMemoryError:
        _give_up(task)
    if task["budget"] and _peak_bytes() > task["budget"]:  # a spike between two looks
        _give_up(task)
    _report(task, FITS)
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    _main()
