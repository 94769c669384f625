"""The commands that examine this machine: `doctor` and `bench`."""

import argparse
import contextlib
import functools
import sys
import time
from pathlib import Path
from typing import Any

from ds_collage import _messages
from ds_collage.cli import values
from ds_collage.experiments import sharing
from ds_collage.experiments.bench import DEFAULT_PARTS, PARTS, PEERS, results
from ds_collage.experiments.doctor import CHECKS

_REPORT = Path("ds-collage-doctor.md")


def add_doctor(commands: Any) -> None:
    summary = "prove the kernel and ZeRO training on this machine's devices, in a few minutes"
    parser = commands.add_parser("doctor", help=summary, description=summary)
    add = parser.add_argument
    add("--only", nargs="+", choices=CHECKS, default=CHECKS, help="default: all")
    add("--report", type=Path, default=_REPORT, metavar="FILE", help=f"to paste into an issue (default: {_REPORT})")
    add("--json", action="store_true", help="print the findings as JSON, and the rest on stderr")
    parser.set_defaults(run=_doctor)


def _write_report(path: Path, title: str, lines: list[str]) -> str:
    """Writes the report in Markdown, and returns what to tell the user."""
    text = sharing.fenced(sharing.without_places("\n".join(lines)))
    try:
        path.write_text(f"**{title}**\n\n{text}\n", encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        return f"The report could not be written to {path} ({error.strerror}). Paste the lines above, or use --report."
    return f"The report is in {path}."


def _doctor(args: argparse.Namespace) -> int:
    started = time.monotonic()
    from ds_collage.experiments.doctor import examination

    findings, lines, progress = [], [], sys.stderr if args.json else sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # DeepSpeed's builders print
        for finding in examination.findings(args.only):
            findings.append(finding)
            lines.append(f"{finding.subject:<23} {finding.text}")
            print(lines[-1], file=progress, flush=True)
    failed = sum(not finding.healthy for finding in findings)
    outcome = f"{failed} of its checks FAILED" if failed else "every check passed"
    title = f"ds-collage doctor: {outcome}, in {time.monotonic() - started:.0f} s"
    print(f"\n{title}. {_write_report(args.report, title, lines)}", file=progress)
    if args.json:
        print(values.as_json({"healthy": not failed, "findings": [finding._asdict() for finding in findings]}))
    return 1 if failed else 0


def add_bench(commands: Any) -> None:
    summary = "time the kernel and the whole step beside their peers, on the device that is here"
    parser = commands.add_parser("bench", help=summary, description=summary)
    add = parser.add_argument
    add(
        "--only",
        nargs="+",
        choices=PARTS,
        default=DEFAULT_PARTS,
        help="default: all but the last three, which are slow",
    )
    add("--parameters", type=values.positive, metavar="N", help="for the kernel (default: 64M, or 1B on a GPU)")
    add("--model", help="with as many of its layers as fit (default: gpt-46m, or gpt-2.7b on a GPU)")
    add("--ranks", type=values.positive, nargs="+", metavar="N", help="for all that needs an engine (default: 1 and 2)")
    add("--rounds", type=values.positive, default=9, metavar="N", help="default: 9")
    choose = parser.add_mutually_exclusive_group().add_argument
    choose("--peers", nargs="+", choices=PEERS, default=PEERS, help="for `optimizer` and `small` (default: all)")
    choose("--no-peers", dest="peers", action="store_const", const=(), help="nor stock engines; some compile slowly")
    add("--json", action="store_true", help="print JSON, and the tables on stderr")
    parser.set_defaults(run=_bench)


def _bench(args: argparse.Namespace) -> None:
    import torch

    from ds_collage.experiments.bench import suite

    ranks = args.ranks or ([1] if torch.cuda.device_count() == 1 else [1, 2])
    show = functools.partial(print, file=sys.stderr if args.json else sys.stdout, flush=True)
    with contextlib.redirect_stdout(sys.stderr):  # DeepSpeed's builders print
        measured = suite.no_results_yet()
        show("{name} ({device}, {threads} threads), kernel {kernel}".format(**measured["machine"]))
        for title in suite.run(measured, args.only, args.parameters, args.model, ranks, args.rounds, args.peers):
            for header, *rows in results.as_rows(measured, title):
                show(f"\n{_messages.table([header, *([f'  {name}', *cells] for name, *cells in rows)])}")
    if args.json:
        print(values.as_json(measured))
    if measured["failures"]:
        raise ValueError(" ".join(f"{part} failed: {cause}" for part, cause in measured["failures"].items()))
