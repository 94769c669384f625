"""A task's examples, from GLUE's TSV folders or through the `datasets` library."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ds_collage import _encoding
from ds_collage.experiments.glue.tasks import Task, key_of

HUB_NAME = "nyu-mll/glue"
_COLA_COLUMNS = ["source", "label", "mark", "sentence"]  # its files have no header
_QUOTED = re.compile(r'"(?:[^"]|"")*"')


class Example(NamedTuple):
    texts: tuple[str, ...]
    label: float


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yields each line's number and cells. GLUE's texts have unbalanced quotes, so only a tab ends a cell."""
    if not path.is_file():
        raise ValueError(f"{path} is missing.")
    with open(path, encoding=_encoding.detect(path, "Save it as UTF-8.")) as file:
        for number, line in enumerate(file, 1):
            if (line := line.lstrip("\ufeff")).strip():
                yield number, [cell.strip() for cell in line.split("\t")]


def _unquoted(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Removes the quoting that a spreadsheet or pandas adds, and that GLUE's own files never have."""
    if not all(_QUOTED.fullmatch(cell) for _, cells in rows for cell in cells if '"' in cell):
        return rows
    return [
        (number, [cell[1:-1].replace('""', '"').strip() if '"' in cell else cell for cell in cells])
        for number, cells in rows
    ]


def _label(task: Task, cell: str) -> float:
    if task.labels:
        return task.labels.index(f"{float(cell):g}" if task.labels[0].isdigit() else cell.lower())
    if not 0 <= (score := float(cell)) <= 5:
        raise ValueError
    return score


def read_tsv(task: Task, path: Path) -> list[Example]:
    rows = _unquoted(list(_rows(path)))
    header = [cell.lower() for cell in rows[0][1]] if rows else []
    if all(column.lower() in header for column in task.columns):
        del rows[0]
    elif task.name == "cola" and len(header) >= len(_COLA_COLUMNS):
        header = _COLA_COLUMNS
    else:
        raise ValueError(
            f"{path} is not a {task.folder} file as GLUE publishes it: its first line must have "
            + ("four tab-separated cells." if task.name == "cola" else f"the tab-separated names {task.columns}.")
        )
    places, examples, broken = [header.index(column.lower()) for column in task.columns], [], []
    for number, cells in rows:
        # A stray tab or line break shifts the cells, and would pair a text with the wrong label.
        if len(cells) <= max(places) or any(cells[len(header) :]):
            broken.append(number)
            continue
        *texts, label = (cells[place] for place in places)
        try:
            examples.append(Example(tuple(texts), _label(task, label)))
        except ValueError:
            wanted = " or ".join(task.labels) or "a number from 0 to 5"
            raise ValueError(f"{path}, line {number}, has the label {label!r}, where {wanted} is needed.") from None
    if broken and task.name == "qqp" and examples:  # as first published, it has a few such lines
        print(f"Leaving out {len(broken)} broken lines of {path}, the first being {broken[0]}.", file=sys.stderr)
    elif broken:
        raise ValueError(f"{path}, line {broken[0]}, does not have {len(header)} tab-separated cells.")
    if not examples:
        raise ValueError(f"{path} has no examples.")
    return examples


def _tsv_folder(task: Task, source: Path) -> Path | None:
    """Returns the task's folder, given that or GLUE's top folder."""
    inside = [entry for entry in sorted(source.iterdir()) if key_of(entry.name) == task.name]
    return next((folder for folder in (*inside, source) if (folder / "train.tsv").exists()), None)


def _through_datasets(task: Task, source: str) -> dict[str, list[Example]]:
    try:
        import datasets
    except ImportError:
        raise ValueError(
            f"{source} is not a folder with {task.folder}/train.tsv. Pass --data with one that is, or run "
            "`pip install datasets` to load it through that library."
        ) from None
    try:
        loaded = datasets.load_dataset(source, task.name)
        return {
            file: [Example(tuple(row[field] for field in task.fields), row["label"]) for row in loaded[split]]
            for file, split in (("train", "train"), *task.validation)
        }
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{source} is not a folder with {task.folder}/train.tsv, and `datasets` cannot load {task.name} from it: "
            f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error


def load(task: Task, source: str) -> dict[str, list[Example]]:
    """Returns the examples under "train", and under the name of each validation file."""
    if Path(source).is_dir() and (folder := _tsv_folder(task, Path(source))):
        return {file: read_tsv(task, folder / f"{file}.tsv") for file in ("train", *dict(task.validation))}
    return _through_datasets(task, source)
