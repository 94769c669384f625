"""What each release saved in a job with DS_COLLAGE and without an engine. The fixtures never change.

To add the installed release, run this file as a script with its version as the argument, and tests/ on the path.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from accelerate import Accelerator
from safetensors.torch import load_file
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from ds_collage import CollageAdamW
from support import without_engine as jobs
from support.ranks import Ranks

FIXTURES = Path(__file__).parents[1] / "fixtures" / "without-engine"
# The layout, the mode, and the dtype that the script gave the model. 1.0.0 cast an fp32 one to bf16.
TRAINER_JOBS = {
    "fp32-compact8": ("one", "compact8", torch.float32),
    "bf16-exact": ("one", "exact", torch.bfloat16),
    "sharded-fp32-exact": ("fsdp2", "exact", torch.float32),
    "sharded-bf16-compact7": ("fsdp2", "compact7", torch.bfloat16),
}


def _script(mode):
    """An fp32 model with batch norm, whose moments stay in fp32, and two optimizers."""
    jobs.begin("one", mode)
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(5, 4), torch.nn.BatchNorm1d(4), torch.nn.Linear(4, 3))
    optimizers = [torch.optim.AdamW(part.parameters(), lr=1e-4) for part in (model[:2], model[2])]
    if mode:
        accelerator = Accelerator(mixed_precision="bf16", cpu=True)
        return accelerator, *accelerator.prepare(model, *optimizers)
    return None, model, CollageAdamW(model.parameters(), lr=1e-4, mode="compact8")


def _snapshots(model, optimizers):
    """Each optimizer's own weights and state."""
    found = [jobs.snapshot(model, optimizer) for optimizer in optimizers]
    for each in found:
        each["weights"] = {name: weight for name, weight in each["weights"].items() if f"{name}/step" in each["state"]}
    return found


def _save_scripts(folder):
    for mode in ("compact8", None):
        accelerator, model, *optimizers = _script(mode)
        for step in range(3):
            model(torch.arange(30.0).add(step).sin().view(6, 5)).square().mean().backward()
            for optimizer in optimizers:
                optimizer.step(), optimizer.zero_grad()
        if mode:
            accelerator.save_state(folder / "save_state")
            torch.save([each.state_dict() for each in (model, *optimizers)], folder / "by-hand.pt")
        else:
            dcp.save(dict(enumerate(get_state_dict(model, optimizers))), checkpoint_id=folder / "distributed")
        torch.save(_snapshots(model, optimizers), folder / f"{mode or 'class'}.pt")


def _load_script(folder, form):
    accelerator, model, *optimizers = _script(None if form == "distributed" else "compact8")
    if form == "save_state":
        accelerator.load_state(folder / form)
    elif form == "by-hand.pt":
        for each, saved in zip((model, *optimizers), torch.load(folder / form), strict=True):
            each.load_state_dict(saved)
    else:
        dcp.load(state := dict(enumerate(get_state_dict(model, optimizers))), checkpoint_id=folder / form)
        set_state_dict(model, optimizers, model_state_dict=state[0], optim_state_dict=state[1])
    return _snapshots(model, optimizers)


def _assert_resumed(found, saved, rtol=0):
    """An fp32 model has no δ: its weights have those bits."""
    torch.testing.assert_close(found["weights"], saved["weights"], rtol=rtol, atol=0)
    states = (
        {k: v for k, v in jobs.values(each["state"]).items() if "param_delta" not in k} for each in (found, saved)
    )
    torch.testing.assert_close(*states, rtol=0, atol=0)


def test_a_model_that_was_pickled_whole_opens():
    model = torch.load(FIXTURES / "1.0.0" / "whole-model.pt", weights_only=False)
    model.load_state_dict(saved := torch.load(FIXTURES / "1.0.0" / "by-hand.pt")[0])
    torch.testing.assert_close(model.state_dict(), saved)


@pytest.mark.cpu_only(reason="its scripts ask for the CPU")
@pytest.mark.parametrize("form", ["save_state", "by-hand.pt", "distributed"])
@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("*")), ids=lambda path: path.name)
def test_a_scripts_checkpoint_resumes_with_every_bit(ranks, folder, form):
    expected = torch.load(folder / ("class.pt" if form == "distributed" else "compact8.pt"))
    for found, saved in zip(ranks(1).run(_load_script, folder, form)[0], expected, strict=True):
        _assert_resumed(found, saved)


def _cast_model_loaded_optimizer_first():
    _, model, *optimizers = _script("compact8")
    for each, saved in [*zip((model, *optimizers), torch.load(FIXTURES / "1.0.0" / "by-hand.pt"), strict=True)][::-1]:
        each.load_state_dict(saved)
    for optimizer in optimizers:
        optimizer.step()  # without gradients
    return _snapshots(model, optimizers)


@pytest.mark.cpu_only(reason="its scripts ask for the CPU")
def test_an_fp32_model_gets_the_delta_of_a_cast_one_even_if_the_optimizer_is_loaded_first(ranks):
    expected = torch.load(FIXTURES / "1.0.0" / "compact8.pt")
    for found, saved in zip(ranks(1).run(_cast_model_loaded_optimizer_first)[0], expected, strict=True):
        _assert_resumed(found, saved)


def _cast_model_from_its_distributed_checkpoint(dtype):
    _, model, optimizer = jobs.prepared(mode="compact8", dtype=dtype, seed=1)
    state = dict(enumerate(get_state_dict(model, optimizer.optimizer)))
    try:
        dcp.load(state, checkpoint_id=FIXTURES / "1.0.0" / "cast-distributed")
    except dcp.CheckpointException as error:
        return str(error)
    set_state_dict(model, optimizer.optimizer, model_state_dict=state[0], optim_state_dict=state[1])
    return jobs.snapshot(model, optimizer)


def test_a_scripts_distributed_checkpoint_of_a_cast_model_resumes_in_bf16_and_says_so(ranks):
    in_fp32, in_bf16 = (
        ranks(1).run(_cast_model_from_its_distributed_checkpoint, dtype)[0] for dtype in (torch.float32, torch.bfloat16)
    )
    assert "Load the model in bf16" in in_fp32
    jobs.assert_same(in_bf16, torch.load(FIXTURES / "1.0.0" / "cast-distributed.pt"))


def _pool(ranks, layout):
    return ranks(1) if layout == "one" else jobs.pool(ranks, layout)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", TRAINER_JOBS)
@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("*")), ids=lambda path: path.name)
def test_a_trainer_resumes_with_every_bit_whatever_the_models_dtype_is_now(ranks, tmp_path, folder, name, dtype):
    layout, mode, _ = TRAINER_JOBS[name]
    checkpoint, expected = folder / name / "checkpoint-2", torch.load(folder / name / "expected.pt")
    found = _pool(ranks, layout).run(jobs.resumed, tmp_path, layout, mode, checkpoint, jobs.llama(dtype, **jobs.TINY))[
        0
    ]
    was_fp32 = not any("param_delta" in key for key in expected["state"])
    _assert_resumed(found, expected, 2**-16 * (was_fp32 and mode != "exact" and dtype != torch.float32))  # an 8-bit δ


@pytest.mark.parametrize("name", TRAINER_JOBS)
@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("*")), ids=lambda path: path.name)
def test_it_verifies_and_exports(command, tmp_path, folder, name):
    assert command("verify", folder / name / "checkpoint-2")[0] == 0
    assert command("export", folder / name / "checkpoint-2", tmp_path / "out")[0] == 0
    expected = torch.load(folder / name / "expected.pt")["weights"]
    torch.testing.assert_close(load_file(tmp_path / "out" / "model.safetensors"), expected, rtol=0, atol=0)


if __name__ == "__main__":
    from test_released_checkpoints import _save_scripts  # which a rank cannot import from __main__

    os.chdir(tempfile.mkdtemp())  # a distributed checkpoint records its own path
    (made := Path(sys.argv[1])).mkdir()
    Ranks(1).run(_save_scripts, made)
    for job, (layout, mode, dtype) in TRAINER_JOBS.items():
        pool = Ranks(jobs.RANKS[layout], second_device=layout != "one")
        saved = pool.run(jobs.run, made / job, layout, mode, dtype, config=jobs.TINY, max_steps=2)[0]
        torch.save({key: saved[key] for key in ("weights", "state")}, made / job / "expected.pt")
    for unneeded in [*made.rglob("training_args.bin"), *made.rglob("rng_state*"), *made.rglob("random_states*")]:
        unneeded.unlink()
    shutil.copytree(made, FIXTURES / made.name)
