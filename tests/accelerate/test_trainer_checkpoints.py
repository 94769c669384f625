"""The Trainer's checkpoints in a job with DS_COLLAGE and without an engine."""

import json
import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.distributed.checkpoint import CheckpointException
from transformers import AutoModelForCausalLM, MixtralConfig, MixtralForCausalLM, TrainerCallback

import ds_collage
from ds_collage import CheckpointError, CollageAdamW
from ds_collage.checkpoint import beside_stock
from support import without_engine as jobs

FIXTURES = Path(__file__).parents[1] / "fixtures" / "trainer"
# Odd sizes, so that FSDP2 pads, and a weight with two names.
TIED = {"config": {"tie_word_embeddings": True, "hidden_size": 128, "intermediate_size": 1067}}


class Kill(TrainerCallback):
    def on_step_end(self, _args, state, *_, **__):
        if state.global_step == 3:
            os.kill(os.getpid(), signal.SIGKILL)


def _bytes_of_state(checkpoint):
    names = [name for name in beside_stock.stock_files(checkpoint) if name != "pytorch_model_fsdp.bin"]  # stock's copy
    return sum((checkpoint / name).stat().st_size for name in names)


@pytest.mark.parametrize(
    ("layout", "mode", "dtype", "on_disk"),
    [
        ("one", "exact", torch.bfloat16, 10),
        ("one", "exact", torch.float32, 10),
        ("one", "compact8", torch.float32, 7),
        ("ddp", "compact8", torch.bfloat16, 6),
        ("fsdp2", "exact", torch.bfloat16, 10),
        ("fsdp2", "plus", torch.bfloat16, 12),
        ("fsdp2", "compact8", torch.float32, 7),
        ("fsdp2-full", "compact8", torch.bfloat16, 7),
        ("fsdp2-offload", "compact8", torch.bfloat16, 7),
    ],
)
def test_a_resume_is_bit_for_bit_and_export_gives_weight_plus_delta(
    ranks, command, tmp_path, layout, mode, dtype, on_disk
):
    pool = jobs.pool(ranks, layout)
    unbroken = pool.run(jobs.run, tmp_path, layout, mode, dtype, **TIED)[0]
    for rank in pool.run(jobs.run, tmp_path / "resumed", layout, mode, dtype, tmp_path / "checkpoint-2", **TIED):
        jobs.assert_same(rank, unbroken)
        assert rank["log"] == unbroken["log"] and rank["warnings"] == []

    status, printed, _ = command("verify", last := tmp_path / "checkpoint-4")
    assert status == 0 and "is whole" in printed
    assert json.loads((last / "collage_save_0.json").read_text())["collage_version"] == ds_collage.__version__
    assert _bytes_of_state(last) / len(jobs.flat(unbroken["weights"])) == pytest.approx(on_disk, rel=0.1)
    assert command("export", last, tmp_path / "out")[0] == 0
    for folder in [tmp_path / "out", *[last] * (layout == "fsdp2-full" or (layout, dtype) == ("one", torch.float32))]:
        loaded = AutoModelForCausalLM.from_pretrained(folder, dtype="auto")
        torch.testing.assert_close(dict(loaded.named_parameters()), unbroken["weights"], rtol=0, atol=0)


@pytest.mark.slow
def test_a_killed_job_resumes_as_the_unbroken_one_in_each_layout(ranks, tmp_path):
    for layout in ("one", "ddp", "fsdp2"):
        arguments = layout, "compact8", torch.bfloat16
        unbroken = jobs.pool(ranks, layout).run(jobs.run, tmp_path / "unbroken", *arguments)[0]
        assert not jobs.pool(ranks, layout).survives(_killed, tmp_path / layout, *arguments)
        jobs.assert_same(jobs.pool(ranks, layout).run(jobs.run, tmp_path / layout, *arguments, True)[0], unbroken)


def _killed(*arguments):
    jobs.run(*arguments, made={"callbacks": [Kill]})


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["one", "fsdp2", "fsdp2-full"])
def test_a_run_switches_to_and_from_adamw(ranks, command, tmp_path, layout):
    """A step at learning rate 1e-5 is smaller than bf16's rounding, so a switch that lost δ would be far off."""
    pool, ours = jobs.pool(ranks, layout), torch.float32 if layout == "one" else torch.bfloat16
    dtypes = {None: ours, "exact": ours, "compact8": ours}
    unbroken = {mode: pool.run(jobs.run, tmp_path / str(mode), layout, mode, dtypes[mode])[0] for mode in dtypes}
    assert command("reshard", tmp_path / "compact8" / "checkpoint-2", tmp_path / "resharded" / "checkpoint-2")[0] == 0
    start = {name: weight.to(ours) for name, weight in jobs.start().items()}
    for before, after in ((None, "compact8"), ("exact", None), ("resharded", None), ("resharded", "exact")):
        halfway, dtype = tmp_path / str(before) / "checkpoint-2", torch.bfloat16 if after else ours
        switched = pool.run(jobs.run, tmp_path / "switched", layout, after, dtype, halfway)[0]
        assert switched["optimizer"] == unbroken[after]["optimizer"]
        assert jobs.movement_error(switched["weights"], unbroken[None]["weights"], start) < 0.1, (before, after)
        assert {int(value) for key, value in switched["state"].items() if key.endswith("/step")} == {4}
    (error, *_) = pool.run(_error_of_adamw, tmp_path / "compact8" / "checkpoint-2", layout)
    assert ("Missing key in checkpoint" if layout == "fsdp2" else "ds-collage reshard CHECKPOINT OUT") in error


def _error_of_adamw(checkpoint, layout):
    with pytest.raises((ValueError, CheckpointException)) as error:
        jobs.resumed(tempfile.mkdtemp(), layout, None, checkpoint)
    return str(error.value)


def test_a_checkpoint_loads_in_another_mode_and_dtype_and_on_another_number_of_ranks(ranks, tmp_path):
    saved = jobs.pool(ranks, "fsdp2").run(jobs.run, tmp_path, "fsdp2", "compact8", torch.bfloat16, max_steps=2)[0]
    loaded = ranks(1, second_device=True).run(jobs.resumed, tmp_path, "fsdp2", "exact", tmp_path / "checkpoint-2")[0]
    torch.testing.assert_close(loaded["weights"], saved["weights"], rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["one", "fsdp2", "fsdp2-full"])
def test_a_checkpoint_of_the_scripts_own_optimizer_resumes_with_the_variable(ranks, tmp_path, layout):
    """It holds δ and codes where AdamW has moments. Without mixed precision FSDP2 has left the model in bf16."""
    pool, run = jobs.pool(ranks, layout), {"dtype": torch.bfloat16, "bf16": False, "max_grad_norm": 0}
    made = {"optimizer_cls_and_kwargs": (CollageAdamW, {"lr": 1e-5, "mode": "compact8"})}
    unbroken = pool.run(jobs.run, tmp_path, layout, None, made=made, **run)[0]
    resumed = pool.run(jobs.run, tmp_path / "on", layout, "compact8", resume=tmp_path / "checkpoint-2", **run)[0]
    jobs.assert_same(resumed, unbroken)


@pytest.mark.parametrize(("layout", "dtype"), [("one", torch.float32), ("fsdp2", torch.bfloat16)])
def test_the_best_model_is_loaded_with_its_low_bits(ranks, command, tmp_path, layout, dtype):
    best = {"load_best_model_at_end": True, "eval_strategy": "steps", "eval_steps": 2, "greater_is_better": True}
    weights = jobs.pool(ranks, layout).run(jobs.run, tmp_path, layout, "exact", dtype, **best)[0]["weights"]
    assert command("export", tmp_path / "checkpoint-2", tmp_path / "out")[0] == 0  # the highest loss is the first
    torch.testing.assert_close(weights, load_file(tmp_path / "out" / "model.safetensors"), rtol=0, atol=0)


def _error_of_a_resume(checkpoint, **changes):
    with pytest.raises(CheckpointError) as error:
        jobs.resumed(tempfile.mkdtemp(), "one", "compact8", checkpoint, **changes)
    return str(error.value)


def _flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_a_stale_unfinished_or_damaged_checkpoint_is_an_error(ranks, command, tmp_path):
    pool = jobs.pool(ranks, "one")
    pool.run(jobs.run, tmp_path / "run", "one", "compact8", max_steps=2)
    faults = {
        "has saved over it": lambda folder: pool.run(jobs.run, folder.parent, "one", None, max_steps=2),
        "did not finish": lambda folder: (folder / "collage_save_0.json").write_text(""),
        "collage_save_0.json is damaged": lambda folder: _flip_a_bit(folder / "collage_save_0.json"),
        "or is damaged": lambda folder: _flip_a_bit(folder / "optimizer.pt"),
        "optimizer.pt is missing": lambda folder: (folder / "optimizer.pt").unlink(),
    }
    for number, (message, cause) in enumerate(faults.items()):
        cause(folder := shutil.copytree(tmp_path / "run", tmp_path / str(number)) / "checkpoint-2")
        assert message in pool.run(_error_of_a_resume, folder)[0]
        status, _, error = command("verify", folder)
        assert status and message in error
    sound = tmp_path / "run" / "checkpoint-2"
    _flip_a_bit(sound / "model.safetensors")
    assert "model.safetensors has changed" in command("verify", sound)[2]
    (warning,) = pool.run(jobs.resumed, tmp_path / "on", "one", "compact8", sound)[0]["warnings"]
    assert "model.safetensors has changed since it was saved, and counts as it is now" in warning


@pytest.mark.parametrize("saved_by", ["now", "1.0.0"])
def test_the_models_own_file_counts_after_a_second_run_has_saved_only_that(ranks, command, tmp_path, saved_by):
    pool, run = jobs.pool(ranks, "one"), {"config": jobs.TINY, "max_steps": 2}
    if saved_by == "now":
        pool.run(jobs.run, tmp_path, "one", "exact", torch.bfloat16, **run)
    else:
        shutil.copytree(FIXTURES.parent / "without-engine" / saved_by / "bf16-exact", tmp_path, dirs_exist_ok=True)
    pool.run(jobs.run, tmp_path, "one", "exact", torch.bfloat16, save_only_model=True, learning_rate=0.1, **run)
    second = {name: weight.float() for name, weight in load_file(tmp_path / "checkpoint-2/model.safetensors").items()}
    model = jobs.llama(torch.bfloat16, **jobs.TINY)
    resumed = pool.run(jobs.resumed, tmp_path / "on", "one", "exact", tmp_path / "checkpoint-2", model)[0]
    assert "no longer has the weights" in resumed["warnings"][-1]
    assert command("export", tmp_path / "checkpoint-2", tmp_path / "out")[0] == 0
    for found in (resumed["weights"], load_file(tmp_path / "out" / "model.safetensors")):
        torch.testing.assert_close(found, second, rtol=0, atol=0)


def _experts(folder):
    config = MixtralConfig(
        vocab_size=41, num_hidden_layers=1, num_attention_heads=2, num_key_value_heads=2, **jobs.TINY
    )
    config.num_local_experts, config._experts_implementation = 2, "eager"
    job = jobs.trainer(folder, "one", "exact", MixtralForCausalLM(config).bfloat16(), max_steps=2)
    job.train()
    return jobs.snapshot(job.model, job.optimizer)["weights"]


def test_export_finds_the_delta_of_weights_that_transformers_saves_under_other_names(ranks, command, tmp_path):
    (weights,) = ranks(1).run(_experts, tmp_path)
    assert weights.keys() != load_file(tmp_path / "checkpoint-2" / "model.safetensors").keys()
    assert command("export", tmp_path / "checkpoint-2", tmp_path / "out")[0] == 0
    exported = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    torch.testing.assert_close(dict(exported.named_parameters()), weights, rtol=0, atol=0)


def test_the_released_checkpoint_opens_whole(ranks, command, tmp_path):
    """Two FSDP2 ranks saved it. It must never be made again."""
    model, checkpoint = jobs.llama(torch.bfloat16, **jobs.TINY), FIXTURES / "checkpoint-2"
    loaded = jobs.pool(ranks, "fsdp2").run(jobs.resumed, tmp_path, "fsdp2-full", "compact8", checkpoint, model)
    jobs.assert_same(loaded[0], torch.load(FIXTURES / "expected.pt"))
    assert command("verify", checkpoint)[0] == 0
