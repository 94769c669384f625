import argparse
import functools
import shlex
import signal
import sys
from pathlib import Path
from typing import Any

from ds_collage.cli import layout as layout_flags
from ds_collage.cli import values
from ds_collage.training.options import STOCK_MODE

_STEPS = {"seq-len": 128, "micro-batch": 1, "layers": 1}


def add_commands(commands: Any) -> None:
    summary = "find the real memory limit by running training steps"
    parser = commands.add_parser("probe", help=summary, description=summary)
    layout_flags.add_flags(parser)
    add = parser.add_argument
    count: dict[str, Any] = {"type": values.positive, "metavar": "N"}
    add("--vary", choices=_STEPS, default="seq-len", help="layers varies the model's size (default: seq-len)")
    add("--mode", type=str.lower, nargs="+", choices=layout_flags.MODES, default=[STOCK_MODE, "plus", "light"])
    add("--gpu-memory", type=values.memory_size, metavar="SIZE", help="each rank's budget (default: the whole GPU)")
    add("--step", **count, help="try only multiples of this (default: 128 tokens, or 1)")
    add("--min", **count, default=1)
    add("--max", **count, default=1 << 20)
    add("--timeout", **count, default=1800, help="seconds for one trial (default: 1800)")
    add("--launcher", type=shlex.split, metavar="COMMAND", help="for several nodes: 'launch/multinode.sh HOSTFILE'")
    add("--out", type=Path, required=True, metavar="DIR", help="for results; a sweep that is there already resumes")
    add("--json", action="store_true", help="print JSON instead of the table")
    parser.set_defaults(run=_run)


def _table(results: dict[str, Any]) -> str:
    sweep = results["sweep"]
    rows: list[list[object]] = [["", f"largest {sweep['setting']}", "planned", "parameters", "peak GiB", "planned"]]
    for mode, found in results["limits"].items():
        if found["limit"] is None:
            rows.append([mode, "none", found["planned_limit"], "", "", ""])
        else:
            limit = f"{'at least ' * found['reached_max']}{found['limit']}"
            sizes = [f"{found['parameters']:,}", values.gib(found["peak_bytes"]), values.gib(found["planned_bytes"])]
            rows.append([mode, limit, found["planned_limit"], *sizes])
    place = f"{sweep['layout']['gpus']} × {sweep['device']} with {values.gib(sweep['capacity_bytes'])} GiB each"
    return f"{sweep['model']}, measured on {place}\n\n{values.table(rows)}"


def _run(args: argparse.Namespace) -> None:
    import torch

    from ds_collage.memory import charts, probe

    shapes, layout = layout_flags.parsed(args)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    sweep = probe.Sweep(args.model, layout, args.vary.replace("-", "_"), args.gpu_memory, device)
    prober = probe.Probe(sweep, shapes, args.out, args.timeout, args.launcher)
    least = max(args.min, {"layers": layout.pp, "seq-len": 2}.get(args.vary, 1))
    announce = functools.partial(print, end="", file=sys.stderr, flush=True)
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a running trial is ended too
    try:
        for mode in args.mode:
            prober.find_limit(mode, args.step or _STEPS[args.vary], least, args.max, announce)
    finally:
        signal.signal(signal.SIGTERM, usual)
    table = _table(prober.results)
    (args.out / "results.txt").write_text(table + "\n", encoding="utf-8")
    charts.trials(prober.results, args.out / "results.png")
    print(values.as_json(prober.results) if args.json else table)
