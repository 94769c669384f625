"""One row of figures for each mode, over its seeds."""

import math
import statistics
from collections.abc import Iterable
from typing import Any

Run = dict[str, Any]


def by_mode(runs: Iterable[Run]) -> dict[str, list[Run]]:
    grouped: dict[str, list[Run]] = {}
    for run in runs:
        grouped.setdefault(run["mode"], []).append(run)
    return grouped


def mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def spread(values: list[float]) -> float | None:
    """Returns the sample standard deviation."""
    return statistics.stdev(values) if len(values) > 1 and all(map(math.isfinite, values)) else None


def _row(runs: list[Run]) -> dict[str, Any]:
    losses = [run["validation_loss"] for run in runs]
    measured = [record for run in runs for record in run["history"] if record.get("update_norm")]
    return {
        "seeds": [run["seed"] for run in runs],
        "validation_loss": mean(losses),
        "validation_loss_deviation": spread(losses),
        "edq_over_update_norm": mean(record["edq"] / record["update_norm"] for record in measured),
        **{key: mean(record[key] for record in measured) for key in ("edq", "lost_updates", "lost_updates_visible")},
        **{
            key: mean(run[key] for run in runs)
            for key in ("validation_perplexity", "bytes_per_parameter_per_rank", "peak_gpu_bytes", "tokens_per_second")
        },
    }


def summarize(runs: Iterable[Run]) -> dict[str, dict[str, Any]]:
    """Returns each mode's row. Its metrics are means over all measured steps."""
    return {mode: _row(own) for mode, own in by_mode(runs).items()}
