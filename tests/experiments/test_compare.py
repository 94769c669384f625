"""`ds-collage compare`."""

import json
import math
import os
import signal

import pytest

from ds_collage.training import job
from ds_collage.training.memory_use import live_tensor_bytes
from support.ranks import Ranks
from support.runs import command_on_ranks

SHORT = ["--steps", 8, "--seq-len", 16, "--micro-batch", 2, "--eval-sequences", 4, "--metrics-every", 2]
SHORT += ["--eval-every", 4, "--save-every", 4, "--lr", 1e-4]


def _compare_counting_leftovers(*arguments):
    before = live_tensor_bytes()
    return command_on_ranks("compare", *arguments), live_tensor_bytes() - before


@pytest.mark.slow
def test_each_strategy_gets_a_row_json_and_plots_and_leaves_no_memory_behind(ranks, english, tmp_path):
    sizes = {"bf16": 8, "stochastic": 8, "kahan": 10, "plus": 12, "plus:paper": 12, "fp32-master": 16, "fp32": 20}
    (text := tmp_path / "$my^_text$.txt").symlink_to(english)
    flags = ["--text", text, *SHORT, "--mode", *sizes, "optimi", "--out", tmp_path / "out"]
    (status, table, error), left = ranks(1).run(_compare_counting_leftovers, *flags)[0]
    assert status == 0, error
    results = json.loads((tmp_path / "out" / "results.json").read_text())
    rows = results["modes"]
    assert [line.split()[0] for line in table.splitlines()[3:11]] == list(rows) == [*sizes, "optimi"]
    assert table.startswith((tmp_path / "out" / "results.txt").read_text())
    assert {mode: rows[mode]["bytes_per_parameter_per_rank"] for mode in sizes} == pytest.approx(sizes, rel=0.03)
    assert (
        rows["bf16"]["lost_updates"] > 0.3 > 0.02 > rows["plus"]["lost_updates"] > rows["fp32-master"]["lost_updates"]
    )
    assert rows["plus"]["edq"] == pytest.approx(rows["fp32-master"]["edq"], rel=1e-2)
    assert rows["plus"]["lost_updates_visible"] == pytest.approx(rows["fp32-master"]["lost_updates_visible"], rel=1e-2)
    assert rows["fp32"]["lost_updates_visible"] < 0.01
    assert rows["optimi"]["edq"] is None
    first_losses = [run["history"][0]["loss"] for run in results["runs"]]
    assert first_losses == pytest.approx([first_losses[0]] * 8, rel=1e-3)  # the same weights and the same data
    first_norms = [run["history"][0]["grad_norm"] for run in results["runs"]]
    assert first_norms == pytest.approx([first_norms[0]] * 8, rel=2e-2)
    assert rows["bf16"]["training_perplexity"] == pytest.approx(math.exp(results["runs"][0]["history"][-1]["loss"]))
    assert rows["plus"]["speed_up"] == rows["plus"]["tokens_per_second"] / rows["fp32-master"]["tokens_per_second"]
    assert [run["kernel"] == "paper" for run in results["runs"][3:5]] == [False, True]
    for name in ("overview", "perplexity", "edq", "lost_updates", "norms", "gradient_norm", "cost"):
        assert (tmp_path / "out" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert left < 0.5 * results["runs"][0]["parameters"]


def _killed_in_a_step(fatal, *arguments):
    step, count = job.Job.step, iter(range(1, 100))

    def step_or_die(*args):
        if next(count) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        return step(*args)

    job.Job.step = step_or_die
    return command_on_ranks("compare", *arguments)


@pytest.mark.slow
def test_a_killed_comparison_resumes_to_the_same_results_and_a_second_phase_follows(ranks, english, tmp_path):
    flags = ["--text", english, *SHORT, "--mode", "stochastic", "--seed", 0, 1, "--json", "--out"]
    unbroken = json.loads(ranks(2).run(command_on_ranks, "compare", *flags, tmp_path / "unbroken")[0][1])
    assert not Ranks(2).survives(_killed_in_a_step, 8 + 7, *flags, tmp_path / "broken")
    _, out, progress = ranks(2).run(command_on_ranks, "compare", *flags, tmp_path / "broken")[0]
    assert "4/8" in progress and "0/8" not in progress
    assert [run["history"] for run in json.loads(out)["runs"]] == [run["history"] for run in unbroken["runs"]]
    first, second = (run["validation_loss"] for run in unbroken["runs"])
    assert unbroken["modes"]["stochastic"]["validation_loss_deviation"] == pytest.approx(abs(first - second) / 2**0.5)
    assert [path.name for path in tmp_path.glob("broken/runs/*/checkpoint/global_step*")] == ["global_step8"] * 2

    for status, _, error in ranks(2).run(command_on_ranks, "compare", *flags, tmp_path / "broken", "--lr", 1):
        assert (status, "with lr 0.0001, and this one has 1.0" in error) == (1, True)
    more = ["--init-from", tmp_path / "broken", "--seed", 1, "--steps", 2]
    (later,) = json.loads(ranks(2).run(command_on_ranks, "compare", *flags, tmp_path / "later", *more)[0][1])["runs"]
    assert later["history"][0]["loss"] < unbroken["runs"][1]["history"][0]["loss"] - 0.1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--mode", "plus", "exact", "--dtype", "fp16"], "'exact' is for bf16"),
        (["--mode", "plus", "optimi", "--zero", 0], "optimi needs --zero"),
        (["--init-from", "nowhere"], "no folder nowhere"),
    ],
)
def test_what_cannot_run_is_refused_before_anything_runs(ranks, english, tmp_path, flags, message):
    status, _, error = ranks(1).run(command_on_ranks, "compare", "--text", english, *flags, "--out", tmp_path / "out")[
        0
    ]
    assert (status, message in error, (tmp_path / "out").exists()) == (1, True, False)


def test_a_folder_with_other_files_is_left_alone(ranks, english, tmp_path):
    (tmp_path / "results.json").write_text("mine")
    assert (
        "holds no comparison" in ranks(1).run(command_on_ranks, "compare", "--text", english, "--out", tmp_path)[0][2]
    )
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
