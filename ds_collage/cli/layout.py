"""The flags that `plan` and `probe` share."""

import argparse
import dataclasses
from typing import Any

from ds_collage.cli import values
from ds_collage.memory.layout import Layout
from ds_collage.storage.table import MODE_NAMES
from ds_collage.training.options import STOCK_MODE

MODES = (*MODE_NAMES, STOCK_MODE)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add, default = parser.add_argument, Layout()
    count: dict[str, Any] = {"type": values.positive, "metavar": "N"}
    add("--model", required=True, help="a preset, a config.json, a folder or a name on the Hub")
    add("--gpus", **count, default=default.gpus, help="devices, or CPU ranks, on all nodes together (default: 1)")
    add("--tp", **count, default=default.tp, help="tensor-parallel degree")
    add("--pp", **count, default=default.pp, help="pipeline degree")
    add("--zero", type=int, choices=range(4), help="default: 2, or 1 with --pp")
    add("--micro-batch", **count, default=default.micro_batch, help="default: 1")
    add("--seq-len", **count, default=default.seq_len, help="default: 2048")
    add("--accumulation", **count, help="micro-batches in a step (default: 2, or enough to fill the pipeline)")
    add("--offload", action="store_true", help="keep the optimizer's state in host memory")
    add("--activation-checkpointing", action="store_true")
    add("--group-size", **count, default=default.group_size, help="parameters in an optimizer group (default: 250M)")


def parsed(args: argparse.Namespace) -> tuple[Any, Layout]:
    from ds_collage.memory import shapes
    from ds_collage.training import models

    given = {field.name: getattr(args, field.name) for field in dataclasses.fields(Layout)}
    given["zero"] = (1 if args.pp > 1 else 2) if args.zero is None else args.zero
    given["accumulation"] = args.accumulation or max(2, args.pp)
    model, layout = shapes.of(models.find(args.model).config), Layout(**given)
    layout.check(model)
    return model, layout
