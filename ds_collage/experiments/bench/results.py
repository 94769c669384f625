"""What a benchmark yields, and its forms as JSON and as rows of text."""

import statistics
from dataclasses import dataclass, field
from typing import Any

Timings = dict[str, list[float]]  # milliseconds in each round

_RATES = {"gigabytes_per_second": "GB/s", "tokens_per_second": "tokens/s"}


@dataclass
class Table:
    title: str
    timings: Timings
    ratios: dict[str, float] = field(default_factory=dict)
    bytes_moved: dict[str, int] = field(default_factory=dict)  # by each contender in a round
    tokens: int = 0  # that each contender trains on in a round
    left_out: dict[str, str] = field(default_factory=dict)  # contenders, and why


def empty(machine: dict[str, Any]) -> dict[str, Any]:
    """Returns the JSON of a run with no table yet. Most of its values are by the title of a table."""
    by_title: dict[str, Any] = {key: {} for key in ("milliseconds", *_RATES, "left_out")}
    return {"machine": machine, **by_title, "ratios": [], "failures": {}}


def add(results: dict[str, Any], table: Table) -> None:
    medians = {name: statistics.median(times) for name, times in table.timings.items()}
    results["milliseconds"][table.title] = {
        name: {"median": medians[name], "least": min(times), "most": max(times)}
        for name, times in table.timings.items()
    }
    extras = {
        "gigabytes_per_second": {name: size / 1e6 / medians[name] for name, size in table.bytes_moved.items()},
        "tokens_per_second": {name: 1e3 * table.tokens / median for name, median in medians.items() if table.tokens},
        "left_out": table.left_out,
    }
    for key, values in extras.items():
        if values:
            results[key][table.title] = values
    results["ratios"] += [{"table": table.title, "measure": name, "value": v} for name, v in table.ratios.items()]


def as_rows(results: dict[str, Any], title: str) -> list[list[list[str]]]:
    """Returns one table's times, ratios and missing contenders. Each block of rows begins with its header."""
    rates = {unit: results[key][title] for key, unit in _RATES.items() if title in results[key]}
    times = [[title, "median ms", "least", "most", *rates]]
    for name, summary in results["milliseconds"][title].items():
        speeds = (f"{rate[name]:,.1f}" if name in rate else "" for rate in rates.values())
        times.append([name, *(f"{time:.2f}" for time in summary.values()), *speeds])
    ratios = [[ratio["measure"], f"{ratio['value']:.3f}"] for ratio in results["ratios"] if ratio["table"] == title]
    left_out = [[f"{name}: {reason}"] for name, reason in results["left_out"].get(title, {}).items()]
    blocks = times, [["Ratios within a round", "median"], *ratios], [["Left out"], *left_out]
    return [rows for rows in blocks if len(rows) > 1]
