"""The commands that examine this machine: `doctor` and `bench`."""

import argparse
import contextlib
import dataclasses
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

from ds_collage import _messages
from ds_collage.cli import values
from ds_collage.experiments.bench import DEFAULT_PARTS, PARTS

_REPORT = Path("ds-collage-doctor.md")


def add_doctor(commands: Any) -> None:
    summary = "prove the kernel and ZeRO training on this machine's devices, in a few minutes"
    parser = commands.add_parser("doctor", help=summary, description=summary)
    add = parser.add_argument
    add("--report", type=Path, default=_REPORT, metavar="FILE", help=f"to paste into an issue (default: {_REPORT})")
    add("--json", action="store_true", help="print the findings as JSON, and the rest on stderr")
    parser.set_defaults(run=_doctor)


def _write_report(path: Path, title: str, lines: list[str]) -> str:
    """Writes the report in Markdown, without the user's home folder, and returns what to tell the user."""
    text = "\n".join(lines)
    if (home := os.path.expanduser("~")) != os.sep:
        text = text.replace(home + os.sep, f"~{os.sep}")
    fence = "```" + max(re.findall("`+", text), key=len, default="")
    try:
        path.write_text(f"**{title}**\n\n{fence}text\n{text}\n{fence}\n", encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        return f"The report could not be written to {path} ({error.strerror}). Paste the lines above, or use --report."
    return f"The report is in {path}."


def _doctor(args: argparse.Namespace) -> int:
    started = time.monotonic()
    from ds_collage.experiments.doctor import examination

    findings, lines, progress = [], [], sys.stderr if args.json else sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # DeepSpeed's builders print
        for finding in examination.findings():
            findings.append(finding)
            lines.append(f"{finding.subject:<24}{finding.text}")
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
    add("--parameters", type=values.positive, default=64_000_000, metavar="N", help="for the kernel (default: 64M)")
    add("--model", default="gpt-46m", help="for the step and training (default: gpt-46m)")
    add("--ranks", type=values.positive, nargs="+", metavar="N", help="for all that needs an engine (default: 1 and 2)")
    add("--rounds", type=values.positive, default=9, metavar="N", help="default: 9")
    add("--no-peers", action="store_true", help="leave out the peers, some of which take minutes to compile")
    add("--json", action="store_true", help="print JSON, and the tables on stderr")
    parser.set_defaults(run=_bench)


def _report(results: Any) -> str:
    machine = results.machine
    sections = [f"{machine['name']} ({machine['device']}, {machine['threads']} threads), kernel {machine['kernel']}"]
    for title, timings in results.milliseconds.items():
        rows = [[f"  {name}", *(f"{time:.1f}" for time in times.values())] for name, times in timings.items()]
        sections.append(_messages.table([[title, "median ms", "least", "most"], *rows]))
    for title, speeds in results.tokens_per_second.items():
        rows = [[f"  {name}", f"{speed:,.1f}"] for name, speed in speeds.items()]
        sections.append(_messages.table([[title, "tokens/s"], *rows]))
    if rows := [[ratio.measure, f"{ratio.value:.3f}"] for ratio in results.ratios]:
        sections.append(_messages.table([["Ratios within a round", "median"], *rows]))
    return "\n\n".join(sections)


def _bench(args: argparse.Namespace) -> None:
    import torch

    from ds_collage.experiments.bench import suite

    ranks = args.ranks or ([1] if torch.cuda.device_count() == 1 else [1, 2])
    with contextlib.redirect_stdout(sys.stderr):  # DeepSpeed's builders print
        results = suite.run(args.only, args.parameters, args.model, ranks, args.rounds, not args.no_peers)
    print(_report(results), file=sys.stderr if args.json else sys.stdout)
    if args.json:
        print(values.as_json(dataclasses.asdict(results)))
