"""`ds-collage doctor` passes here, and fails on each planted fault."""

import base64
import dataclasses
import json
import platform
import re
import sys

import deepspeed
import pytest
import torch

import ds_collage
from ds_collage.experiments.doctor import kernel_checks, race_checks, training_checks, verdict
from ds_collage.optim import kernels
from ds_collage.training import launching
from support import manual, processes


@pytest.mark.slow
def test_it_passes_and_its_json_is_all_that_it_prints(device, tmp_path):
    lines = processes.run("sh", "-c", '"$0" -m ds_collage doctor --json > report.json', sys.executable, cwd=tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    found = {finding["subject"]: finding["text"] for finding in report["findings"]}
    assert report["healthy"] and found["deepspeed"] == deepspeed.__version__
    assert found["ds-collage"] == ds_collage.__version__
    assert found["cpu kernel"] == kernels.select(torch.device("cpu")).name
    for subject in (
        "cpu bits",
        "cpu rounding",
        "cpu metrics",
        "peak memory",
        "races, ZeRO-3, offload",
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
    (shown,) = (
        block.text for block in manual.blocks(manual.ROOT / "docs/getting-started.md") if block.remark == "doctor"
    )
    assert device.type == "cuda" or [line[:24].strip() for line in shown.splitlines()[:-2]] == list(found)
    assert "fp32 masters" in found["cpu speed"] and "planned" in found["peak memory"]
    pasted = (tmp_path / "ds-collage-doctor.md").read_text()
    assert "every check passed" in pasted and all(text in pasted for text in found.values())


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


def _one_wrong_root(kernel):
    def update(batch):
        kernel.update(batch)
        batch.weights[0].view(torch.int32)[batch.states[0]["exp_avg_sq"] == float.fromhex("0x1.f82294p0")] += 1

    return dataclasses.replace(kernel, update=update)


def _half_the_lost_updates(kernel):
    def update(batch):
        kernel.update(batch)
        batch.sums[5] /= 2

    return dataclasses.replace(kernel, update=update)


def _norm_without_the_last_element(kernel):
    return dataclasses.replace(
        kernel, sum_of_squares=lambda grads: kernel.sum_of_squares([*grads[:-1], grads[-1][:-1]])
    )


@pytest.mark.parametrize(
    ("check", "plant", "words"),
    [
        ("against_the_reference", _one_wrong_bit, "AdamW light on bfloat16: exp_avg differs in 1 bytes at step 7"),
        ("against_the_reference", _nan_in_a_moment, "exp_avg_sq differs"),
        ("roots_and_quotients", _one_wrong_root, "FAILED: 2 are rounded wrongly"),
        ("metric_sums", _half_the_lost_updates, "AdamW compact8 gives the sums"),
        ("norm", _norm_without_the_last_element, "FAILED: the squares of bfloat16"),
        ("is_compiled", lambda _: kernels.REFERENCE, "FAILED: no compiled kernel"),
    ],
)
def test_it_fails_on_a_faulty_kernel(command, monkeypatch, tmp_path, check, plant, words):
    select = kernels.select
    monkeypatch.setattr(kernels, "select", lambda device: plant(select(device)))
    monkeypatch.setattr(kernel_checks, "ALL", [getattr(kernel_checks, check)])
    status, out, _ = command("doctor", "--only", "kernel", "--report", tmp_path / "report")
    assert (status, words in out) == (1, True), out
    assert "checks FAILED" in (report := (tmp_path / "report").read_text()) and words in report


def test_an_error_stays_text_in_the_report_and_an_unwritable_one_loses_nothing(command, monkeypatch, tmp_path):
    def crash(_):
        path = tmp_path / "my project" / "work.py"
        raise OSError(f"```\n@someone on {platform.node()} in '{path}' at 3 GB/s, see https://a.b/c/d")

    monkeypatch.setattr(kernel_checks, "ALL", [crash])
    command("doctor", "--only", "kernel", "--report", tmp_path / "report")
    report = (tmp_path / "report").read_text()
    assert report.count("``````") == 2 and "@someone on HOST in '…/work.py' at 3 GB/s, see https://a.b/c/d" in report
    status, out, _ = command("doctor", "--only", "kernel", "--report", tmp_path / "missing" / "report")
    assert status == 1 and "@someone" in out and "could not be written" in out


def test_a_faulty_kernel_does_not_keep_the_other_checks_from_running(command, monkeypatch, tmp_path):
    monkeypatch.setattr(kernel_checks, "ALL", [lambda _: [verdict("bits", False, "one is wrong")]])
    monkeypatch.setattr(training_checks, "on_ranks", lambda chosen: [verdict("+".join(chosen), True, "it ran")])
    status, out, _ = command("doctor", "--only", "races", "kernel", "training", "--report", tmp_path / "report")
    assert status == 1 and re.search("(?s)FAILED: one is wrong.*training\\+races +passed: it ran", out)


def _every_check(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(race_checks, "_PRODUCT_SIZE", 1)  # the simulated device's streams never lag
        return [check() for check in training_checks._checks(["training", "races"], folder)]


@pytest.mark.slow
@pytest.mark.cpu_only(reason="on a GPU, doctor itself runs these")
def test_the_training_checks_pass_on_one_rank_with_a_device_of_its_own(ranks, tmp_path):
    (findings,) = ranks(1, second_device=True).run(_every_check, tmp_path, timeout=processes.TIMEOUT)
    assert len(findings) == 12 and [finding for finding in findings if not finding.healthy] == []


def test_ranks_that_share_a_gpu_get_only_that_one_and_others_are_refused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5")
    (world,) = (word for word in launching.launcher_command(2, ["job"], share_gpu=True) if "world_info" in word)
    assert json.loads(base64.urlsafe_b64decode(world.partition("=")[2])) == {"localhost": ["5", -1]}
    with pytest.raises(ValueError, match="2 ranks need as many GPUs"):
        launching.launcher_command(2, ["job"])


def _with_a_sum_that_is_read_too_early():
    """While backward is held back, an addition has not yet arrived when the step reads the gradients."""

    def hold_back(_matrix, _reducing, engine):
        for total in engine.optimizer._sums[0]._sums.values():
            total[:1] = 0

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(race_checks, "_hold_back", hold_back)
        return race_checks.check(2, False)


def test_a_result_that_depends_on_the_streams_pace_fails(ranks):
    (finding,) = ranks(1).run(_with_a_sum_that_is_read_too_early)
    assert not finding.healthy and "weights differ when backward lags" in finding.text


def _with_a_wrong_norm(folder):
    right = kernels.sum_of_squares
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "sum_of_squares", lambda *args: 1.01 * right(*args))
        return training_checks._check(2, False, "exact", folder)


def test_training_fails_on_a_wrong_norm(ranks, tmp_path):
    (finding,) = ranks(1).run(_with_a_wrong_norm, tmp_path)
    assert not finding.healthy and "norm within 5.0e-03" in finding.text


def test_a_job_that_dies_is_reported_with_its_output(monkeypatch):
    monkeypatch.setattr(training_checks.launching, "launcher_command", lambda *_: ["sh", "-c", "echo why; exit 3"])
    (finding,) = training_checks.on_ranks(["races"])
    assert not finding.healthy and finding.text.endswith("ended with status 3:\nwhy\n")
