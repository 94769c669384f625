"""Draws the README's picture: the bytes of each buffer, beside the loss curves of fine-tuning."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from ds_collage.storage.modes import WEIGHT_DELTA, state_dtypes
from evidence import REFERENCE

MODES = ("exact", "compact8", "compact7")
BUFFERS = {
    "bf16 weight": "#b8bec6",
    "gradient": "#dde1e6",
    "fp32 master weight": "#d55e00",
    "δ": "#f0b040",
    "AdamW's moments": "#8fc1e3",
}
CURVES: dict[str, dict[str, Any]] = {
    "plain-bf16": {"label": "plain bf16 weights", "color": "#cc79a7", "linewidth": 1.8},
    REFERENCE: {"label": "stock DeepSpeed", "color": "#c4c9d0", "linewidth": 7},
    "exact": {"label": "exact", "color": "#0072b2", "linewidth": 2.6},
    "compact8": {"label": "compact8", "color": "#f0b040", "linewidth": 1.8, "linestyle": "--"},
    "compact7": {"label": "compact7", "color": "black", "linewidth": 1.2, "linestyle": ":"},
}
SMOOTHED_STEPS = 20


def _bytes(mode: str) -> list[int]:
    """Returns the bytes per parameter of each of BUFFERS."""
    if mode == REFERENCE:
        return [2, 2, 4, 0, 8]
    state = {key: kind.itemsize for key, kind in state_dtypes(mode, torch.bfloat16, ("exp_avg", "exp_avg_sq")).items()}
    return [2, 2, 0, state.pop(WEIGHT_DELTA), sum(state.values())]


def _draw_bytes(axes: Any) -> None:
    names, sizes = ["stock\nDeepSpeed", *MODES], np.array([_bytes(mode) for mode in (REFERENCE, *MODES)])
    for (buffer, color), widths, ends in zip(BUFFERS.items(), sizes.T, sizes.cumsum(axis=1).T, strict=True):
        bars = axes.barh(names, widths, left=ends - widths, label=buffer, color=color, edgecolor="white")
        axes.bar_label(bars, [width or "" for width in widths], label_type="center")
    axes.bar_label(bars, sizes.sum(axis=1), padding=5, fontweight="bold", fontsize=12)
    axes.set(title="Bytes per parameter", xticks=[], xlim=(0, 17.5))
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.legend(loc="lower right", frameon=False)


def _draw_losses(axes: Any, seeds: list[dict[str, Any]]) -> None:
    for optimizer, style in CURVES.items():
        losses = np.mean([runs[optimizer]["training_losses"] for runs in seeds], axis=0)
        window = min(SMOOTHED_STEPS, len(losses))
        axes.plot(range(window, len(losses) + 1), np.convolve(losses, np.ones(window) / window, "valid"), **style)
    axes.set(title="Fine-tuning SmolLM2-135M", xlabel="step", ylabel=f"training loss, mean of {window} steps")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower left")


def draw(seeds: list[dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(11, 3.3), dpi=130, layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_bytes(left)
    _draw_losses(right, seeds)
    figure.savefig(path)
