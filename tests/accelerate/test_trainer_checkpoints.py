"""The Trainer's checkpoints in a job with DS_COLLAGE and without an engine."""

import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, TrainerCallback

import ds_collage
from ds_collage import CheckpointError, CollageAdamW
from support import without_engine as jobs

FIXTURES = Path(__file__).parents[1] / "fixtures" / "trainer"
# Odd sizes, so that FSDP2 pads, and a weight with two names.
TIED = {"config": {"tie_word_embeddings": True, "intermediate_size": 67}}


class Kill(TrainerCallback):
    def on_step_end(self, _args, state, *_, **__):
        if state.global_step == 3:
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("layout", jobs.RANKS)
def test_a_resume_is_bit_for_bit_and_export_gives_weight_plus_delta(ranks, command, tmp_path, layout):
    pool, mode = jobs.pool(ranks, layout), "exact" if layout == "fsdp2" else "compact8"
    unbroken = pool.run(jobs.run, tmp_path, layout, mode, **TIED)[0]
    resumed = pool.run(jobs.run, tmp_path / "resumed", layout, mode, resume=tmp_path / "checkpoint-2", **TIED)
    for rank in resumed:
        jobs.assert_same(rank, unbroken)
        assert rank["log"] == unbroken["log"] and rank["warnings"] == []

    status, printed, _ = command("verify", last := tmp_path / "checkpoint-4")
    assert status == 0 and "So are the" in printed
    shard = next((last / "collage_state").glob("*optim_states.pt"))
    assert torch.load(shard, "cpu")["optimizer_state_dict"]["collage_version"] == ds_collage.__version__
    assert command("export", last, tmp_path / "out")[0] == 0
    exported = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    torch.testing.assert_close(dict(exported.named_parameters()), unbroken["weights"], rtol=0, atol=0)
    if layout not in ("fsdp2", "fsdp2-offload"):  # the Trainer's own file, which a sharded state dict leaves out
        saved = load_file(last / "model.safetensors")
        assert all(torch.equal(saved[name], weight) for name, weight in unbroken["weights"].items())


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
def test_a_run_switches_to_and_from_adamw(ranks, tmp_path, layout):
    """A step at learning rate 1e-5 is smaller than bf16's rounding, so a switch that lost δ would be far off."""
    pool = jobs.pool(ranks, layout)
    unbroken = {mode: pool.run(jobs.run, tmp_path / str(mode), layout, mode)[0] for mode in (None, "compact9")}
    for before, after in ((None, "compact9"), ("compact9", None)):
        halfway = tmp_path / str(before) / "checkpoint-2"
        switched = pool.run(jobs.run, tmp_path / "switched", layout, after, resume=halfway)[0]
        assert switched["optimizer"] == unbroken[after]["optimizer"]
        assert any("as a stock job's checkpoint" in message for message in switched["warnings"]) == bool(after)
        assert jobs.movement_error(switched["weights"], unbroken[None]["weights"], jobs.start()) < 0.1
        assert {int(value) for key, value in switched["state"].items() if key.endswith("/step")} == {4}


def test_a_checkpoint_loads_in_another_mode_and_on_another_number_of_ranks(ranks, tmp_path):
    saved = jobs.pool(ranks, "fsdp2").run(jobs.run, tmp_path, "fsdp2", "compact8", max_steps=2)[0]
    loaded = jobs.pool(ranks, "one").run(_loaded, tmp_path / "checkpoint-2", "fsdp2", "exact")[0]
    torch.testing.assert_close(loaded["weights"], saved["weights"], rtol=0, atol=0)


def _loaded(checkpoint, layout, mode, **changes):
    job = jobs.trainer(tempfile.mkdtemp(), layout, mode, **changes)
    job.create_optimizer_and_scheduler(4)
    job.model, job.optimizer = job.accelerator.prepare(job.model, job.optimizer)
    job._load_optimizer_and_scheduler(str(checkpoint))
    return jobs.snapshot(job.model, job.optimizer)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["one", "fsdp2", "fsdp2-full"])
def test_a_checkpoint_of_the_scripts_own_optimizer_resumes_with_the_variable(ranks, tmp_path, layout):
    """It holds δ and codes where AdamW has moments. Without mixed precision FSDP2 has left the model in bf16."""
    pool, run = jobs.pool(ranks, layout), {"dtype": torch.bfloat16, "bf16": False, "max_grad_norm": 0}
    made = {"optimizer_cls_and_kwargs": (CollageAdamW, {"lr": 1e-5, "mode": "compact8"})}
    unbroken = pool.run(jobs.run, tmp_path, layout, None, made=made, **run)[0]
    resumed = pool.run(jobs.run, tmp_path / "on", layout, "compact8", resume=tmp_path / "checkpoint-2", **run)[0]
    jobs.assert_same(resumed, unbroken)


@pytest.mark.parametrize("layout", ["one", "fsdp2"])
def test_the_best_model_is_loaded_with_its_low_bits(ranks, command, tmp_path, layout):
    best = {"load_best_model_at_end": True, "eval_strategy": "steps", "eval_steps": 2, "greater_is_better": True}
    weights = jobs.pool(ranks, layout).run(jobs.run, tmp_path, layout, "exact", **best)[0]["weights"]
    assert command("export", tmp_path / "checkpoint-2", tmp_path / "out")[0] == 0  # the highest loss is the first
    torch.testing.assert_close(weights, load_file(tmp_path / "out" / "model.safetensors"), rtol=0, atol=0)


def _error_of_a_resume(checkpoint, **changes):
    with pytest.raises(CheckpointError) as error:
        _loaded(checkpoint, "one", "compact8", **changes)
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
        "did not finish": lambda folder: (folder / "collage_state" / "collage_files.json").unlink(),
        "is damaged": lambda folder: _flip_a_bit(next(folder.glob("collage_state/*optim_states.pt"))),
    }
    for number, (message, cause) in enumerate(faults.items()):
        cause(folder := shutil.copytree(tmp_path / "run", tmp_path / str(number)) / "checkpoint-2")
        assert message in pool.run(_error_of_a_resume, folder)[0]
        status, _, error = command("verify", folder)
        assert status and message in error
    sound = tmp_path / "run" / "checkpoint-2"
    assert "another model" in pool.run(_error_of_a_resume, sound, model=jobs.llama(intermediate_size=8))[0]
    _flip_a_bit(sound / "model.safetensors")
    assert "model.safetensors has changed" in command("verify", sound)[2]


def test_the_released_checkpoint_opens_whole(ranks, command, tmp_path):
    """Two FSDP2 ranks saved it. It must never be made again."""
    model = jobs.llama(**jobs.TINY)
    loaded = jobs.pool(ranks, "fsdp2").run(_loaded, FIXTURES / "checkpoint-2", "fsdp2-full", "compact8", model=model)
    jobs.assert_same(loaded[0], torch.load(FIXTURES / "expected.pt"))
    assert command("verify", FIXTURES / "checkpoint-2")[0] == 0
