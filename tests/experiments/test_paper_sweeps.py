"""The scripts for the paper's memory experiments, and their summaries."""

import json

import pytest

from ds_collage.experiments import paper_sweeps
from support import processes


@pytest.mark.slow
def test_a_cell_of_the_small_sweep_finds_a_limit_within_one_step_of_the_plan(tmp_path):
    script, out = processes.ROOT / "launch" / "gpt30b_sweep.sh", tmp_path / "the sweep"
    printed = processes.run(script, "--small", out, "--mode", "compact7", LAYOUTS="3d", MICRO_BATCHES=1)
    found = json.loads((out / "3d-micro-batch-1" / "results.json").read_text())["limits"]["compact7"]
    assert found["limit"] and abs(found["limit"] // 128 - found["planned_limit"] // 128) <= 1, printed
    assert (out / "summary.txt").read_text().split()[-3:] == [
        "compact7",
        str(found["limit"]),
        str(found["planned_limit"]),
    ]
    assert (out / "summary.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_cell_of_the_small_size_sweep_measures_a_peak_near_the_plan(tmp_path):
    """At stage 3, since the other sweep's cell has tensor and pipeline parallelism."""
    script = processes.ROOT / "launch" / "model_size_sweep.sh"
    processes.run(script, "--small", tmp_path, "--mode", "plus", "--tp", 1, "--zero", 3, MODELS="gpt-46m")
    model, mode, measured, planned = (tmp_path / "summary.txt").read_text().splitlines()[-1].split()
    assert (model, mode, float(measured)) == ("gpt-46m", "plus", pytest.approx(float(planned), rel=0.1))


def _write_probe(folder, model, layout, limits):
    sweep = {"model": model, "layout": layout, "parameters": 1, "device": "cuda", "capacity_bytes": 40 << 30}
    found = {mode: {"limit": limit, "reached_max": False, "planned_limit": 1500} for mode, limit in limits.items()}
    sizes = {"value": 2048, "peak_bytes": 2 << 30, "planned_bytes": 3 << 30}
    trials = [
        {"mode": mode, "outcome": "fits" if limit else "out of memory", **sizes} for mode, limit in limits.items()
    ]
    folder.mkdir()
    (folder / "results.json").write_text(json.dumps({"sweep": sweep, "limits": found, "trials": trials}))


def _rows(table):
    return [" ".join(line.split()) for line in table.splitlines()[3:]]


def test_the_papers_cells_stand_beside_the_layout_and_the_modes_that_it_ran(tmp_path):
    limits = {"fp32-master": None, "plus": 1280, "compact7": 2560}
    _write_probe(tmp_path / "a", "gpt-30b", {"tp": 8, "pp": 2, "zero": 1, "micro_batch": 2}, limits)
    _write_probe(tmp_path / "b", "gpt-30b", {"tp": 1, "pp": 1, "zero": 3, "micro_batch": 2}, {"plus": 256})
    assert _rows(paper_sweeps.summarize("limits", tmp_path)) == [
        "tensor 8 × pipeline 2, micro-batch 2 fp32-master none 1500 OOM OOM",
        "tensor 8 × pipeline 2, micro-batch 2 plus 1280 1500 fits OOM",
        "tensor 8 × pipeline 2, micro-batch 2 compact7 2560 1500",
        "ZeRO-3, micro-batch 2 plus 256 1500",
    ]


def test_peaks_are_summed_over_the_ranks_as_the_papers_are(tmp_path):
    _write_probe(tmp_path / "a", "gpt-1.3b", {"gpus": 8}, {"fp32-master": None, "plus": 2048, "compact7": 2048})
    assert _rows(paper_sweeps.summarize("sizes", tmp_path)) == [
        "gpt-1.3b fp32-master out of memory 24.00 35.5",
        "gpt-1.3b plus 16.00 24.00 30.5",
        "gpt-1.3b compact7 16.00 24.00",
    ]
