"""A step of the report: how it runs its commands, and how it ends."""

import json
import os
import shlex
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ds_collage.experiments.gpu_report.sizes import Sizes
from ds_collage.memory import oom_detection
from ds_collage.memory.process_tree import ProcessTree

PASSED, FAILED, SKIPPED, UNFINISHED = "passed", "FAILED", "skipped", "unfinished"
_POLL_SECONDS = 0.2
_LAST_LINES, _LONGEST_LINE = 40, 300


class Ended(Exception):
    """Ends a step with another status than PASSED. The message says why."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass
class StepRecord:
    """What report.json holds of a step. `data` is for programs, and `tables` and `text` are for report.md."""

    source: str  # a digest of the code that it ran
    status: str = UNFINISHED
    reason: str = ""
    seconds: int = 0
    commands: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
    tables: list[list[list[str]]] = field(default_factory=list)  # rows, of which the first is the header
    text: str = ""


class Output(NamedTuple):
    status: int
    stdout: str
    log: str  # stderr, and then stdout


@dataclass
class Setting:
    """What all steps of one call share. They run in a scratch folder."""

    sizes: Sizes
    on_gpu: bool
    capacity: int  # bytes on the device
    tests: Path
    log: Path
    interrupted: threading.Event = field(default_factory=threading.Event)


@dataclass
class Attempt:
    """One run of a step."""

    setting: Setting
    record: StepRecord
    earlier: dict[str, StepRecord]  # of this part's steps with the same code, by name
    deadline: float  # the part's
    seconds: float  # that one command may take
    variables: dict[str, str] = field(default_factory=dict)  # for all its commands

    def run(self, *words: object, check: bool = True, **variables: str) -> Output:
        """Runs a command, in which `ds-collage` and `python` are this environment's. None of its processes survives."""
        given = [*map(str, words)]
        self.record.commands.append(shlex.join([*(f"{name}={value}" for name, value in variables.items()), *given]))
        programs = {"ds-collage": [sys.executable, "-m", "ds_collage"], "python": [sys.executable]}
        command = [part for word in given for part in programs.get(word, [word])]
        with tempfile.TemporaryFile() as errors, tempfile.TemporaryFile() as printed:
            status = self._wait(ProcessTree(command, errors, os.environ | self.variables | variables, stdout=printed))
            errors.seek(0)
            printed.seek(0)
            stdout = printed.read().decode(errors="replace")
            log = errors.read().decode(errors="replace") + stdout
        with open(self.setting.log, "a", encoding="utf-8") as file:
            file.write(f"$ {self.record.commands[-1]}\n{log}\n")
        if status is None:
            self.show_end_of(log)
            if self.must_stop():
                raise Ended(UNFINISHED, "The part's time ran out, or the report was stopped.")
            raise Ended(FAILED, f"It did not end within {self.seconds:.0f} s.")
        output = Output(status, stdout, log)
        if check:
            self.check(output)
        return output

    def run_for_json(self, *words: object) -> tuple[Any, Output]:
        """Runs one of our commands with --json. One that reports a failure in its JSON is left to the caller."""
        output = self.run(*words, "--json", check=False)
        if not output.stdout:
            self.check(output)
        return json.loads(output.stdout), output

    def check(self, output: Output) -> None:
        if output.status:
            self.show_end_of(output.log)
            raise Ended(FAILED, f"Its exit status was {output.status}. {oom_detection.cause(output.log)}")

    def show_end_of(self, log: str) -> None:
        self.record.text += "\n".join(line[:_LONGEST_LINE] for line in log.splitlines()[-_LAST_LINES:])

    def must_stop(self) -> bool:
        return self.setting.interrupted.is_set() or time.monotonic() > self.deadline

    def _wait(self, tree: ProcessTree) -> int | None:
        limit = time.monotonic() + self.seconds
        try:
            while (status := tree.poll()) is None and time.monotonic() < limit and not self.must_stop():
                time.sleep(_POLL_SECONDS)
        finally:
            tree.end()
        return status


class Step(NamedTuple):
    name: str
    run: Callable[[Attempt], None]
    resumes: bool = False  # from its unfinished record, so only its part's time limits it


class Steps(NamedTuple):
    each: list[Step]
    side_by_side: bool = False  # if they time nothing
