"""Tracks the processes of one trial on this machine, wherever its launcher has put them, and no others."""

import contextlib
import os
import resource
import subprocess
import sys
import time
import uuid
from typing import BinaryIO

import psutil

from ds_collage.training.memory_use import peak_rss

_TAG = "DS_COLLAGE_TRIAL"
_GRACE_SECONDS = 5
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def _has_ended(process: psutil.Process) -> bool:
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return True


class ProcessTree:
    def __init__(
        self, command: list[str], output: BinaryIO, environment: dict[str, str], stdout: BinaryIO | None = None
    ) -> None:
        self._tag, self._seen = uuid.uuid4().hex, set(psutil.pids())
        self._root = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=stdout or output,
            stderr=output,
            env=environment | {_TAG: self._tag},
            start_new_session=True,  # or a launcher that signals its group would end the probe too
        )
        self._members = {self._root.pid: psutil.Process(self._root.pid)}
        self.peak_bytes = 0  # of the fullest process

    def _is_ours(self, process: psutil.Process) -> bool:
        """Whether the process belongs to the trial: by its parent, its session or its environment."""
        parent = self._members.get(process.ppid())
        if (parent and parent.is_running()) or os.getsid(process.pid) == self._root.pid:
            return True
        return process.environ().get(_TAG) == self._tag

    def _look(self) -> None:
        present = set(psutil.pids())
        for pid in sorted(present - self._seen):
            with contextlib.suppress(psutil.Error, OSError):
                if self._is_ours(process := psutil.Process(pid)):
                    self._members[pid] = process
        self._seen = present
        self._members = {pid: process for pid, process in self._members.items() if not _has_ended(process)}

    def poll(self) -> int | None:
        """Updates the peak, and returns the command's exit status once it has one."""
        self._look()
        for process in self._members.values():
            with contextlib.suppress(psutil.Error):
                self.peak_bytes = max(self.peak_bytes, peak_rss(process))
        if self._root.returncode is None and (ended := os.wait4(self._root.pid, os.WNOHANG))[0]:
            self._root.returncode = os.waitstatus_to_exitcode(ended[1])
            if ended[2].ru_maxrss > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss:  # up to that, it is inherited
                self.peak_bytes = max(self.peak_bytes, _RSS_UNIT * ended[2].ru_maxrss)
        return self._root.returncode

    def end(self, at_once: bool = False) -> None:
        """Ends all processes. A launcher first gets the chance to end its ranks on other nodes."""
        stop = psutil.Process.kill if at_once else psutil.Process.terminate
        self._look()
        while self._members:
            for process in self._members.values():
                with contextlib.suppress(psutil.Error):
                    stop(process)
            stuck = _still_there(list(self._members.values()), _GRACE_SECONDS)
            if stuck and stop is psutil.Process.kill:  # in a driver, or another user's
                raise OSError(f"Could not end the trial's processes {', '.join(str(p.pid) for p in stuck)}.")
            stop = psutil.Process.kill
            self._look()
        self._root.wait()


def _still_there(processes: list[psutil.Process], seconds: float) -> list[psutil.Process]:
    """Waits, and returns the processes that still run. psutil.wait_procs would wait for an unreaped orphan."""
    deadline = time.monotonic() + seconds
    while (processes := [process for process in processes if not _has_ended(process)]) and time.monotonic() < deadline:
        time.sleep(0.02)
    return processes
