"""The paper's plots. A line is the mean over seeds, and its band their range."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, PercentFormatter

from ds_collage.experiments.compare import summary
from ds_collage.experiments.compare.summary import Run
from ds_collage.training.options import TRAINING_MODES

_POINTS = 60  # a curve of training losses is averaged down to so many
_PALETTE = "C2 C0 C9 navy darkgreen teal goldenrod C3 C1 C4 C5 black C7 C8 C6".split()  # noqa: SIM905
_COLOURS = dict(zip(TRAINING_MODES, _PALETTE, strict=True))
# Lines that agree lie on top of each other, so each is thinner than the one before.
_WIDEST, _THINNEST = 3.4, 1.0


class Curve(NamedTuple):
    key: str
    title: str
    kind: str = "plain"  # or "perplexity", "share" or "log"


class Bars(NamedTuple):
    key: str
    title: str
    style: str


_TRAINING = Curve("loss", "Training perplexity", "perplexity")
_VALIDATION = Curve("validation_loss", "Validation perplexity", "perplexity")
_LOST = Curve("lost_updates", "Lost updates: weight + δ", "share")
_BYTES = Bars("bytes_per_parameter_per_rank", "Bytes per parameter on each rank", "{:.1f}")
FIGURES: dict[str, list[Curve | Bars]] = {
    "overview": [_VALIDATION, _LOST, _BYTES],
    "perplexity": [_TRAINING, _VALIDATION],
    "edq": [Curve("edq", "EDQ: weight + δ"), Curve("edq_visible", "EDQ: the model's weight alone")],
    "lost_updates": [_LOST, Curve("lost_updates_visible", "Lost updates: the model's weight alone", "share")],
    "norms": [Curve("param_norm", "Parameter norm"), Curve("update_norm", "Norm of the intended update", "log")],
    "gradient_norm": [_TRAINING, Curve("grad_norm", "Gradient norm, before clipping", "log")],
    "cost": [_BYTES, Bars("tokens_per_second", "Tokens per second", "{:,.0f}")],
}


def _points(runs: list[Run], key: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns the steps that every seed has, and a row of values for each seed."""
    series = [{record["step"]: record[key] for record in run["history"] if key in record} for run in runs]
    steps = sorted(set.intersection(*map(set, series)))
    table = np.array([steps, *([own[step] for step in steps] for own in series)], dtype=float)
    if key == "loss" and len(steps) > _POINTS:
        table = np.stack([part.mean(1) for part in np.array_split(table, _POINTS, axis=1)], axis=1)
    return table[0], table[1:]


def _colour(contender: str) -> str:
    return _COLOURS[contender.partition(":")[0]]


def _draw_curves(axes: Any, curve: Curve, modes: dict[str, list[Run]]) -> None:
    for width, (mode, runs) in zip(np.linspace(_WIDEST, _THINNEST, len(modes)), modes.items(), strict=True):
        steps, values = _points(runs, curve.key)
        values = np.exp(values) if curve.kind == "perplexity" else values
        style = {"color": _colour(mode), "linewidth": width, "linestyle": "--" if ":" in mode else "-"}
        axes.plot(steps, values.mean(0), label=mode, marker="o" if len(steps) == 1 else None, **style)
        axes.fill_between(steps, values.min(0), values.max(0), color=_colour(mode), alpha=0.15, linewidth=0)
    axes.set_xlabel("step")
    axes.grid(alpha=0.25)
    low, high = axes.dataLim.intervaly
    if curve.kind == "share":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif curve.kind != "plain" and 0 < 3 * low < high < np.inf:
        axes.set_yscale("log")
        if curve.kind == "perplexity":
            for set_formatter in (axes.yaxis.set_major_formatter, axes.yaxis.set_minor_formatter):
                set_formatter(LogFormatter(minor_thresholds=(2, 0.8)))
    elif curve.key != "param_norm" or high > low:
        axes.ticklabel_format(axis="y", useOffset=False)


def _draw_bars(axes: Any, bars: Bars, modes: dict[str, list[Run]]) -> None:
    values = [summary.mean(run[bars.key] for run in runs) or np.nan for runs in modes.values()]
    drawn = axes.barh(list(modes), values, color=[_colour(mode) for mode in modes])
    axes.bar_label(drawn, fmt=bars.style, padding=3)
    axes.margins(x=0.22)
    axes.invert_yaxis()


def draw(runs: list[Run], title: str, folder: Path) -> None:
    modes = summary.by_mode(runs)
    for name, panels in FIGURES.items():
        figure = Figure(figsize=(1.2 + 3.9 * len(panels), 4.2), layout="constrained")
        figure.suptitle(title, parse_math=False, fontsize=10)
        for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
            axes.set_title(panel.title, fontsize=10)
            if isinstance(panel, Curve):
                _draw_curves(axes, panel, modes)
            else:
                _draw_bars(axes, panel, modes)
        if isinstance(panels[0], Curve):
            lines = figure.axes[0].get_legend_handles_labels()
            figure.legend(*lines, loc="outside lower center", ncols=min(len(modes), 3 * len(panels)), frameon=False)
        figure.savefig(folder / f"{name}.png", dpi=110)
