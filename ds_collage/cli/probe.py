import argparse
import contextlib
import functools
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ds_collage import _messages
from ds_collage.cli import layout as layout_flags
from ds_collage.cli import values
from ds_collage.training.options import STOCK_MODE

_STEPS = {"seq-len": 128, "micro-batch": 1, "layers": 1}
_USUAL_MODES = (STOCK_MODE, "plus", "light")


def add_commands(commands: Any) -> None:
    summary = "find the real memory limit by running training steps, or your own command"
    parser = commands.add_parser("probe", help=summary, description=summary)
    layout_flags.add_flags(parser, needs_model=False)
    add = parser.add_argument
    count: dict[str, Any] = {"type": values.length, "metavar": "N"}
    add("--vary", choices=_STEPS, help="layers varies the model's size (default: seq-len)")
    add("--mode", type=str.lower, nargs="+", choices=layout_flags.MODES, help=f"default: {' '.join(_USUAL_MODES)}")
    memory = parser.add_mutually_exclusive_group().add_argument
    memory("--gpu-memory", type=values.memory_size, metavar="SIZE", help="each rank's budget (default: the whole GPU)")
    memory("--gpu", type=values.known_card, metavar="NAME", help="or what this card offers")
    add("--step", **count, help="try only multiples of this (default: 128 with --vary seq-len, or 1)")
    add("--min", **count, default=1)
    add("--max", **count, help="--step, --min and --max accept 32k for 32,768")
    add("--timeout", type=values.positive, metavar="N", default=1800, help="seconds for one trial (default: 1800)")
    add("--launcher", type=shlex.split, metavar="COMMAND", help="for several nodes: 'launch/multinode.sh HOSTFILE'")
    add("--out", type=Path, metavar="DIR", help="for results; a sweep that is there already resumes")
    add("--json", action="store_true", help="print JSON instead of the table")
    add("command", nargs="*", metavar="-- COMMAND", help="in place of --model, with {} for the number to search")
    parser.set_defaults(run=_run, check=functools.partial(_check, parser.error))


def _announce(progress: str) -> None:
    print(progress, end="", file=sys.stderr, flush=True)


def _table_of_modes(results: dict[str, Any]) -> tuple[str, str]:
    from ds_collage.memory import sweeps

    sweep = results["sweep"]
    rows: list[list[object]] = [["", f"largest {sweep['setting']}", "planned", "parameters", "peak GiB", "planned"]]
    for mode, found in results["limits"].items():
        sizes = ["", "", ""]
        if found["limit"] is not None:
            sizes = [
                f"{found['parameters']:,}",
                _messages.gib(found["peak_bytes"]),
                _messages.gib(found["planned_bytes"]),
            ]
        rows.append([mode, sweeps.describe_limit(found), found["planned_limit"], *sizes])
    place = f"{sweep['layout']['gpus']} × {sweep['device']} with {_messages.gib(sweep['capacity_bytes'])} GiB each"
    return f"{sweep['model']}, measured on {place}", _messages.table(rows)


def _table_of_trials(results: dict[str, Any]) -> tuple[str, str]:
    from ds_collage.memory import sweeps

    rows: list[list[object]] = [["number", "outcome", "peak GiB"]]
    for trial in sorted(results["trials"], key=lambda trial: trial["value"]):
        peak = _messages.gib(trial["peak_bytes"]) if trial["peak_bytes"] else ""
        rows.append([trial["value"], trial["outcome"], peak])
    (found,) = results["limits"].values()
    title = shlex.join(results["sweep"]["command"])
    return title, f"{_messages.table(rows)}\n\nLargest that fits: {sweeps.describe_limit(found)}"


def _probe_built_in_loop(args: argparse.Namespace) -> Any:
    from ds_collage.memory import probe, sweeps
    from ds_collage.memory.workload import Training
    from ds_collage.training import model_config

    config, vary = model_config.find(args.model).config, args.vary or "seq-len"
    job = layout_flags.job(args, Training(config), layout_flags.configured(args, config), [])
    least = max(args.min, {"layers": job.layout.pp, "seq-len": 2}.get(vary, 1))
    most = min(args.max or 1 << 20, model_config.MAX_LAYERS if vary == "layers" else sys.maxsize)
    tried = sweeps.multiples(args.step or _STEPS[vary], least, most)
    running = args.gpu_memory, args.out, args.timeout, args.launcher, _announce
    prober = probe.Probe(args.model, job, vary.replace("-", "_"), *running)
    for mode in args.mode or _USUAL_MODES:
        prober.find_limit(mode, tried)
    return prober.sweep


def _probe_command(args: argparse.Namespace) -> Any:
    from ds_collage.memory import command_probe, sweeps

    tried = sweeps.multiples(args.step or 1, args.min, args.max)
    return command_probe.probe(args.command, tried, args.gpu_memory, args.out, args.timeout, _announce)


def _check(refuse: Callable[[str], object], args: argparse.Namespace) -> None:
    ours = [*layout_flags.given(args), *(name for name in ("model", "vary", "mode", "launcher") if getattr(args, name))]
    if args.command and ours:
        refuse(f"--{ours[0].replace('_', '-')} is for the built-in loop. Your command sets that itself.")
    if args.command and not args.max:
        refuse("a command needs --max")
    if not args.command and not (args.model and args.out):
        refuse("give --model and --out, or your own command after --")


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Treats SIGTERM and SIGHUP like Ctrl-C, so that a running trial is ended too. nohup is respected."""
    numbers = [number for number in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) != signal.SIG_IGN]
    usual = {number: signal.signal(number, signal.default_int_handler) for number in numbers}
    try:
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)


def _run(args: argparse.Namespace) -> None:
    from ds_collage.memory import charts

    args.gpu_memory = args.gpu.bytes if args.gpu else args.gpu_memory
    with _interruptible():
        sweep = (_probe_command if args.command else _probe_built_in_loop)(args)
    title, table = (_table_of_trials if args.command else _table_of_modes)(sweep.results)
    (sweep.out / "results.txt").write_text(f"{title}\n\n{table}\n", encoding="utf-8", errors="backslashreplace")
    charts.trials(sweep.results, title, sweep.out / "results.png")
    print(f"The results are in {sweep.out}.", file=sys.stderr)
    print(values.as_json(sweep.results) if args.json else f"{title}\n\n{table}")
