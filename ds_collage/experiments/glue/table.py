"""The table of GLUE scores. Run as a module, it joins the reports that it is given, with a column for each."""

import json
import statistics
import sys
from pathlib import Path

from ds_collage import _messages
from ds_collage.experiments.compare import summary
from ds_collage.experiments.compare.summary import Run

# The paper's average is over these, so STS-B counts twice.
_AVERAGED = ("accuracy", "accuracy_matched", "matthews", "pearson", "spearman")


def _cell(over_seeds: list[float]) -> str:
    deviation = summary.spread(over_seeds)
    return f"{summary.mean(over_seeds):.4f}" + ("" if deviation is None else f" ± {deviation:.4f}")


def _averages(runs: list[Run]) -> list[float]:
    by_seed: dict[int, list[float]] = {}
    for run in runs:
        by_seed.setdefault(run["seed"], []).extend(run["scores"][name] for name in _AVERAGED if name in run["scores"])
    return [statistics.fmean(scores) for scores in by_seed.values()]


def table(columns: dict[str, list[Run]]) -> str:
    """Returns each score's mean and standard deviation over the seeds, and for several tasks their average."""
    first, rows = next(iter(columns.values())), [["", *columns]]
    for task, name in dict.fromkeys((run["task"], name) for run in first for name in run["scores"]):
        cells = (_cell([run["scores"][name] for run in runs if run["task"] == task]) for runs in columns.values())
        rows.append([f"{task} {name}", *cells])
    if len({run["task"] for run in first}) > 1:
        rows.append(["average", *(_cell(_averages(runs)) for runs in columns.values())])
    return _messages.table(rows)


def _read(path: Path) -> list[Run]:
    runs = json.loads(path.read_bytes())["runs"]
    # JSON has null where a correlation is undefined.
    return [run | {"scores": {k: float("nan" if v is None else v) for k, v in run["scores"].items()}} for run in runs]


if __name__ == "__main__":
    print(table({path.stem: _read(path) for path in map(Path, sys.argv[1:])}))
