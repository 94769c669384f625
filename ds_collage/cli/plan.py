import argparse
import dataclasses
from pathlib import Path
from typing import Any

from ds_collage.cli import layout as layout_flags
from ds_collage.cli import values

_USUAL_MODES = ("bf16", "light", "plus", "fp32-master")  # exact takes what plus does


def add_commands(commands: Any) -> None:
    summary = "predict the peak memory of a job, and what fits, without allocating it"
    parser = commands.add_parser("plan", help=summary, description=summary)
    layout_flags.add_flags(parser)
    add = parser.add_argument
    add("--gpu-memory", type=values.memory_size, default="80GB", metavar="SIZE", help="of each (default: 80GB)")
    add("--mode", type=str.lower, nargs="+", choices=layout_flags.MODES, help=f"default: {' '.join(_USUAL_MODES)}")
    add("--runtime-memory", type=values.memory_size, metavar="SIZE", help="what is used beside tensors (default: 1GB)")
    add("--plot", type=Path, metavar="FILE", help="draw a stacked chart into this new .png, .svg or .pdf")
    add("--json", action="store_true", help="print JSON; its top level is for the first --mode, or for plus")
    parser.set_defaults(run=_run)


def _table(modes: dict[str, Any]) -> str:
    from ds_collage.memory import charts, plan

    def row(label: str, cell: Any) -> list[object]:
        return [label, *map(cell, modes.values())]

    rows: list[list[object]] = [["GiB on the fullest device", *modes]]
    rows += [row(f"  {charts.LABELS[part]}", lambda m, part=part: values.gib(m["parts"][part])) for part in plan.PARTS]
    rows += [
        row("peak", lambda m: values.gib(m["peak_bytes"])),
        row("reached at", lambda m: m["moment"].removeprefix("the ")),
        row("fits", lambda m: "yes" if m["fits"] else "NO"),
        row("longest sequence", lambda m: m["max_seq_len"] or "none"),
        row("largest micro-batch", lambda m: m["max_micro_batch"] or "none"),
    ]
    if any(planned["host_bytes"] for planned in modes.values()):
        rows.append(row("GiB on the host, for each rank", lambda m: values.gib(m["host_bytes"])))
    return values.table(rows)


def _run(args: argparse.Namespace) -> None:
    from ds_collage.memory import charts, plan

    if args.plot and args.plot.exists():
        raise ValueError(f"--plot {args.plot} exists. Choose a new file.")
    shapes, layout = layout_flags.parsed(args)
    runtime, capacity, modes = args.runtime_memory or plan.RUNTIME_BYTES["cuda"], args.gpu_memory, {}
    for mode in args.mode or _USUAL_MODES:
        peak = plan.peak(shapes, layout, mode, runtime)
        limits = {
            f"max_{name}": plan.limit(shapes, layout, mode, runtime, capacity, name)
            for name in ("seq_len", "micro_batch")
        }
        modes[mode] = {"fits": peak.bytes <= capacity, "peak_bytes": peak.bytes, **dataclasses.asdict(peak), **limits}
    title = (
        f"{args.model} ({shapes.parameters / 1e9:.2f}B parameters) on {layout.gpus} × {values.gib(capacity)} GiB\n"
        f"data {layout.data_parallel} × tensor {layout.tp} × pipeline {layout.pp}, ZeRO {layout.zero}, "
        f"micro-batch {layout.micro_batch} × {layout.seq_len} tokens. Predicted, not measured."
    )
    if args.plot:
        charts.stacked(modes, capacity, title, args.plot)
    if args.json:
        first = args.mode[0] if args.mode else "plus"
        job = {"model": args.model, "parameters": shapes.parameters, "capacity_bytes": capacity}
        print(
            values.as_json({"mode": first, **modes[first], **job, "layout": dataclasses.asdict(layout), "modes": modes})
        )
    else:
        print(title, _table(modes), sep="\n\n")
