"""The 8-bit and 4-bit AdamW of bitsandbytes and torchao, in a job that asks for ds-collage."""

import contextlib
import importlib.util
import io
import pkgutil

import deepspeed
import pytest
import torch
from accelerate import Accelerator

from ds_collage import CheckpointError, CollageAdamW
from support import without_engine as jobs

CONFIG = {"train_batch_size": 1, "bf16": {"enabled": True}, "zero_optimization": {"stage": 2}}
# Installed beside transformers it would slow every import, so only the environment of the newest torch has it.
TORCHAO = pytest.mark.skipif(not importlib.util.find_spec("torchao"), reason="run: bash launch/check_cuda_build.sh")
# Each with the bytes of both moments, and how far their codes may be from the values.
KINDS = [
    pytest.param("bitsandbytes.optim:AdamW8bit", 2.03, 0.05),
    pytest.param("bitsandbytes.optim:AdamW32bit", 8, 0.01),
    pytest.param("torchao.optim:AdamW8bit", 2.03, 0.05, marks=TORCHAO),
    pytest.param("torchao.optim:AdamW4bit", 1.06, 0.35, marks=TORCHAO),
]


def _made(kind, dtype=torch.bfloat16, **options):
    torch.manual_seed(0)
    model = torch.nn.Linear(128, 64, bias=False).to(dtype)
    return model, pkgutil.resolve_name(kind)(model.parameters(), lr=1e-4, weight_decay=0.25, **options)


def _converted(kind, with_engine):
    jobs.begin("ddp", "compact8")
    model, optimizer = _made(kind)
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        if with_engine:
            deepspeed.initialize(model=model, optimizer=optimizer, config=dict(CONFIG))
        else:
            Accelerator(cpu=jobs.is_on_cpu()).prepare(model, optimizer)
    assert type(optimizer) is CollageAdamW and optimizer.param_groups[0]["weight_decay"] == 0.25
    return printed.getvalue()


@pytest.mark.parametrize(("kind", "moment_bytes", "_"), KINDS)
def test_it_is_converted_and_the_line_says_what_that_costs_or_saves(ranks, kind, moment_bytes, _):
    alone, in_engine = (ranks(1).run(_converted, kind, with_engine)[0] for with_engine in (False, True))
    assert f"8 bytes per parameter instead of {4 + moment_bytes:.3g}, which" in alone
    assert f"8 bytes per parameter instead of {8 + moment_bytes:.3g}, which saves" in in_engine
    assert ("more on this rank" in alone) == (moment_bytes < 4)
    assert "on bf16 weights (version" in alone and f"{kind[-9:]} (version" in in_engine


def _stepped(kind):
    model, optimizer = _made(kind, torch.float32)
    with torch.compiler.set_stance("force_eager"):  # torchao would compile its step
        for seed in range(3):
            model.weight.grad = torch.randn(64, 128, generator=torch.Generator().manual_seed(seed))
            optimizer.step()
    return model, optimizer


@pytest.mark.parametrize(("kind", "_", "tolerance"), KINDS)
def test_its_state_dict_loads(kind, _, tolerance):
    (model, theirs), (oracle_model, oracle) = _stepped(kind), _stepped("torch.optim:AdamW")
    ours = CollageAdamW(model.parameters())
    ours.load_state_dict(theirs.state_dict())
    assert ours.state[model.weight]["step"] == 3 and ours.param_groups[0]["weight_decay"] == 0.25
    for key in ("exp_avg", "exp_avg_sq"):
        expected = oracle.state[oracle_model.weight][key]
        assert (ours.state[model.weight][key] - expected).norm() < tolerance * expected.norm()


def test_another_algorithm_of_bitsandbytes_is_not_taken_for_adamw():
    model, lion = _stepped("bitsandbytes.optim:Lion8bit")
    with pytest.raises(CheckpointError, match="which AdamW cannot use"):
        CollageAdamW(model.parameters()).load_state_dict(lion.state_dict())


def _run_eagerly(*args, **kwargs):
    with torch.compiler.set_stance("force_eager"):
        return jobs.run(*args, **kwargs, config={"hidden_size": 128})


@pytest.mark.parametrize("optim", ["adamw_bnb_8bit", pytest.param("adamw_torch_8bit", marks=TORCHAO)])
def test_a_trainer_resumes_its_checkpoint(ranks, tmp_path, optim):
    theirs = ranks(1).run(_run_eagerly, tmp_path, "one", None, optim=optim)[0]
    ours = ranks(1).run(_run_eagerly, tmp_path / "on", "one", "exact", resume=tmp_path / "checkpoint-2", optim=optim)[0]
    assert ours["optimizer"] == "CollageAdamW"
    assert jobs.movement_error(ours["weights"], theirs["weights"], jobs.start(hidden_size=128)) < 0.05


def _error_of_an_engines_load(kind, stage, folder):
    def engine(mode):
        jobs.begin("ddp", mode)
        model, optimizer = _made(kind)
        config = CONFIG | {"collage": bool(mode), "zero_allow_untested_optimizer": True}
        config["zero_optimization"] = {"stage": stage}
        return deepspeed.initialize(model=model, optimizer=optimizer, config=config)[0]

    with torch.compiler.set_stance("force_eager"):  # at stage 0 DeepSpeed already steps while it builds the engine
        stock = engine(None)
        stock.backward(stock(torch.ones(1, 128, dtype=torch.bfloat16, device=stock.device)).sum())
        stock.step()
    stock.save_checkpoint(folder)
    with pytest.raises(CheckpointError) as error:
        engine("exact").load_checkpoint(folder)
    (ours := engine("exact")).load_checkpoint(folder, load_module_only=True)
    assert torch.equal(ours.module.weight, stock.module.weight)
    return str(error.value)


@pytest.mark.parametrize("kind", [KINDS[0].values[0], pytest.param(KINDS[2].values[0], marks=TORCHAO)])
def test_an_engines_checkpoint_of_it_is_refused_clearly(ranks, tmp_path, kind):
    for stage in 0, 2:
        error = ranks(1).run(_error_of_an_engines_load, kind, stage, tmp_path / str(stage))[0]
        assert "load_module_only=True" in error
