"""One row of figures for each mode, over its seeds."""

import math
import statistics
import sys
from collections.abc import Iterable
from typing import Any

from ds_collage.training.options import STOCK_MODE

Run = dict[str, Any]
_LAST_SHARE = 20  # the training perplexity is that of the last twentieth of the steps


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


def _training_perplexity(run: Run) -> float | None:
    last = run["history"][-max(1, len(run["history"]) // _LAST_SHARE) :]
    loss = mean(record["loss"] for record in last)
    return None if loss is None else math.inf if loss > math.log(sys.float_info.max) else math.exp(loss)


def _row(runs: list[Run]) -> dict[str, Any]:
    losses = [run["validation_loss"] for run in runs]
    measured = [record for run in runs for record in run["history"] if record.get("update_norm")]
    return {
        "seeds": [run["seed"] for run in runs],
        "validation_loss": mean(losses),
        "validation_loss_deviation": spread(losses),
        "training_perplexity": mean(map(_training_perplexity, runs)),
        "edq_over_update_norm": mean(record["edq"] / record["update_norm"] for record in measured),
        **{key: mean(record[key] for record in measured) for key in ("edq", "lost_updates", "lost_updates_visible")},
        **{
            key: mean(run[key] for run in runs)
            for key in ("validation_perplexity", "bytes_per_parameter_per_rank", "peak_gpu_bytes", "tokens_per_second")
        },
    }


def summarize(runs: Iterable[Run]) -> dict[str, dict[str, Any]]:
    """Returns each mode's row. Its metrics are means over all measured steps."""
    rows = {mode: _row(own) for mode, own in by_mode(runs).items()}
    stock_speed = rows.get(STOCK_MODE, {}).get("tokens_per_second")
    for row in rows.values():
        row["speed_up"] = row["tokens_per_second"] / stock_speed if stock_speed and row["tokens_per_second"] else None
    return rows
