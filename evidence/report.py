"""Prints the tables of docs/results.md from the result files, and can draw the README's picture."""

import argparse
import json
import statistics
from pathlib import Path
from typing import Any

from evidence import CONTROL, REFERENCE, RESULTS, TASKS, picture

Runs = dict[str, dict[str, Any]]  # one seed's measurements, by optimizer

NAMES = {
    REFERENCE: "fp32 master weights",
    CONTROL: "The same, summed in another order",
    "plain-bf16": "Plain bf16",
    "bnb-8bit": "8-bit AdamW on bf16 weights",
}
COLUMNS = {
    "shipped_loss": "Loss of the bf16 weights",
    "full_loss": "Loss at full precision",
    "distance": "Distance",
    "peak_bytes": "Peak GiB",
}


def read(folder: Path, task: str) -> list[Runs]:
    return [json.loads(path.read_text())["runs"] for path in sorted(folder.glob(f"{task}-seed*.json"))]


def _mean_and_deviation(values: list[float], digits: int, sign: str = "") -> str:
    mean = f"{round(statistics.mean(values), digits) or 0.0:{sign}.{digits}f}"  # `or` turns -0 into 0
    return mean + (f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else "")


def _cell(seeds: list[Runs], optimizer: str, key: str) -> str:
    values = [runs[optimizer][key] for runs in seeds]
    if key == "peak_bytes":
        return "" if None in values else f"{statistics.mean(values) / 2**30:.2f}"
    if key == "distance":
        return "" if optimizer == REFERENCE else _mean_and_deviation(values, 3)
    if optimizer == REFERENCE:
        return _mean_and_deviation(values, 4)
    return _mean_and_deviation([runs[optimizer][key] - runs[REFERENCE][key] for runs in seeds], 4, sign="+")


def table(seeds: list[Runs]) -> str:
    """Returns a Markdown table. A loss is given as its difference from the reference run with the same seed."""
    keys = [key for key in COLUMNS if key in seeds[0][REFERENCE]]
    rows = [[f"Mean of {len(seeds)} seeds" if len(seeds) > 1 else "One seed", *(COLUMNS[key] for key in keys)]]
    if (start := seeds[0][REFERENCE].get("starting_loss")) is not None:
        rows.append(["Before training", *(f"{start:.4f}" if key.endswith("loss") else "" for key in keys)])
    for optimizer in seeds[0]:
        rows.append([NAMES.get(optimizer, f"`{optimizer}`"), *(_cell(seeds, optimizer, key) for key in keys)])
    header, *lines = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([header, "|---" * len(rows[0]) + "|", *lines])


def main() -> None:
    parser = argparse.ArgumentParser("python -m evidence.report", description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS, help="default: the committed results")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="also draw the README's picture")
    args = parser.parse_args()
    results = {task: read(args.results, task) for task in TASKS}
    if not any(results.values()) or (args.picture and not results["fine-tuning"]):
        parser.error(f"{args.results} lacks the result files. `python -m evidence` makes them.")
    for task, seeds in results.items():
        if seeds:
            print(f"{task}\n\n{table(seeds)}\n")
    if args.picture:
        picture.draw(results["fine-tuning"], args.picture)


if __name__ == "__main__":
    main()
