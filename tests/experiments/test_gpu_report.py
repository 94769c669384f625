"""launch/gpu_report.sh: its rehearsal, how it stops and goes on, and the commands that it would run on a GPU."""

import contextlib
import dataclasses
import json
import math
import os
import shutil
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest

from ds_collage import cli
from ds_collage.experiments.gpu_report import PARTS, benchmarks, checks, running, training
from ds_collage.experiments.gpu_report.sizes import SMALL, Sizes
from ds_collage.experiments.gpu_report.steps import Attempt, Ended, Setting, Step, StepRecord, Steps
from ds_collage.memory import cards
from ds_collage.training import models
from support import processes

SCRIPT = processes.ROOT / "launch" / "gpu_report.sh"
TESTS = processes.ROOT / "tests"


def records_in(out):
    return json.loads((out / "report.json").read_text())["parts"]


@pytest.mark.slow
def test_the_rehearsal_runs_every_part_and_goes_on_after_it_was_stopped(tmp_path):
    out = tmp_path / "the report"
    first = processes.start(SCRIPT, "--small", out, "--only", "kernel", "limits", PYTHON=sys.executable)
    deadline = time.monotonic() + processes.TIMEOUT
    while "compact8-1" not in " ".join((children := _children_of(first)).values()):
        assert first.poll() is None and time.monotonic() < deadline
        time.sleep(0.1)
    first.send_signal(signal.SIGTERM)
    processes.finish(first, succeeds=False)
    assert not [child for child in children if child.is_running() and child.status() != psutil.STATUS_ZOMBIE]
    stopped = records_in(out)
    assert stopped["limits"]["compact8"]["status"] == "unfinished"

    output = processes.finish(processes.start(SCRIPT, "--small", out, PYTHON=sys.executable), timeout=3600)
    parts = records_in(out)
    assert parts["kernel"]["modes"] == stopped["kernel"]["modes"] and "kernel, modes" not in output
    assert parts["limits"]["compact8"]["data"]["sweep"] == stopped["limits"]["compact8"]["data"]["sweep"]
    for part in PARTS.keys() - {"trl"}:  # test_tools.py runs that one, beside TRL
        statuses = {record["status"] for record in parts[part].values() if "NVIDIA GPU" not in record["reason"]}
        assert statuses == {"passed"}, part
    assert parts["tests"]["zero/test_persistent.py"]["data"]["passed"] > 0
    (speeds,) = parts["optimizer"]["gpt-tiny"]["data"]["milliseconds"].values()
    assert {"compact8", "bitsandbytes 8-bit AdamW", "optimi Kahan AdamW"} <= set(speeds)
    page = (out / "report.md").read_text()
    assert "no figure says anything about a GPU" in page and all(f"\n## {part}\n" in page for part in PARTS)
    assert f"| {parts['pretraining']['compact8']['data']['validation_loss']:.4f} |" in page
    assert sorted(path.name for path in out.iterdir()) == ["output.log", "report.json", "report.md"]
    for name in ("report.json", "report.md"):
        assert not any(str(place) in (out / name).read_text() for place in (processes.ROOT, tmp_path, sys.prefix))


def _children_of(process):
    """Each one's command line."""
    lines = {}
    for child in psutil.Process(process.pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            lines[child] = " ".join(child.cmdline())
    return lines


@pytest.fixture
def report(monkeypatch, tmp_path):
    """Runs a report whose one part has the given steps. Returns whether all is well, and their records."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(steps, **changes):
        parts = {"build": lambda _: Steps([]), "kernel": lambda _: Steps([Step(*step) for step in steps.items()])}
        monkeypatch.setattr(running, "_STEPS", parts)
        monkeypatch.setattr(running, "SMALL", dataclasses.replace(SMALL, **changes))
        with mock.patch.dict(os.environ):
            is_well = running.run(tmp_path / "out", ["kernel"], True, TESTS)
        return is_well, records_in(tmp_path / "out")["kernel"]

    return run


def shell(line):
    return lambda attempt: attempt.run("sh", "-c", line)


def test_a_step_that_fails_crashes_or_hangs_loses_no_other_and_only_those_run_again(report, tmp_path):
    def note(name):
        return f"echo {name} >>{tmp_path}/ran"

    steps = {
        "fails": shell(f"{note('fails')}; echo '``` ValueError: @someone in /home/me/job.py' >&2; exit 3"),
        "crashes": lambda _: 1 / 0,
        "hangs": shell("sleep 600"),
    }
    is_well, records = report(steps | {"passes": shell(note("passes"))}, step_seconds=3)
    assert not is_well and [record["status"] for record in records.values()] == ["FAILED"] * 3 + ["passed"]
    assert "ZeroDivisionError" in records["crashes"]["text"] and "within 3 s" in records["hangs"]["reason"]
    page = (tmp_path / "out" / "report.md").read_text()
    assert "``````text\nIts exit status was 3. ``` ValueError: @someone in …/job.py" in page

    mended = {name: shell(note(name)) for name in (*steps, "passes", "new")}
    assert report(mended)[0]
    assert (tmp_path / "ran").read_text().split() == ["fails", "passes", "new", "fails", "crashes", "hangs"]


def test_a_part_ends_on_time_and_leaves_the_rest_for_the_next_call(report, tmp_path):
    is_well, records = report({"long": shell("sleep 600"), "later": shell("true")}, part_seconds=1)
    assert not is_well and {name: record["status"] for name, record in records.items()} == {"long": "unfinished"}
    assert "| kernel | 1 unfinished, 1 not run |" in (tmp_path / "out" / "report.md").read_text()


def test_a_step_runs_again_once_the_code_has_changed(report, monkeypatch):
    runs = []
    for digest in ("before", "before", "after"):
        monkeypatch.setattr(running, "_source_digest", lambda digest=digest: digest)
        report({"timing": lambda attempt: runs.append(attempt.record.source)})
    assert runs == ["before", "after"]


def test_a_folder_with_other_contents_is_refused_and_kept(report, tmp_path):
    report({"timing": shell("true")})
    saved = tmp_path / "out" / "report.json"
    of_another_gpu = saved.read_text().replace('"gpu": null', '"gpu": "NVIDIA L4"')
    for text, words in ((of_another_gpu, "another setup: gpu changed"), ("[1, 2", "is not a report")):
        saved.write_text(text)
        with pytest.raises(ValueError, match=words):
            report({})
        assert saved.read_text() == text
    saved.unlink()
    with pytest.raises(ValueError, match="holds no report"):
        report({})
    with pytest.raises(ValueError, match="torch sees no GPU"):
        running.run(tmp_path / "new", ["kernel"], False, TESTS)


@pytest.fixture
def on_an_h100(tmp_path, monkeypatch):
    """Returns an attempt with a GPU's sizes, in a scratch folder."""
    monkeypatch.chdir(tmp_path)
    setting = Setting(Sizes(), True, cards.find("H100").bytes, TESTS, tmp_path / "log")
    return lambda: Attempt(setting, StepRecord(""), {}, math.inf, processes.TIMEOUT)


def _outcome(step, attempt):
    try:
        step.run(attempt)
    except Ended as ending:
        return ending.status, str(ending)
    return "passed", ""


@pytest.mark.slow
def test_on_an_h100_every_command_is_valid_and_the_models_are_large(on_an_h100, monkeypatch):
    def parse(_, *words, **__):
        words = [*map(str, words)]
        flags = cli._parser().parse_args(words[words.index("ds-collage") + 1 :])
        commands[part, step.name] = flags
        raise Ended("parsed", "")

    monkeypatch.setattr(Attempt, "run", parse)
    monkeypatch.setattr(shutil, "which", lambda name, **_: name)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=125 << 30))
    commands, not_run = {}, []
    for part in PARTS.keys() - {"trl", "tests", "more-tests"}:
        for step in running._STEPS[part](on_an_h100().setting).each:
            if (outcome := _outcome(step, on_an_h100())) != ("parsed", ""):
                not_run.append((part, step.name, *outcome))
    assert sorted(not_run) == [("llama", "exact", "passed", ""), ("llama", "fp32-master", "passed", "")]  # too large

    def parameters(*step):
        return models.find(commands[step].model).parameter_count()

    assert parameters("llama", "compact8") == parameters("limits", "exact") == 8_030_261_248
    assert 2.5e9 < parameters("llama", "fp32-master, fewer layers") == parameters("llama", "compact7, fewer layers")
    assert parameters("pretraining", "exact") == pytest.approx(100e6, rel=0.01)
    assert 16 < commands["offload", "fp32-master"].max < 32 < commands["offload", "compact7"].max < 80


@pytest.mark.parametrize(("status", "outcome"), [(0, "passed"), (1, "FAILED")])
def test_what_nvidias_tools_find_is_in_the_report(on_an_h100, monkeypatch, tmp_path, status, outcome):
    for name in ("compute-sanitizer", "ncu"):  # stand-ins, which only write the file that they are given
        log = 'while [ "$1" != --log-file ]; do shift; done; echo "ERROR SUMMARY: $STATUS errors" >"$2"'
        (tmp_path / name).write_text(f'#!/bin/sh\n{log}\nexit "$STATUS"\n')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("STATUS", str(status))
    setting = on_an_h100().setting
    for step in checks.correctness(setting).each[-1], benchmarks.kernel(setting).each[-1]:
        assert _outcome(step, attempt := on_an_h100())[0] == outcome
        assert f"ERROR SUMMARY: {status} errors" in attempt.record.text


def test_a_test_that_fails_on_the_gpu_is_named(on_an_h100, tmp_path):
    (path := tmp_path / "zero" / "test_cases.py").parent.mkdir()
    cases = "def test_right(): ...\ndef test_wrong(): raise ValueError('one bit')\ndef test_idle(): pytest.skip()\n"
    path.write_text(f"import pytest\npytestmark = pytest.mark.gpu\n{cases}")
    with pytest.raises(Ended, match="1 of its 3 cases failed"):
        checks._run_tests(path, attempt := on_an_h100())
    assert attempt.record.data == {"passed": 1, "failed": 1, "skipped": 1}
    assert attempt.record.text == "test_wrong: ValueError: one bit"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, ""),
        ({"validation_loss": 2.2}, "ended at 2.2000, and stock's at 2.0000"),
        ({"validation_loss": None}, "from 5.0 to None"),
        ({"skipped_steps": 2}, "2 steps were skipped"),
        ({"kernel": "torch"}, "not on the compiled kernel"),
    ],
)
def test_a_run_fails_if_it_learns_less_than_stock_or_misses_the_kernel(on_an_h100, monkeypatch, changes, words):
    healthy = {"losses": [5.0], "validation_loss": 2.01, "skipped_steps": 0, "kernel": "cuda", "history": []}
    healthy |= {"parameters": 1, "tokens_per_second": 1, "bytes_per_parameter_per_rank": 8}
    monkeypatch.setattr(Attempt, "run", lambda _, *words: Path(words[-1]).write_text(json.dumps(healthy | changes)))
    attempt = on_an_h100()
    attempt.earlier = {"fp32-master": StepRecord("", "passed", data={"validation_loss": 2.0})}
    status, reason = _outcome(training.pretraining(attempt.setting).each[2], attempt)
    assert status == ("FAILED" if words else "passed") and words in reason
