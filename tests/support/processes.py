"""Running commands as a user would."""

import os
import subprocess
import sys
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
TIMEOUT = 600


def environment(**changes):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return {**os.environ, "PATH": path, **{name: str(value) for name, value in changes.items()}}


def kill_tree(process):
    try:
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    except psutil.NoSuchProcess:
        return
    for member in family:
        try:
            member.kill()
        except psutil.NoSuchProcess:
            continue


def start(*command, cwd=None, **variables):
    words = [*map(str, command)]
    return subprocess.Popen(
        words, cwd=cwd, env=environment(**variables), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def finish(process, timeout=TIMEOUT, succeeds=True):
    """Its output. On a time-out nothing that it started is left behind."""
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        if process.poll() is None:
            kill_tree(process)
    assert (process.returncode == 0) == succeeds, output
    return output


def run(*command, succeeds=True, **options):
    return finish(start(*command, **options), succeeds=succeeds)
