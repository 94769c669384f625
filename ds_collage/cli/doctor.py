import argparse
import contextlib
import sys
from typing import Any

from ds_collage.cli import values


def add_commands(commands: Any) -> None:
    summary = "prove the kernel and ZeRO training on this machine's devices, in a few minutes"
    parser = commands.add_parser("doctor", help=summary, description=summary)
    parser.add_argument(
        "--json", action="store_true", help="print a report to paste into a bug, and the rest on stderr"
    )
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from ds_collage.experiments.doctor import examination

    findings, progress = [], sys.stderr if args.json else sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # DeepSpeed's builders print
        for finding in examination.findings():
            print(f"{finding.subject:<18}{finding.text}", file=progress, flush=True)
            findings.append(finding)
    healthy = all(finding.healthy for finding in findings)
    if args.json:
        print(values.as_json({"healthy": healthy, "findings": [finding._asdict() for finding in findings]}))
    return 0 if healthy else 1
