"""Runs one trial under the launcher, and tells running out of memory from every other way to end."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
from pathlib import Path
from typing import Any

import psutil

from ds_collage.training import launching

FITS, OUT_OF_MEMORY = "fits", "out of memory"
_MODULE = "ds_collage.memory.trial"
_GRACE_SECONDS = 5
# glibc would otherwise keep freed tensors of up to 32 MiB, and a CPU trial would measure its habits.
_RETURN_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "65536"}


def _end(launcher: psutil.Popen) -> None:
    family: list[psutil.Process] = [launcher]
    with contextlib.suppress(psutil.NoSuchProcess):
        family += launcher.children(recursive=True)
    for stop in (psutil.Process.terminate, psutil.Process.kill):
        for process in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                stop(process)
        family = psutil.wait_procs(family, _GRACE_SECONDS)[1]


def run(task: dict[str, Any], folder: Path, launcher: list[str] | None) -> tuple[str, int]:
    """The outcome, and the fullest rank's peak. A crash or a hang raises, since it says nothing about the limit."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    ranks, log = task["layout"]["gpus"], folder / "output.log"
    words = [
        _MODULE,
        json.dumps({**task, "folder": str(folder.resolve()), "host": socket.gethostname(), "pid": os.getpid()}),
    ]
    command = [*launcher, "-m", *words] if launcher else launching.launcher_command(ranks, words)
    with open(log, "wb") as output:
        environment = _RETURN_FREED_MEMORY | os.environ
        process = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment)
        try:
            process.wait(task["timeout"])
            hung = False
        except psutil.TimeoutExpired:
            hung = True
        finally:
            _end(process)

    verdicts = [json.loads(path.read_text()) for path in folder.glob("rank-*.json")]
    outcomes = [verdict["outcome"] for verdict in verdicts]
    if OUT_OF_MEMORY in outcomes or outcomes == [FITS] * ranks:
        outcome = OUT_OF_MEMORY if OUT_OF_MEMORY in outcomes else FITS
        return outcome, max(verdict["peak_bytes"] for verdict in verdicts)
    if hung:
        raise ValueError(f"A trial did not finish within --timeout {task['timeout']} s, and was ended. See {log}.")
    errors = [line for line in log.read_text(errors="replace").splitlines() if "Error: " in line]
    raise ValueError(f"A trial crashed, and not for lack of memory. {''.join(errors[:1])} See {log}.")
