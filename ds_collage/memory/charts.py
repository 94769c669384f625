"""Draws the charts of `plan` and `probe`."""

import textwrap
from pathlib import Path
from typing import Any

from ds_collage.memory.oom_detection import FITS
from ds_collage.memory.plan import PARTS, REFERENCE_PART

GIB = 2**30
LABELS = {part: part for part in PARTS} | {"delta_or_master": "δ or master copy", "buffers": "buckets and buffers"}
LABELS[REFERENCE_PART] = "reference model"


def _axes(title: str) -> Any:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(9, 4.2), layout="constrained").subplots()
    axes.set_title(title, parse_math=False, fontsize=10)
    return axes


def _save(axes: Any, path: Path) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.figure.savefig(path, dpi=130)


def stacked(modes: dict[str, Any], capacity: int, title: str, path: Path) -> None:
    axes, ends = _axes(title), [0.0] * len(modes)
    for part in next(iter(modes.values()))["parts"]:
        widths = [planned["parts"][part] / GIB for planned in modes.values()]
        axes.barh(list(modes), widths, left=ends, label=LABELS[part])
        ends = [end + width for end, width in zip(ends, widths, strict=True)]
    axes.axvline(capacity / GIB, color="black", linestyle="--", label="capacity")
    axes.set(xlabel="predicted peak on the fullest device, GiB", xlim=(0, 1.05 * max(*ends, capacity / GIB)))
    axes.invert_yaxis()
    _save(axes, path)


def trials(results: dict[str, Any], title: str, path: Path) -> None:
    sweep, title = results["sweep"], textwrap.shorten(title.encode(errors="replace").decode(), 100)
    axes = _axes(f"{title}\n× marks a trial that ran out of memory")
    measured = any(trial["peak_bytes"] for trial in results["trials"])
    for number, mode in enumerate(results["limits"]):
        own = sorted((trial for trial in results["trials"] if trial["mode"] == mode), key=lambda trial: trial["value"])
        for fitted, style, label in ((True, "o-", f"{mode}, measured"), (False, "x", None)):
            chosen = [trial for trial in own if (trial["outcome"] == FITS) == fitted]
            peaks = [(trial["peak_bytes"] or sweep["capacity_bytes"] or 0) / GIB for trial in chosen]
            axes.plot([trial["value"] for trial in chosen], peaks, style, color=f"C{number}", label=label)
        if all("planned_bytes" in trial for trial in own):
            planned = [trial["planned_bytes"] / GIB for trial in own]
            axes.plot([trial["value"] for trial in own], planned, ":.", color=f"C{number}", label=f"{mode}, planned")
    if measured and sweep["capacity_bytes"]:
        axes.axhline(sweep["capacity_bytes"] / GIB, color="black", linestyle="--", label="capacity")
    axes.set(xlabel=sweep["setting"], ylabel="peak on the fullest rank, GiB")
    axes.yaxis.set_visible(measured)
    _save(axes, path)
