"""What must hold on every DeepSpeed version. launch/test_releases.sh runs this file on each."""

import contextlib
import inspect
import os
import sys
from pathlib import Path

import deepspeed
import pytest
import torch
from deepspeed import comm
from deepspeed.utils.zero_to_fp32 import convert_zero_checkpoint_to_fp32_state_dict
from torch._subclasses.fake_tensor import FakeTensorMode
from transformers import AutoModelForCausalLM

from ds_collage.checkpoint import universal
from ds_collage.compat import requirements, versions
from ds_collage.optim import kernels
from ds_collage.training.memory_use import live_tensor_bytes
from support import experts, muon, processes, toy
from support.oracle import assert_same_bits
from support.pipelines import pipeline, train_pipeline
from support.runs import train
from support.trainer import run_trainer

pytestmark = pytest.mark.slow
LAYOUTS = {"1": (1, {}), "2": (2, {}), "3": (3, {}), **{f"{s}-offload": (s, toy.CPU_OFFLOAD) for s in (1, 2, 3)}}
EVERY_LAYOUT = pytest.mark.parametrize("layout", LAYOUTS)


@contextlib.contextmanager
def _fresh_memory_is_nan():
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        assert torch.empty(3).isnan().all()
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def _engine(layout, mode="exact", **options):
    stage, zero = LAYOUTS.get(layout, (0, {}))
    return toy.engine(stage, "plus" if "fp16" in options else mode, zero=zero, gradient_clipping=0.5, **options)


@_fresh_memory_is_nan()
def _error(layout, mode="exact"):
    return toy.follow_oracle(_engine(layout, mode), 5)


@pytest.mark.parametrize("layout", ["0", *LAYOUTS])
def test_it_follows_fp64_adamw(ranks, layout):
    assert max(ranks(2).run(_error, layout)) < 2e-3


def _resumed(folder, layout, mode):
    toy.train(engine := _engine(layout, mode), 2)
    engine.save_checkpoint(folder)
    (loader := _engine(layout, mode, seed=1)).load_checkpoint(folder)
    for each in (engine, loader):
        toy.train(each, 1)
    assert_same_bits(toy.everything(loader), toy.everything(engine))


@pytest.mark.parametrize(
    ("layout", "mode", "most"), [("0", "compact9", 0.04), ("2", "compact8", 0.04), ("3-offload", "compact7", 0.25)]
)
def test_the_compact_modes_follow_it_too_and_resume(ranks, tmp_path, layout, mode, most):
    assert max(ranks(2).run(_error, layout, mode)) < most
    ranks(2).run(_resumed, tmp_path, layout, mode)


def _muon_in_each_layout():
    expected = muon.without_engine("exact", ns_method="gram", eps=1e-10)
    for stage, settings in {0: {}, 2: {"zero": toy.CPU_OFFLOAD}, 3: {"partitioned": True}}.items():
        assert_same_bits(muon.trained(stage, "exact", stock_block=True, **settings), expected, stage)


def test_a_muon_block_gives_the_bits_of_one_process(ranks):
    ranks(2).run(_muon_in_each_layout)


def test_the_planner_knows_which_parameters_stay_in_fp32():
    kept = versions.names_to_keep_in_fp32(toy.model(), ["norm"], torch.bfloat16)
    assert kept == (set() if requirements.is_before("0.20.0") else {"norm.weight", "norm.bias"})


def test_the_kernel_compiles_against_this_torch():
    assert kernels.select(torch.device("cpu")).name != "torch"


def test_the_fake_tensors_that_a_release_compiles_with_hold_no_bytes():
    before = live_tensor_bytes()
    with FakeTensorMode():
        held = [torch.empty(2**30)]
    assert live_tensor_bytes() - before < held[0].numel()


class _Sometimes(toy.Toy):
    """Leaves a layer out of every other step."""

    skips = False

    def forward(self, tokens):
        x = self.layers[0](self.embedding(tokens))
        return self.norm(x if self.skips else self.layers[1](x)).float().square().mul(tokens[:, None]).mean()


@_fresh_memory_is_nan()
def _accumulated(layout):
    torch.manual_seed(0)
    module = _Sometimes().bfloat16()
    engine = _engine(layout, module=module, gradient_accumulation_steps=3)
    start = toy.weights(engine)
    for step in range(4):
        module.skips = step % 2 == 1
        toy.train(engine, 1)
    return torch.cat([(weight - start[name]).flatten() for name, weight in toy.weights(engine).items()])


@pytest.mark.parametrize("layout", list(LAYOUTS)[1:])
def test_every_micro_batch_counts_and_no_gradient_counts_twice(ranks, layout):
    moved, expected = (ranks(2).run(_accumulated, each)[0] for each in (layout, "1"))
    assert (moved - expected).norm() < 0.03 * expected.norm()


def _overflow(layout):
    engine = _engine(layout, fp16={"initial_scale_power": 30, "hysteresis": 1})
    before = toy.weights(engine)
    toy.train(engine, 1)
    assert (engine.skipped_steps, engine.optimizer.loss_scale) == (1, 2**29)
    assert_same_bits(toy.weights(engine), before)


@EVERY_LAYOUT
def test_an_overflow_skips_the_step(ranks, layout):
    ranks(2).run(_overflow, layout)


def _bytes_per_parameter(layout):
    before, module = live_tensor_bytes(), toy.model(width=128, depth=30)
    count = sum(param.numel() for param in module.parameters())
    engine = _engine(layout, module=module)
    toy.train(engine, 1)
    toy.backward(engine)
    return (live_tensor_bytes() - before) / count


@pytest.mark.cpu_only(reason="test_zero_memory.py has a GPU's figures")
@EVERY_LAYOUT
def test_bytes_per_parameter(ranks, layout):
    for used in ranks(2).run(_bytes_per_parameter, layout):
        assert used == pytest.approx(6 if layout.startswith("3") else 7, rel=0.04)


class _Late:
    """An all-gather that fills its output no sooner than it must."""

    def __init__(self, gather):
        self._gather = gather

    def wait(self):
        self._gather, gather = (lambda: None), self._gather
        gather()


@_fresh_memory_is_nan()
def _with_late_gathers():
    gather = comm.all_gather_into_tensor

    def late(*args, async_op=False, **kwargs):
        return _Late(lambda: gather(*args, **kwargs)) if async_op else gather(*args, **kwargs)

    prompt = _engine("3")
    toy.train(prompt, 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(comm, "all_gather_into_tensor", late)
        delayed = _engine("3")
        toy.train(delayed, 3)
    assert_same_bits(toy.weights(delayed), toy.weights(prompt))


@pytest.mark.cpu_only(reason="NCCL runs collectives in order")
def test_stage_3_waits_for_every_gather(ranks):
    ranks(2).run(_with_late_gathers)


@_fresh_memory_is_nan()
def _save(folder, layout):
    engine = _engine(layout)
    toy.train(engine, 3)
    engine.save_checkpoint(folder)
    saved = toy.everything(engine)
    toy.train(engine, 2)
    return saved, toy.everything(engine)


@_fresh_memory_is_nan()
def _load(folder, layout):
    engine = _engine(layout, seed=1)
    engine.load_checkpoint(folder)
    loaded = toy.everything(engine)
    toy.train(engine, 2)
    return loaded, toy.everything(engine)


@pytest.mark.parametrize("layout", ["0", *LAYOUTS])
def test_it_resumes_its_own_checkpoint_and_those_of_the_releases_tested_before(ranks, tmp_path, layout):
    exchange = Path(os.environ.get("DS_COLLAGE_EXCHANGE") or tmp_path) / layout
    own = exchange / deepspeed.__version__
    saved, later = ranks(2).run(_save, own, layout)[0]
    torch.save(saved, own / "expected")
    for folder in exchange.iterdir():
        loaded, resumed = ranks(2).run(_load, folder, layout)[0]
        assert_same_bits(loaded, torch.load(folder / "expected", weights_only=False), folder.name)
        if folder == own:
            assert_same_bits(resumed, later)
        else:  # releases add up a gradient in different orders
            torch.testing.assert_close(resumed["weights"], later["weights"], rtol=0, atol=2e-3)


def _save_pipeline(folder, stage):
    engine = pipeline(2, stage, "plus")
    train_pipeline(engine, 2)
    engine.save_checkpoint(folder)
    return toy.weights(engine)


def _load_resharded_pipeline(folder):
    engine = pipeline(1, 1, "plus")
    engine.load_checkpoint(folder)
    return toy.weights(engine)


@pytest.mark.parametrize("stage", [0, 1])
def test_a_pipeline_trains_and_reshards(ranks, command, tmp_path, stage):
    first, second = ranks(2).run(_save_pipeline, tmp_path / "saved", stage)
    assert command("reshard", tmp_path / "saved", tmp_path / "universal")[0] == 0
    assert_same_bits(ranks(2).run(_load_resharded_pipeline, tmp_path / "universal")[0], first | second)


def _experts(folder, parallel_size, saves):
    engine = experts.engine(2, parallel_size, seed=saves)
    if saves:
        toy.train(engine, 2)
    engine.save_checkpoint(folder) if saves else engine.load_checkpoint(folder)
    return experts.everything(engine)


def test_experts_load_at_another_size(ranks, command, tmp_path):
    saved = experts.joined(ranks(2).run(_experts, tmp_path / "saved", 2, True))
    assert command("reshard", tmp_path / "saved", tmp_path / "universal")[0] == 0
    for name in ("saved", "universal"):
        assert_same_bits(ranks(2).run(_experts, tmp_path / name, 1, False)[0], saved)


def test_a_checkpoint_loads_at_another_stage_converts_and_reshards(ranks, command, tmp_path):
    saved, _ = ranks(2).run(_save, tmp_path / "saved", "2")[0]
    assert_same_bits(ranks(2).run(_load, tmp_path / "saved", "3")[0][0], saved)
    convert_zero_checkpoint_to_fp32_state_dict(str(tmp_path / "saved"), str(tmp_path / "fp32"))
    converted = torch.load(tmp_path / "fp32" / "pytorch_model.bin")
    assert_same_bits({name: converted[name] for name in saved["weights"]}, saved["weights"])
    assert command("reshard", tmp_path / "saved", tmp_path / "universal")[0] == 0
    assert_same_bits(ranks(2).run(_load, tmp_path / "universal", "3")[0][0], saved)


def _load_into_stock(folder, stage, installed):
    engine = toy.engine(stage, "stock", seed=1, checkpoint={"load_universal": True})
    load = type(engine).load_checkpoint
    (load if installed else inspect.unwrap(load))(engine, folder)
    if stage == 2:  # after this load, older releases' safe_get_full_fp32_param would return a moment
        engine.optimizer._link_all_hp_params()
    return toy.everything(engine, ("exp_avg", "exp_avg_sq"))


@pytest.mark.parametrize("for_an_older_release", [False, True])
def test_stock_adamw_loads_what_was_resharded(ranks, command, monkeypatch, tmp_path, for_an_older_release):
    saved, _ = ranks(2).run(_save, tmp_path / "saved", "2")[0]
    if for_an_older_release:
        monkeypatch.setattr(versions, "ONE_UNIVERSAL_LAYOUT", False)
    assert command("reshard", tmp_path / "saved", tmp_path / "universal")[0] == 0
    for stage in [2] if requirements.is_before("0.19.0") else [2, 3]:  # 0.18's stage 3 reads only flat tensors
        loaded = ranks(2).run(_load_into_stock, tmp_path / "universal", stage, for_an_older_release)[0]
        for key in "weights", "exp_avg", "exp_avg_sq":
            assert_same_bits(loaded[key], saved[key], f"{key} at stage {stage}")
        assert {int(step) for step in loaded["steps"]} == {3}


def test_tensor_parallel_slices_merge_without_touching_a_file(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (step := tmp_path / "proj" / "step.pt").parent.mkdir()
    step.touch()
    whole = torch.arange(24.0).view(4, 6)
    info = {"parameter_with_row_parallelism_patterns": ["proj"]}
    merged = universal.merge_tensor_parallel("proj", {"weight": list(whole.chunk(2, dim=1))}, info)
    assert torch.equal(merged["weight"]["param"], whole)
    assert list(tmp_path.rglob("*.pt")) == [step]


def _offloaded_and_back(layout):
    engines = _engine(layout), _engine(layout)
    for engine in engines:
        toy.train(engine, 1)
    engines[0].offload_states(pin_memory=False)
    engines[0].reload_states()
    for engine in engines:
        toy.train(engine, 1)
    assert_same_bits(*map(toy.everything, engines))


def test_offload_states_changes_no_bit(ranks):
    ranks(2).run(_offloaded_and_back, "3")


def test_the_trainer_learns_and_its_checkpoint_exports(ranks, command, tmp_path):
    ours = ranks(2).run(run_trainer, tmp_path, 2, "config")[0]
    assert ours["optimizer"] == "CollageAdamW" and ours["losses"][-1] < ours["losses"][0]
    options = "--dtype", "float32", "--config", tmp_path / "final"
    assert command("export", tmp_path / "checkpoint-8", tmp_path / "exported", *options)[0] == 0
    exported = AutoModelForCausalLM.from_pretrained(tmp_path / "exported")
    assert_same_bits(dict(exported.named_parameters()), ours["weights"])


@pytest.mark.parametrize("options", [{"zero": 3}, {"pp": 2, "model": "gpt-tiny"}], ids=["stage 3", "pipeline"])
def test_the_train_command_learns(ranks, english, options):
    losses = ranks(2).run(train, english, steps=6, **options)[0]["losses"]
    assert losses[-1] < losses[0]


TOO_OLD = """
import deepspeed, torch, ds_collage
from ds_collage.training import launching
from unittest import mock
mock.patch("deepspeed.comm.torch.build_shm_op", lambda: None).start()
launching.become_only_rank()
for kind, params in ("AdamW", {"torch_adam": True}), ("CollageAdamW", {}):
    config = {"train_batch_size": 1, "bf16": {"enabled": True}, "zero_optimization": {"stage": 2}}
    model = torch.nn.Linear(4, 4)
    deepspeed.initialize(model=model, config={**config, "optimizer": {"type": kind, "params": params}})
    print("started", kind, flush=True)
"""


@pytest.mark.skipif("DS_COLLAGE_TOO_OLD" not in os.environ, reason="launch/test_releases.sh installs that release")
def test_a_release_that_is_too_old_imports_runs_stock_and_gets_one_clear_error():
    output = processes.run(sys.executable, "-c", TOO_OLD, succeeds=False, PYTHONPATH=os.environ["DS_COLLAGE_TOO_OLD"])
    assert "started AdamW" in output and "started Collage" not in output
    assert output.count("Traceback") == 1 and "RuntimeError: ds-collage cannot work with DeepSpeed 0.16" in output
