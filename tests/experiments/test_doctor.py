"""`ds-collage doctor` passes here, and fails on each planted fault."""

import dataclasses
import json
import sys

import deepspeed
import pytest
import torch

from ds_collage.experiments.doctor import kernel_checks, training_checks
from ds_collage.optim import kernels
from support import processes


@pytest.mark.slow
def test_it_passes_and_its_json_is_all_that_it_prints(tmp_path):
    lines = processes.run("sh", "-c", '"$0" -m ds_collage doctor --json > report.json', sys.executable, cwd=tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    found = {finding["subject"]: finding["text"] for finding in report["findings"]}
    assert report["healthy"] and found["deepspeed"] == deepspeed.__version__
    assert found["cpu kernel"] == kernels.select(torch.device("cpu")).name
    for subject in (
        "cpu bits",
        "cpu norm",
        "cpu accuracy",
        "ZeRO-1",
        "ZeRO-2",
        "ZeRO-3",
        "ZeRO-3, offload",
        "ZeRO-2, compact8",
        "ZeRO-0, Muon",
        "ZeRO-3, Muon",
    ):
        assert found[subject].startswith("passed") and found[subject] in lines
    assert "a copy" in found["cpu speed"]


def _one_wrong_bit(kernel):
    def update(batch):
        kernel.update(batch)
        if (batch.step, batch.group["mode"]) == (7, "light") and "exp_avg" in batch.states[-1]:
            batch.states[-1]["exp_avg"].view(torch.int16)[-1] ^= 1

    return dataclasses.replace(kernel, update=update)


def _nan_in_a_moment(kernel):
    def update(batch):
        kernel.update(batch)
        if (moment := batch.states[-1][batch.algorithm.moments[-1]]).is_floating_point():
            moment.fill_(torch.nan)

    return dataclasses.replace(kernel, update=update)


def _norm_without_the_last_element(kernel):
    return dataclasses.replace(
        kernel, sum_of_squares=lambda grads: kernel.sum_of_squares([*grads[:-1], grads[-1][:-1]])
    )


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (_one_wrong_bit, "FAILED: AdamW light on bfloat16: exp_avg differs in 1 bytes at step 7"),
        (_nan_in_a_moment, "exp_avg_sq differs"),
        (_norm_without_the_last_element, "FAILED: the squares of bfloat16"),
        (lambda _: kernels.REFERENCE, "FAILED: no compiled kernel"),
    ],
)
def test_it_fails_on_a_faulty_kernel(command, monkeypatch, plant, words):
    select = kernels.select
    monkeypatch.setattr(kernels, "select", lambda device: plant(select(device)))
    monkeypatch.setattr(kernel_checks, "ALL", kernel_checks.ALL[:-1])
    status, out, _ = command("doctor")
    assert (status, words in out) == (1, True), out


def _with_a_wrong_norm(folder):
    right = kernels.sum_of_squares
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "sum_of_squares", lambda grads: 1.01 * right(grads))
        return training_checks._check(2, False, "exact", folder)


def test_training_fails_on_a_wrong_norm(ranks, tmp_path):
    (finding,) = ranks(1).run(_with_a_wrong_norm, tmp_path)
    assert not finding.healthy and "norm within 5.0e-03" in finding.text


def test_a_job_that_dies_is_reported_with_its_output(monkeypatch):
    monkeypatch.setattr(training_checks.launching, "launcher_command", lambda *_: ["sh", "-c", "echo why; exit 3"])
    (finding,) = training_checks.on_ranks()
    assert not finding.healthy and finding.text.endswith("ended with status 3:\nwhy\n")
