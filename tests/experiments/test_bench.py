"""`ds-collage bench`. Speed is never asserted."""

import json
import re
import sys

import pytest
import torch

from ds_collage.experiments.bench import checkpoints, kernel, optimizers, peers, sizes, step, through_accelerate
from ds_collage.experiments.bench.results import Table
from ds_collage.training.memory_use import extra_peak_bytes
from support import processes, without_engine

QUICK = ["--parameters", 100_000, "--model", "gpt-tiny", "--rounds", 2]
H100_FREE_BYTES = 84_400_000_000


@pytest.mark.slow
def test_bench_prints_only_json_on_stdout_and_tables_on_stderr(device, tmp_path):
    flags = "--parameters 100000 --model gpt-tiny --ranks 1 --rounds 2 --no-peers --json"
    tables = processes.run("sh", "-c", f'"$0" -m ds_collage bench {flags} > out.json', sys.executable, cwd=tmp_path)
    results = json.loads((tmp_path / "out.json").read_text())
    assert results["machine"]["kernel"] != "torch" and results["machine"]["device"] == device.type
    assert len(results["milliseconds"]) == (9 if device.type == "cpu" else 8)  # only a CPU has the part `cache`
    (speeds,) = results["tokens_per_second"].values()
    assert list(speeds) == ["exact", "compact8", "compact7"]
    assert all(re.search(rf"{name} .* {speed:,.1f}", tables) for name, speed in speeds.items())
    assert all(title in tables for title in results["milliseconds"])
    for ratio in results["ratios"]:
        assert re.search(rf"{re.escape(ratio['measure'])} +{ratio['value']:.3f}\b", tables)
    title, times = next(iter(results["milliseconds"].items()))
    ratios = {ratio["measure"]: ratio["value"] for ratio in results["ratios"] if ratio["table"] == title}
    least, most = times["exact"]["least"] / times["plus"]["most"], times["exact"]["most"] / times["plus"]["least"]
    assert least <= ratios["plus: speed against exact"] <= most


def test_the_bandwidth_counts_each_modes_bytes_and_the_copys(device, monkeypatch):
    monkeypatch.setattr(kernel, "interleaved", lambda contenders, _: {name: [2.0] for name in contenders})
    table = kernel.one_large_tensor(1000, device, 1)
    moved = {"exact": 22, "light": 18, "compact8": 14, "compact7": 12, "gradient norm": 2, "copy": 4}
    assert {name: table.bytes_moved[name] / 1000 for name in moved} == moved
    assert table.ratios["compact7: share of the copy's bandwidth"] == 3


def test_the_sizes_for_an_h100_are_billions_and_shrink_for_a_small_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(sizes, "free_bytes", lambda: H100_FREE_BYTES)
    assert sizes.default_parameters(kernel.BYTES_PER_PARAMETER) == 10**9
    model, words = sizes.model_that_fits(sizes.default_model(), optimizers._BYTES_PER_PARAMETER)
    assert 2e9 < model.parameter_count() < H100_FREE_BYTES / 35 and "24 of its 32 layers" in words
    monkeypatch.setattr(sizes, "free_bytes", lambda: 16 * 10**9)
    assert sizes.default_parameters(kernel.BYTES_PER_PARAMETER) == 200_000_000
    with pytest.raises(ValueError, match="one layer already has 1,268,789,248"):
        sizes.model_that_fits("llama-3.1-8b", 35)


def test_a_size_beyond_the_memory_is_refused_at_once(command):
    status, _, error = command("bench", "--parameters", 10**12)
    assert status == 1 and "Lower --parameters" in error


def test_a_part_that_fails_and_a_peer_that_cannot_run_lose_no_other(command, monkeypatch):
    def fail(*_):
        raise RuntimeError("out of order")

    on = peers.on
    monkeypatch.setattr(peers, "on", lambda device: on(device) | {"optimi": peers.Peer("broken", lambda _: fail)})
    monkeypatch.setattr(kernel, "one_large_tensor", fail)
    flags = ["--only", "kernel", "optimizer", "--peers", "optimi", "torch-bf16", *QUICK]
    status, out, error = command("bench", *flags, "--json")
    results = json.loads(out)
    ((title, times),) = results["milliseconds"].items()
    assert (status, results["failures"]) == (1, {"kernel": "out of order"}) and "kernel failed: out of order" in error
    assert list(times) == ["exact", "compact8", "compact7", "torch fused AdamW on bf16"]
    assert results["left_out"] == {title: {"broken": "out of order"}}


@pytest.mark.parametrize("peer", ["torch-masters", "torch-bf16", "bitsandbytes", "optimi"])
def test_a_peers_step_is_a_whole_step_of_adamw(device, peer):
    """From zero, AdamW's first step takes each weight to the learning rate, against the sign of its gradient."""
    params = [kernel.parameter(shape, device) for shape in (4096, (64, 128))]
    for param in params:
        param.data.zero_()
        param.grad.sign_()
    expected = [-peers.ADAMW["lr"] * param.grad for param in params]
    peers.on(device)[peer].make(params)()
    torch.testing.assert_close([param.data for param in params], expected, rtol=0.02, atol=0)


def test_a_peer_that_overwrites_the_gradients_spoils_no_later_step():
    params, seen = [kernel.parameter(100, torch.device("cpu"))], []
    peer = peers.Peer("wasteful", lambda _: params[0].grad.zero_)
    ours = dict.fromkeys(optimizers._MODES, lambda: seen.append(params[0].grad.any()))
    optimizers._add_peer(Table("", {}), ours, peer, params, 1)
    assert len(seen) == 9 and all(seen)


def test_tables_arrive_while_their_job_still_runs_and_outlive_its_failure(monkeypatch, tmp_path):
    script = f"""
import json, os, sys, time
print(json.dumps({{"title": "first", "timings": {{}}}}), file=open(json.loads(sys.argv[1])[-1], "a"), flush=True)
while not os.path.exists({str(tmp_path / "seen")!r}):
    time.sleep(0.01)
sys.exit(3)
"""
    monkeypatch.setattr(step.launching, "launcher_command", lambda _, words: [sys.executable, "-c", script, words[1]])
    monkeypatch.setattr(sys, "stderr", sys.__stderr__)
    tables = step.measure(["step"], "gpt-tiny", 1, 1, False)
    assert next(tables).title == "first"
    (tmp_path / "seen").touch()
    with pytest.raises(ValueError, match="failed"):
        next(tables)


def test_bench_refuses_to_time_the_torch_path(command, monkeypatch):
    monkeypatch.setenv("DS_COLLAGE_KERNEL", "torch")
    status, _, error = command("bench", "--only", "kernel")
    assert (status, "compiled kernel" in error) == (1, True)


def test_the_peak_meter_sees_a_temporary(device):
    assert 0.9e8 < extra_peak_bytes(lambda: torch.ones(25_000_000, device=device).sum()) < 1.2e8


def _measure_in_small():
    """Runs every part that needs an engine on few tensors, and returns the tables."""
    with pytest.MonkeyPatch.context() as patch, torch.compiler.set_stance("force_eager"):
        patch.setattr(step, "MANY_TENSORS", 200)
        patch.setattr(checkpoints, "TENSOR_COUNTS", [100])
        patch.setattr(sizes, "tokens_per_rank", lambda: 16)
        return list(step._on_this_rank(list(step.PARTS), "gpt-tiny", 1, True))


@pytest.mark.slow
@pytest.mark.cpu_only(reason="on a GPU it would compile FusedAdam inside the rank's time-out")
def test_the_parts_with_an_engine_time_both_sides_at_both_stages_on_a_device(ranks):
    (tables,) = ranks(1, second_device=True).run(_measure_in_small, timeout=processes.TIMEOUT)
    titles = [table.title for table in tables if any("against stock" in name for name in table.ratios)]
    assert all(min(times) > 0 for table in tables for times in table.timings.values())
    assert any(title.startswith("Training") for title in titles)
    for subject in "A save of", "A load of", "with Muon", "engine.step() of gpt-tiny", "engine.step() of 200 tensors":
        for stage in "stage 2", "stage 3":
            assert any(subject in title and stage in title for title in titles), (subject, stage)


def _through_accelerate():
    without_engine.begin("one", None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(through_accelerate, "MODELS", [(torch.bfloat16, 3, 1 << 16)])
        return list(through_accelerate.measure(rounds=1))


@pytest.mark.cpu_only(reason="one rank on the host stands for a job of one process")
def test_a_job_without_an_engine_is_timed_beside_the_same_job_without_the_variable(ranks):
    step, save, load, _ = ranks(1).run(_through_accelerate)[0]
    assert all([*table.timings] == ["stock AdamW", "exact", "compact8"] for table in (step, save, load))
    (time,), (stock,) = save.timings["exact"], save.timings["stock AdamW"]
    assert save.ratios["exact: time for a byte against stock AdamW"] == pytest.approx(time / stock * 6 / 10, rel=0.05)
