"""report.json, from which a second call goes on, and report.md, which is made from it."""

import dataclasses
import itertools
import json
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ds_collage import _atomic
from ds_collage.experiments import sharing
from ds_collage.experiments.gpu_report import PARTS
from ds_collage.experiments.gpu_report.steps import FAILED, PASSED, SKIPPED, UNFINISHED, StepRecord

JSON, MARKDOWN, LOG = "report.json", "report.md", "output.log"
BUILD = "build"
_NOT_RUN = "not run"


def _without_places(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_places(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_places(item) for item in value]
    return sharing.without_places(value) if isinstance(value, str) and " " in value else value


def _table(rows: list[list[str]]) -> str:
    if len(rows[0]) == 1:  # other programs' words
        return sharing.fenced("\n".join(cell for (cell,) in rows))
    header, *lines = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([header, "|---" * len(rows[0]) + "|", *lines])


class GpuReport:
    def __init__(self, out: Path, machine: dict[str, Any], source: str, steps: dict[str, list[str]]) -> None:
        """Opens or resumes the report in `out`. `steps` has the names of all that a whole report holds, by part."""
        self._out, self._machine, self._source, self._steps = out, machine, source, steps
        self._records: dict[str, dict[str, StepRecord]] = {part: {} for part in steps}
        self._saving = threading.Lock()
        if (out / JSON).exists():
            self._resume(out / JSON)

    def _resume(self, path: Path) -> None:
        try:
            saved = json.loads(path.read_bytes())
            changed = [key for key, value in self._machine.items() if saved["machine"].get(key) != value]
            for part, records in saved["parts"].items():
                self._records[part] = {name: StepRecord(**record) for name, record in records.items()}
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{path} is not a report of this script. Choose another folder.") from None
        if changed:
            raise ValueError(f"{path} is from another setup: {', '.join(changed)} changed. Choose another folder.")

    def current(self, part: str) -> dict[str, StepRecord]:
        """Returns a part's records by step, without those of other code than today's."""
        return {name: record for name, record in self._records[part].items() if record.source == self._source}

    def add(self, part: str, step: str, record: StepRecord) -> None:
        with self._saving:
            self._records[part] = {
                **self._records[part],
                step: StepRecord(**_without_places(dataclasses.asdict(record))),
            }
            self.save()

    def save(self) -> None:
        parts = {
            part: {name: dataclasses.asdict(record) for name, record in records.items()}
            for part, records in self._records.items()
        }
        _atomic.write_text(self._out / JSON, json.dumps({"machine": self._machine, "parts": parts}, indent=1) + "\n")
        _atomic.write_text(self._out / MARKDOWN, "\n\n".join(self._blocks()) + "\n")

    def counts(self, part: str) -> dict[str, int]:
        records = self._records[part]
        statuses = [records[name].status if name in records else _NOT_RUN for name in self._steps[part]]
        known = PASSED, FAILED, SKIPPED, UNFINISHED, _NOT_RUN
        return {status: statuses.count(status) for status in known if status in statuses}

    def summary(self, part: str) -> str:
        is_old = len(self.current(part)) < len(self._records[part])
        counts = ", ".join(f"{count} {status}" for status, count in self.counts(part).items())
        return counts + ("; ds-collage has changed since some of these ran" if is_old else "")

    def _blocks(self) -> Iterator[str]:
        gpu = self._machine["gpu"]
        yield f"# ds-collage on {gpu}" if gpu else "# ds-collage: a rehearsal on a CPU"
        if not gpu:
            yield "Every model here is tiny, and no figure says anything about a GPU."
        yield _table([["Machine", ""], *([key, str(value)] for key, value in self._machine.items() if value)])
        rows = [
            [part, self.summary(part), str(sum(record.seconds for record in self._records[part].values()))]
            for part in self._steps
        ]
        yield _table([["Part", "Steps", "Seconds, over all steps"], *rows])
        for part, names in self._steps.items():
            if records := {name: self._records[part][name] for name in names if name in self._records[part]}:
                yield f"## {part}\n\n{PARTS.get(part, 'Compiling the ops')}."
                yield from _blocks_of_a_part(records)


def _blocks_of_a_part(records: dict[str, StepRecord]) -> Iterator[str]:
    tables = (rows for record in records.values() for rows in record.tables)
    for header, alike in itertools.groupby(tables, lambda rows: rows[0]):  # steps of one kind each give a row
        yield _table([header, *(row for rows in alike for row in rows[1:])])
    for name, record in records.items():
        if text := "\n\n".join(filter(None, [record.reason, record.text.strip("\n")])):
            yield f"**{name}: {record.status}**\n\n{sharing.fenced(text)}"
    if commands := [command for record in records.values() for command in record.commands]:
        listed = sharing.fenced("\n".join(commands))
        yield f"<details><summary>Commands</summary>\n\n{listed}\n\n</details>"
