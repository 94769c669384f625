"""The script behind docs/results.md, on a tiny model, and the tables that the page shows."""

import argparse
import json
import math
import sys

import pytest

from support import processes, trainer
from support.processes import ROOT
from support.tiny_model import write_model


def _report(*arguments):
    return processes.run(sys.executable, "-m", "evidence.report", *arguments, cwd=ROOT)


def test_the_manual_shows_the_committed_results(tmp_path):
    tables = [part for part in _report("--picture", tmp_path / "a.png").split("\n\n") if part.startswith("|")]
    page = (ROOT / "docs" / "results.md").read_text()
    assert tables and all(table in page for table in tables)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_differences_are_paired_by_seed(tmp_path):
    for seed, (reference, other) in enumerate([(1.0, 1.1), (3.0, 3.3), (5.0, 5.2)]):
        runs = {"fp32-master": {"shipped_loss": reference}, "exact": {"shipped_loss": other}}
        (tmp_path / f"pretraining-seed{seed}.json").write_text(json.dumps({"runs": runs}))
    assert "| 3.0000 ± 2.0000 |\n| `exact` | +0.2000 ± 0.1000 |" in _report("--results", tmp_path)


def _tune(args, task, optimizers, scratch):
    sys.path.append(str(ROOT))
    from evidence import tuning

    scratch.mkdir(parents=True)
    for optimizer in optimizers:
        trainer.forget_earlier_cases()
        tuning.run(args, task, 0, optimizer, scratch)
    return {optimizer: json.loads((scratch / f"{optimizer}.json").read_text()) for optimizer in optimizers}


@pytest.fixture
def args(tmp_path, english):
    write_model(tmp_path / "model")
    text = english.read_text().replace("\n", " ")
    for name in ("train.txt", "valid.txt"):
        (tmp_path / name).write_text("\n".join(text[start : start + 200] for start in range(0, 8000, 200)))
    (tmp_path / "SST-2").mkdir()
    reviews = [
        f"{word} film {number}\t{label}" for number in range(40) for label, word in enumerate(["a dull", "great"])
    ]
    for name in ("train.tsv", "dev.tsv"):
        (tmp_path / "SST-2" / name).write_text("\n".join(["sentence\tlabel", *reviews]))
    return argparse.Namespace(model=str(tmp_path / "model"), wikitext=tmp_path, glue=tmp_path, steps=10, held_out=8)


@pytest.mark.slow
def test_dpo_starts_at_log_2_and_only_plain_bf16_fails_to_learn(ranks, args, tmp_path):
    runs = ranks(1).run(_tune, args, "dpo", ["fp32-master", "exact", "plain-bf16"], tmp_path / "scratch")[0]
    assert runs["fp32-master"]["starting_loss"] == pytest.approx(math.log(2), abs=1e-6)
    gain = {name: math.log(2) - run["full_loss"] for name, run in runs.items()}
    assert gain["exact"] == pytest.approx(gain["fp32-master"], rel=0.02) and gain["exact"] > 3 * abs(gain["plain-bf16"])


@pytest.mark.slow
def test_a_stopped_script_goes_on_with_the_missing_run(ranks, args, tmp_path):
    results = tmp_path / "results"
    finished = ["fp32-master", "fp32-master-reordered", "bnb-8bit", "exact", "compact8", "compact7"]
    before = ranks(1).run(_tune, args, "fine-tuning", finished, results / "fine-tuning-seed0.unfinished")[0]
    flags = ["--task", "fine-tuning", "--seed", 0, 1, "--model", args.model, "--steps", 10, "--held-out", 8]
    (results / "fine-tuning-seed1.json").write_text("kept")
    processes.run(sys.executable, "-m", "evidence", tmp_path, tmp_path, "--results", results, *flags, cwd=ROOT)

    assert sorted(path.name for path in results.iterdir()) == ["fine-tuning-seed0.json", "fine-tuning-seed1.json"]
    assert (results / "fine-tuning-seed1.json").read_text() == "kept"
    runs = json.loads((results / "fine-tuning-seed0.json").read_text())["runs"]
    assert runs.pop("plain-bf16")["distance"] > 0.5 and runs == before
    assert runs["fp32-master"]["full_loss"] < runs["fp32-master"]["starting_loss"]
    assert all(0 < runs[mode]["distance"] < 0.15 for mode in ("exact", "compact8", "compact7"))
