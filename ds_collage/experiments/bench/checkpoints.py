"""Times save_checkpoint and load_checkpoint beside stock DeepSpeed, on models of many small tensors."""

import functools
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import deepspeed
import torch
from deepspeed import DeepSpeedEngine

from ds_collage._atomic import sync
from ds_collage.experiments.bench.results import Table
from ds_collage.experiments.bench.timing import interleaved, ratio
from ds_collage.training import runtime

TENSOR_COUNTS = (500, 5000)
_WIDTH = 64
# ds-collage returns once its files are on the disk. DeepSpeed leaves them in the page cache.
OURS, STOCK, FLUSHED = "exact", "stock AdamW", "stock AdamW, flushed"


def _engine(config: dict[str, Any], tensors: int) -> DeepSpeedEngine:
    """Returns an engine that has taken one step, so that it has optimizer state."""
    model = torch.nn.Sequential(*(torch.nn.Linear(_WIDTH, _WIDTH) for _ in range(tensors // 2))).bfloat16()
    engine = deepspeed.initialize(model=model, model_parameters=model.parameters(), config=config)[0]
    engine.backward(engine(torch.ones(1, _WIDTH, dtype=torch.bfloat16, device=engine.device)).sum())
    engine.step()
    return engine


def _save_and_flush(engine: DeepSpeedEngine, folder: Path) -> None:
    engine.save_checkpoint(folder)
    for path in sorted(folder.glob("*/*.pt"))[engine.global_rank :: engine.dp_world_size]:
        sync(path)
    torch.distributed.barrier()


def measure(ours_config: dict[str, Any], stock_config: dict[str, Any], tensors: int, rounds: int) -> list[Table]:
    """Returns the timings of saves and of loads, in a folder under TMPDIR. Call it on every rank of one node."""
    ours, stock = _engine(ours_config, tensors), _engine(stock_config, tensors)
    is_first = torch.distributed.get_rank() == 0
    torch.distributed.broadcast_object_list(shared := [tempfile.mkdtemp() if is_first else ""])
    root = Path(shared[0])

    def clear(name: str) -> None:
        if is_first:
            shutil.rmtree(root / name, ignore_errors=True)
            os.sync()  # so that no contender pays for another's writes
        torch.distributed.barrier()

    saves: dict[str, Callable[[], object]] = {
        OURS: functools.partial(ours.save_checkpoint, root / OURS),
        STOCK: functools.partial(stock.save_checkpoint, root / STOCK),
        FLUSHED: functools.partial(_save_and_flush, stock, root / FLUSHED),
    }
    loads = {
        OURS: functools.partial(ours.load_checkpoint, root / OURS),
        STOCK: functools.partial(stock.load_checkpoint, root / STOCK),
    }
    timings = {"save": interleaved(saves, rounds, clear)}
    timings["load"] = interleaved(loads, rounds, lambda _: torch.distributed.barrier())
    torch.distributed.barrier()
    if is_first:
        shutil.rmtree(root)
    for engine in (ours, stock):
        runtime.free_engine(engine)
    tables = [Table(f"A {action} of {tensors:,} tensors", times) for action, times in timings.items()]
    for table in tables:
        for peer in sorted(table.timings.keys() - {OURS}):
            table.ratios[f"{OURS}: time against {peer}"] = ratio(table.timings[OURS], table.timings[peer])
    return tables
