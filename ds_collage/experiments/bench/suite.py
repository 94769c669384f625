"""Runs the chosen parts of the benchmark, one after another."""

import functools
import gc
import platform
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator

from ds_collage._messages import gib, one_line
from ds_collage.experiments.bench import kernel, optimizers, results, sizes, step, through_accelerate
from ds_collage.experiments.bench.results import Table
from ds_collage.training import models
from ds_collage.training.memory_use import free_bytes


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    return next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())


def no_results_yet() -> dict[str, Any]:
    device = torch.device(get_accelerator().device_name())
    name = torch.cuda.get_device_name() if device.type == "cuda" else _processor()
    machine = {"device": device.type, "name": name, "threads": torch.get_num_threads(), "torch": str(torch.__version__)}
    return results.empty({**machine, "kernel": kernel.compiled(device).name})


def _work(
    parts: list[str], size: int, model: str, rank_counts: list[int], rounds: int, peers: Sequence[str]
) -> dict[str, Callable[[], Iterable[Table]]]:
    device = torch.device(get_accelerator().device_name())
    without_engine: dict[str, Callable[[], Iterable[Table]]] = {
        "kernel": lambda: [kernel.one_large_tensor(size, device, rounds)],
        "cache": lambda: [kernel.in_cache(3 * rounds)] if device.type == "cpu" else [],
        "others": lambda: [kernel.other_kernels(size, device, rounds)],
        "optimizer": lambda: [optimizers.on_a_model(model, device, rounds, peers)],
        "small": lambda: [optimizers.on_small_tensors(size, device, rounds, peers)],
        "scaling": lambda: [kernel.ten_times_larger(max(1, size // 4), device, rounds)],
        "accelerate": lambda: through_accelerate.measure(rounds),
    }
    work = {part: measure for part, measure in without_engine.items() if part in parts}
    if with_engine := [part for part in step.PARTS if part in parts]:
        for ranks in rank_counts:
            job = functools.partial(step.measure, with_engine, model, ranks, rounds, bool(peers))
            work[f"{', '.join(with_engine)} with --ranks {ranks}"] = job
    return work


def run(
    into: dict[str, Any],
    parts: list[str],
    size: int | None,
    model: str | None,
    rank_counts: list[int],
    rounds: int,
    peers: Sequence[str],
) -> Iterator[str]:
    """Adds each table to the results, and yields its title. A part that fails is noted there, and the others go on."""
    size, model = size or sizes.default_parameters(kernel.BYTES_PER_PARAMETER), model or sizes.default_model()
    if {"kernel", "others", "scaling"} & set(parts) and size * kernel.BYTES_PER_PARAMETER > (free := free_bytes()):
        needed = gib(size * kernel.BYTES_PER_PARAMETER)
        raise ValueError(f"{size:,} parameters need {needed} GiB, and {gib(free)} are free. Lower --parameters.")
    if {"optimizer", *step.PARTS} & set(parts):
        models.find(model)  # so that a wrong name is an error at once
    for name, measure in _work(parts, size, model, rank_counts, rounds, peers).items():
        try:
            for table in measure():
                results.add(into, table)
                yield table.title
        except Exception as error:
            traceback.print_exc()
            into["failures"][name] = one_line(error)
        gc.collect()
        get_accelerator().empty_cache()
