"""`ds-collage bench`. Speed is never asserted."""

import json
import re
import sys

import deepspeed
import pytest
import torch

from ds_collage.experiments.bench import checkpoints, step
from ds_collage.training.memory_use import extra_peak_bytes
from support import processes


@pytest.mark.slow
def test_bench_prints_only_json_on_stdout_and_tables_on_stderr(tmp_path):
    flags = "--parameters 100000 --model gpt-tiny --ranks 1 --rounds 2 --no-peers --json"
    tables = processes.run("sh", "-c", f'"$0" -m ds_collage bench {flags} > out.json', sys.executable, cwd=tmp_path)
    results = json.loads((tmp_path / "out.json").read_text())
    assert results["machine"]["kernel"] != "torch"
    assert len(results["milliseconds"]) == 7
    (speeds,) = results["tokens_per_second"].values()
    assert list(speeds) == ["exact", "compact7"]
    assert all(re.search(rf"{name} +{speed:,.1f}", tables) for name, speed in speeds.items())
    assert all(title in tables for title in results["milliseconds"])
    for ratio in results["ratios"]:
        assert re.search(rf"{re.escape(ratio['measure'])} +{ratio['value']:.3f}\b", tables)
    kernel = next(iter(results["milliseconds"].values()))
    (ratio,) = (ratio["value"] for ratio in results["ratios"] if ratio["measure"] == "exact: speed against plus")
    assert (
        kernel["plus"]["least"] / kernel["exact"]["most"] <= ratio <= kernel["plus"]["most"] / kernel["exact"]["least"]
    )


def test_bench_refuses_to_time_the_torch_path(command, monkeypatch):
    monkeypatch.setenv("DS_COLLAGE_KERNEL", "torch")
    status, _, error = command("bench", "--only", "kernel")
    assert (status, "compiled kernel" in error) == (1, True)


def test_the_peak_meter_sees_a_temporary():
    device = "cuda" if torch.cuda.is_available() else "cpu"
    assert 0.9e8 < extra_peak_bytes(lambda: torch.ones(25_000_000, device=device).sum()) < 1.2e8


def _measure_in_small():
    """Runs the optional parts on few tensors, and returns the JSON that bench's job would write."""

    def with_torch_adam(config, initialize=deepspeed.initialize, **arguments):  # FusedAdam takes a minute to compile
        if config["optimizer"]["type"] in ("AdamW", "Muon"):
            config["optimizer"]["params"]["torch_adam"] = True
        return initialize(config=config, **arguments)

    with pytest.MonkeyPatch.context() as patch, torch.compiler.set_stance("force_eager"):
        patch.setattr(deepspeed, "initialize", with_torch_adam)
        patch.setattr(step, "MANY_TENSORS", 200)
        patch.setattr(checkpoints, "TENSOR_COUNTS", [100])
        return json.dumps(step._measure_on_this_rank(["checkpoint", "muon", "tensors"], "gpt-tiny", 1, True))


@pytest.mark.slow
def test_the_optional_parts_time_both_sides_at_both_stages(ranks, command, monkeypatch):
    (result,) = ranks(1).run(_measure_in_small)
    monkeypatch.setattr(step, "measure", lambda *_: json.loads(result))
    status, out, _ = command("bench", "--only", "checkpoint", "muon", "tensors", "--ranks", 1, "--json")
    measures = [ratio["measure"] for ratio in json.loads(out)["ratios"] if ratio["value"] > 0]
    assert status == 0
    for subject in "A save of", "A load of", "with Muon", "engine.step() of":
        for stage in "stage 2", "stage 3":
            assert any(subject in measure and stage in measure for measure in measures), (subject, stage)
