"""Joins the probes of one of the paper's memory experiments into one table and one plot.

launch/gpt30b_sweep.sh and launch/model_size_sweep.sh end with: python -m ds_collage.experiments.paper_sweeps KIND OUT
"""

import argparse
import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ds_collage import _messages
from ds_collage.memory.charts import GIB
from ds_collage.memory.sweeps import RESULTS, describe_limit
from ds_collage.training.options import STOCK_MODE

Results = dict[str, Any]  # of one probe
Rows = list[list[object]]

# As the paper reports them. GPT-30B at tensor 8 × pipeline 2, by micro-batch: the longest of these lengths that fits.
_PAPER_LENGTHS = 1024, 2048
_PAPER_LIMITS = {
    1: {STOCK_MODE: 1024, "bf16": 2048, "light": 2048, "plus": 2048},
    2: {STOCK_MODE: 0, "bf16": 2048, "light": 1024, "plus": 1024},
}
# At 2,048 tokens, summed over the GPUs, in GB: the peak with fp32 masters, and what each mode saves.
_PAPER_PEAKS = {
    "gpt-125m": (4.4, {"bf16": 1.1, "light": 0.8, "plus": 0.5}),
    "gpt-1.3b": (35.5, {"bf16": 10.3, "light": 7.6, "plus": 5.0}),
    "gpt-2.7b": (65.3, {"bf16": 20.8, "light": 15.6, "plus": 10.1}),
    "gpt-6.7b": (143.7, {"bf16": 51.2, "light": 38.2, "plus": 25.7}),
    "openllama-7b": (176.7, {"bf16": 65.7, "light": 49.2, "plus": 32.7}),
}


def _papers_cells(sweep: dict[str, Any], mode: str) -> dict[int, bool]:
    """Returns whether each length fits in the paper's table. Empty for a job that the paper did not run."""
    layout = sweep["layout"]
    longest = _PAPER_LIMITS.get(layout["micro_batch"], {}).get(mode)
    if longest is None or (sweep["model"], layout["tp"], layout["pp"]) != ("gpt-30b", 8, 2):
        return {}
    return {length: length <= longest for length in _PAPER_LENGTHS}


def _papers_peak(model: str, mode: str) -> float | None:
    stock, savings = _PAPER_PEAKS.get(model, (None, {}))
    if stock is None or mode not in (STOCK_MODE, *savings):
        return None
    return stock - savings.get(mode, 0)


def _layout_name(layout: dict[str, Any]) -> str:
    split = f"tensor {layout['tp']} × pipeline {layout['pp']}" if layout["tp"] * layout["pp"] > 1 else None
    return f"{split or 'ZeRO-' + str(layout['zero'])}, micro-batch {layout['micro_batch']}"


def _limits(probes: list[Results], figure: Figure) -> Rows:
    rows: Rows = [["layout", "mode", "measured", "planned", *(f"paper at {length}" for length in _PAPER_LENGTHS)]]
    for probe, axes in zip(probes, figure.subplots(1, len(probes), sharey=True, squeeze=False)[0], strict=True):
        name, limits = _layout_name(probe["sweep"]["layout"]), probe["limits"]
        axes.bar(list(limits), [found["limit"] or 0 for found in limits.values()], label="measured")
        axes.plot(list(limits), [found["planned_limit"] for found in limits.values()], "k_", ms=24, label="planned")
        for mode, found in limits.items():
            cells = _papers_cells(probe["sweep"], mode)
            reported = ["fits" if fits else "OOM" for fits in cells.values()] or [""] * len(_PAPER_LENGTHS)
            rows.append([name, mode, describe_limit(found), found["planned_limit"], *reported])
            for length, fits in cells.items():
                style, label = ("go", "paper: fits") if fits else ("rx", "paper: out of memory")
                axes.plot([mode], [length], style, label=label)
        axes.set_title(name, fontsize=10)
        axes.tick_params(axis="x", labelrotation=45)
    figure.axes[0].set_ylabel("longest sequence that fits")
    return rows


def _sizes(probes: list[Results], figure: Figure) -> Rows:
    rows: Rows = [["model", "mode", "measured GiB", "planned GiB", "paper GB"]]
    axes, colors = figure.subplots(), dict[str, str]()
    probes = sorted(probes, key=lambda probe: probe["sweep"]["parameters"])
    for position, probe in enumerate(probes):
        model, ranks, trials = probe["sweep"]["model"], probe["sweep"]["layout"]["gpus"], probe["trials"]
        for number, trial in enumerate(trials):
            mode, planned = trial["mode"], ranks * trial["planned_bytes"]
            measured = ranks * trial["peak_bytes"] if probe["limits"][mode]["limit"] else None
            reported = _papers_peak(model, mode) if trial["value"] == 2048 else None
            shown = _messages.gib(measured) if measured else trial["outcome"]
            rows.append([model, mode, shown, _messages.gib(planned), f"{reported:.1f}" if reported else ""])
            width = 0.8 / len(trials)
            place, color = position - 0.4 + (number + 0.5) * width, colors.setdefault(mode, f"C{len(colors)}")
            axes.bar(place, (measured or 0) / GIB, width, color=color, label=f"{mode}, measured")
            axes.plot(place, planned / GIB, "k_", ms=12, label="planned")
            if reported:
                axes.plot(place, reported, "k.", label="paper")
    axes.set_xticks(range(len(probes)), [probe["sweep"]["model"] for probe in probes], parse_math=False)
    axes.set_ylabel("peak of the fullest rank × ranks, GiB")
    return rows


_KINDS = {"limits": _limits, "sizes": _sizes}


def summarize(kind: str, out: Path) -> str:
    """Writes summary.txt and summary.png for the probes in the folders of `out`, and returns the table."""
    probes = [json.loads(path.read_bytes()) for path in sorted(out.glob(f"*/{RESULTS}"))]
    for probe in probes:  # an interrupted probe has trials of a mode that it has not finished
        probe["trials"] = [trial for trial in probe["trials"] if trial["mode"] in probe["limits"]]
    if not (probes := [probe for probe in probes if probe["limits"]]):
        raise ValueError(f"{out} holds no results of `ds-collage probe`.")
    figure = Figure(figsize=(max(9, 3.5 * len(probes)), 4.5), layout="constrained")
    rows = _KINDS[kind](probes, figure)
    filled = [column for column in zip(*rows, strict=True) if any(cell != "" for cell in column[1:])]
    sweep = probes[0]["sweep"]
    subject = f"{sweep['model']}: the longest sequence" if kind == "limits" else "Peak memory by model size"
    title = f"{subject}, measured on {sweep['device']} ranks with {_messages.gib(sweep['capacity_bytes'])} GiB each"
    handles = {
        label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(list(handles.values()), list(handles), loc="outside right center", frameon=False)
    figure.suptitle(title, parse_math=False)
    figure.savefig(out / "summary.png", dpi=130)
    text = f"{title}\n\n{_messages.table(list(zip(*filled, strict=True)))}\n"
    (out / "summary.txt").write_text(text, encoding="utf-8", errors="backslashreplace")
    return text


def _main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=_KINDS)
    parser.add_argument("out", type=Path)
    args = parser.parse_args()
    try:
        print(
            f"{summarize(args.kind, args.out)}\nThe table and its plot are summary.txt and summary.png in {args.out}."
        )
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    _main()
