import argparse
from typing import Any

from ds_collage.experiments import diagnosis


def add_commands(commands: Any) -> None:
    summary = "show versions, device, compiler and kernel, and check one step"
    commands.add_parser("doctor", help=summary, description=summary).set_defaults(run=_run)


def _run(_: argparse.Namespace) -> int:
    healthy = True
    for finding in diagnosis.findings():
        print(f"{finding.subject:<18}{finding.text}", flush=True)
        healthy &= finding.healthy
    return 0 if healthy else 1
