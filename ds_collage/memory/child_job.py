"""Runs one trial's command, watches it, and leaves none of its processes behind."""

import os
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from ds_collage.memory import oom_detection
from ds_collage.memory.process_tree import ProcessTree

LOG = "output.log"
_POLL_SECONDS = 0.02
# One rank runs out of memory, and the others wait for it in a collective.
_SILENCE_AFTER_A_REPORT = 10
# glibc would otherwise keep freed tensors of up to 32 MiB, and a CPU trial would measure its habits.
_DEFAULTS = {"MALLOC_MMAP_THRESHOLD_": "65536", "PYTHONUNBUFFERED": "1"}


class Outcome(NamedTuple):
    status: int | None  # None if it had to be ended
    out_of_memory: bool
    peak_bytes: int  # resident, of the fullest process here
    log: Path
    timeout: int

    def failure(self) -> ValueError:
        """Returns the error for a trial that says nothing about the memory limit."""
        if self.status is None:
            return ValueError(
                f"A trial did not finish within --timeout {self.timeout} s, and was ended. See {self.log}."
            )
        cause = oom_detection.cause(self.log.read_text(errors="replace")) or f"Its exit status was {self.status}."
        return ValueError(f"A trial crashed, and not for lack of memory. {cause} See {self.log}.")


class _Log:
    def __init__(self, path: Path) -> None:
        self._path, self._read, self._unfinished = path, 0, ""
        self.reported, self.changed = False, time.monotonic()

    def follow(self) -> None:
        if self._path.stat().st_size > self._read:
            with open(self._path, "rb") as file:
                file.seek(self._read)
                text, self._read = self._unfinished + file.read().decode(errors="replace"), file.tell()
            self.reported |= oom_detection.reports_out_of_memory(text)
            self._unfinished, self.changed = text.rpartition("\n")[2][-1000:], time.monotonic()


def run(command: list[str], folder: Path, timeout: int, cap: int | None, variables: dict[str, str]) -> Outcome:
    """Runs the command. A process on this machine that holds more than `cap` bytes counts as out of memory."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    deadline, log, over = time.monotonic() + timeout, _Log(folder / LOG), False
    with open(folder / LOG, "wb") as output:
        try:
            tree = ProcessTree(command, output, _DEFAULTS | os.environ | variables)
        except OSError as error:
            raise ValueError(f"Cannot start {command[0]!r}: {error.strerror}.") from error
        try:
            while True:
                status, now = tree.poll(), time.monotonic()
                log.follow()  # not once we end it: its launcher would report our own signals
                over = cap is not None and tree.peak_bytes > cap
                stuck = log.reported and now - log.changed > _SILENCE_AFTER_A_REPORT
                if status is not None or over or stuck or now > deadline:
                    break
                time.sleep(_POLL_SECONDS)
        finally:
            tree.end(at_once=over)
    out_of_memory = over or (status != 0 and (log.reported or oom_detection.was_killed(status or 0)))
    return Outcome(status, out_of_memory, tree.peak_bytes, folder / LOG, timeout)
