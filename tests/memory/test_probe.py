"""`ds-collage probe`, with real child jobs."""

import json
import shlex
import signal
import sys
import time
from pathlib import Path

import deepspeed
import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ds_collage._patching import replaced
from ds_collage.memory.sweeps import search
from ds_collage.training import architectures, job, model_config, models, settings
from ds_collage.training.launching import one_rank_variables
from ds_collage.training.options import Options
from support import families, host_memory, processes

TINY = ["--model", "gpt-tiny", "--mode", "plus", "--gpu-memory", "2GB", "--min", 128, "--max", 128]


@given(
    limit=st.integers(0, 300), guess=st.none() | st.integers(0, 300), low=st.integers(1, 50), width=st.integers(0, 200)
)
def test_the_search_finds_the_limit_from_any_guess_and_tries_nothing_twice(limit, guess, low, width):
    tried = []
    found = search(lambda value: tried.append(value) or value <= limit, guess, low, low + width)
    assert found == max(low - 1, min(limit, low + width))
    assert len(set(tried)) == len(tried) <= (8 if guess is None else 17)
    assert all(low <= value <= low + width for value in tried)


def trials_alive(out):
    return [p for p in psutil.process_iter(["cmdline"]) if str(out / "trials") in " ".join(p.info["cmdline"] or [])]


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_and_finds_the_limit_near_the_plan(command, tmp_path):
    """Each layer of this model takes 150 MB with plus, so 4 fit and 8 do not."""
    model, out = tmp_path / "wide.json", tmp_path / "the sweep"
    preset = json.loads((processes.ROOT / "configs" / "models" / "gpt-tiny.json").read_text())
    model.write_text(json.dumps({**preset, "hidden_size": 1024, "intermediate_size": 4096}))
    flags = ["--model", model, "--mode", "plus", "--gpu-memory", "1500MB", "--vary", "layers", "--step", 4]
    flags += ["--seq-len", 8, "--accumulation", 1, "--out", out]

    first, deadline = (
        processes.start(sys.executable, "-m", "ds_collage", "probe", *flags),
        time.monotonic() + processes.TIMEOUT,
    )
    while not any("plus-8" in " ".join(process.info["cmdline"]) for process in trials_alive(out)):
        assert first.poll() is None and time.monotonic() < deadline
        time.sleep(0.1)
    first.send_signal(signal.SIGTERM)
    assert "layers 4: fits" in processes.finish(first, succeeds=False)
    assert not trials_alive(out)

    status, printed, progress = command("probe", *flags, "--json")
    assert status == 0, progress
    assert "layers 8: out of memory" in progress and "layers 4" not in progress
    found = json.loads(printed)["limits"]["plus"]
    assert found["limit"] == 4
    assert found["planned_bytes"] == pytest.approx(found["peak_bytes"], rel=0.2)  # the idle process varies by machine
    assert json.loads(printed)["trials"][-1]["peak_bytes"] < 1700 * 2**20  # it was stopped, and not left to grow
    assert {"results.json", "results.txt", "results.png"} <= {path.name for path in out.iterdir()}
    assert not trials_alive(out)
    assert "not from a sweep with these settings" in command("probe", *flags, "--zero", 3)[2]


def test_a_crash_is_not_taken_for_the_limit(command, tmp_path):
    launcher = "sh -c 'echo KeyError: something else; exit 1'"
    status, _, error = command("probe", *TINY, "--launcher", launcher, "--out", tmp_path / "out")
    assert (status, "crashed, and not for lack of memory. KeyError: something else" in error) == (1, True)
    assert json.loads((tmp_path / "out" / "results.json").read_text())["trials"] == []


def test_a_hang_is_timed_out_and_leaves_no_process(command, tmp_path):
    launcher = """sh -c 'sh -c "sleep 1000; :" "$@" & wait'"""
    status, _, error = command("probe", *TINY, "--launcher", launcher, "--timeout", 1, "--out", tmp_path / "out")
    assert (status, "--timeout 1 s" in error) == (1, True)
    assert not trials_alive(tmp_path / "out")


@pytest.mark.parametrize(
    ("flags", "message"), [([], "must give each rank's budget"), (["--gpu-memory", "900TB"], "free")]
)
def test_the_machine_is_never_put_at_risk(command, tmp_path, flags, message):
    assert message in command("probe", "--model", "gpt-tiny", *flags, "--out", tmp_path / "out")[2]
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_from_a_login_node_the_trial_says_what_its_device_is(command, saved, tmp_path, monkeypatch):
    """And an encoder-decoder is trained whole, with both its halves varied."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: pytest.fail("this machine's memory says nothing"))
    rank = " ".join(f"{name}={value}" for name, value in one_rank_variables().items())
    model = saved(families.settings("whisper"))
    flags = ["--model", model, "--mode", "compact7", "--vary", "layers", "--min", 3, "--max", 3, "--gpu-memory", "2GB"]
    launcher = f"env {rank} {shlex.quote(sys.executable)}"
    status, printed, progress = command("probe", *flags, "--launcher", launcher, "--out", tmp_path / "out", "--json")
    assert status == 0, progress
    results, deeper = json.loads(printed), families.settings("whisper", encoder_layers=3, decoder_layers=3)
    count = models.Model(model_config.find(str(saved(deeper))).config, None, whole=True).parameter_count()
    assert (results["sweep"]["device"], results["limits"]["compact7"]["parameters"]) == ("cpu", count)


def _built_bytes(tp, pp, tied):
    """The peak while a trial's job is built, over the whole model's weights."""
    meter, found = host_memory.Meter(), models.find("gpt-3m")
    found.config.tie_word_embeddings = tied
    model = models.Model(architectures.resized(found.config, 8), None, whole=True)
    options = Options(Path(), mode="bf16", tp=tp if tp > 1 else None, pp=pp, zero=1, seq_len=16, accumulation=2)
    peaks, initialize, broadcast = [], deepspeed.initialize, torch.distributed.broadcast

    def note_peak(*args, **kwargs):
        peaks.append(meter.peak())
        return initialize(*args, **kwargs)

    def whole_only(tensor, *args, **kwargs):
        assert tensor.is_contiguous(), "gloo would write beyond its memory"
        return broadcast(tensor, *args, **kwargs)

    with replaced(deepspeed, initialize=note_peak), replaced(torch.distributed, broadcast=whole_only):
        running = job.Job(model, settings.ds_config(options, model.config), options, only_own_part=True)
    peaks.append(meter.peak())
    with running:
        batch = architectures.synthetic_batch(model.config, model.task, running.batch_size, 16)
        assert 0 < running.step(batch)["loss"] < 10 and not running.engine.skipped_steps
    return [peak / (2 * model.parameter_count()) for peak in peaks]


@pytest.mark.parametrize(
    ("size", "tp", "pp", "tied"), [(2, 2, 1, False), (2, 1, 2, True), (4, 2, 1, True), (4, 2, 2, False)]
)
@pytest.mark.cpu_only(reason="it counts CPU tensors")
def test_each_rank_of_a_trial_builds_only_its_own_part(ranks, size, tp, pp, tied):
    host_memory.library()
    for before_the_engine, with_its_state in ranks(size).run(_built_bytes, tp, pp, tied):
        print(f"tensor {tp} × pipeline {pp}: {before_the_engine:.3f} of the weights, {with_its_state:.3f} with state")
        assert before_the_engine < 1.2 / (tp * pp) and with_its_state < 3 * 1.2 / (tp * pp)
