"""`ds-collage reshard` and `ds-collage export`."""

import json

import numpy as np
import pytest
import torch
from deepspeed.utils import safe_get_full_optimizer_state
from safetensors.torch import load_file

from support import toy
from support.oracle import assert_same_bits
from support.pipelines import pipeline, train_pipeline


def _save(folder, stage, mode="plus", zero=None):
    engine = toy.engine(stage, mode, module=toy.partly_frozen(0), zero=zero)
    toy.train(engine, 6)
    for group in engine.basic_optimizer.param_groups:
        group["lr"] *= 2
    engine.save_checkpoint(folder)
    return toy.everything(engine, *[("exp_avg", "exp_avg_sq")] * (mode != "plus"))


def _load(folder, stage):
    engine = toy.engine(stage, module=toy.partly_frozen(1))
    engine.load_checkpoint(folder)
    assert (engine.global_steps, engine.get_lr()) == (6, [2e-3, 6e-3])
    loaded = toy.everything(engine)
    toy.train(engine, 1)
    return loaded


@pytest.mark.parametrize(
    ("saved_stage", "zero"),
    [(0, {}), (1, {"parameter_alignment": True}), (2, {"round_robin_gradients": True}), (3, {"sub_group_size": 100})],
)
def test_reshard_keeps_every_state_at_any_world_size_and_stage(ranks, command, tmp_path, saved_stage, zero):
    saved, _ = ranks(2).run(_save, tmp_path / "saved", saved_stage, zero=zero)
    assert command("reshard", tmp_path / "saved", tmp_path / "any size")[0] == 0
    for size, stage in [(1, 2), (1, 3), (3, 1), (3, 3), (2, 0)]:
        for loaded in ranks(size).run(_load, tmp_path / "any size", stage):
            assert_same_bits(loaded, saved, f"{size} ranks, stage {stage}")


def _load_into_stock(folder, stage):
    engine = toy.engine(stage, "stock", module=toy.partly_frozen(0), checkpoint={"load_universal": True})
    engine.load_checkpoint(folder)
    loaded = toy.everything(engine, ("exp_avg", "exp_avg_sq"))
    assert [group["weight_decay"] for group in engine.basic_optimizer.param_groups] == [0.1, 0]
    toy.train(engine, 1)
    assert {int(step) for step in toy.steps(engine)} == {7}
    return loaded


@pytest.mark.parametrize("stage", [2, 3])
def test_stock_deepspeed_loads_a_resharded_checkpoint(ranks, command, tmp_path, stage):
    saved, _ = ranks(2).run(_save, tmp_path / "saved", 2)
    command("reshard", tmp_path / "saved", tmp_path / "universal")
    for loaded in ranks(3).run(_load_into_stock, tmp_path / "universal", stage):
        for key in ("weights", "exp_avg", "exp_avg_sq"):
            assert_same_bits(loaded[key], saved[key], key)


@pytest.mark.parametrize("stage", [2, 3])
def test_a_stock_checkpoint_reshards_into_collage(ranks, command, tmp_path, stage):
    saved, _ = ranks(2).run(_save, tmp_path / "saved", stage, "stock")
    assert command("reshard", tmp_path / "saved", tmp_path / "universal")[0] == 0
    loaded = ranks(3).run(_load, tmp_path / "universal", 2)[0]
    for key, precision in [("weights", 16), ("exp_avg", 8), ("exp_avg_sq", 16)]:
        torch.testing.assert_close(loaded[key], saved[key], rtol=2**-precision, atol=0)


def _pipeline_state(engine):
    keys = ("param_delta", "exp_avg", "exp_avg_sq", "exp_avg_sq_delta")
    states = {
        name: {key: safe_get_full_optimizer_state(p, key).cpu() for key in keys}
        for name, p in toy.trained(engine).items()
    }
    return {name: {"weight": weight, **states[name]} for name, weight in toy.weights(engine).items()}


def _save_pipeline(folder):
    engine = pipeline(2, 1, "plus")
    train_pipeline(engine, 3)
    engine.save_checkpoint(folder)
    state = _pipeline_state(engine)
    train_pipeline(engine, 1)
    engine.load_checkpoint(folder)
    assert_same_bits(_pipeline_state(engine), state)
    return state


def _load_pipeline(folder, stages):
    engine = pipeline(stages, 1, "plus")
    engine.load_checkpoint(folder)
    return _pipeline_state(engine)


@pytest.mark.parametrize(("size", "stages"), [(3, 3), (2, 1)])
def test_reshard_changes_the_pipeline_degree(ranks, command, tmp_path, size, stages):
    first, second = ranks(2).run(_save_pipeline, tmp_path / "saved")
    assert command("reshard", tmp_path / "saved", tmp_path / "universal")[0] == 0
    loaded = ranks(size).run(_load_pipeline, tmp_path / "universal", stages)
    assert_same_bits({name: state for part in loaded for name, state in part.items()}, first | second)


@pytest.mark.parametrize(("stage", "mode"), [(0, "plus"), (1, "light"), (2, "plus"), (3, "plus"), (3, "stock")])
def test_export_loads_strictly_and_equals_weight_plus_delta(ranks, command, tmp_path, stage, mode):
    saved = ranks(3).run(_save, tmp_path / "saved", stage, mode)[0]
    assert command("export", tmp_path / "saved", tmp_path / "fp32", "--dtype", "float32")[0] == 0
    module = toy.model(seed=1, dtype=torch.float32)
    module.load_state_dict(load_file(tmp_path / "fp32" / "model.safetensors"), strict=True)
    exact = {name: tensor.float() for name, tensor in saved["visible"].items()} | saved["weights"]
    assert_same_bits(dict(module.state_dict()), exact | {"head.weight": exact["embedding.weight"]})

    command(
        "export", tmp_path / "saved" / "global_step6", tmp_path / "bf16", "--dtype", "bf16", "--max-shard-size", "1kB"
    )
    index = json.loads((tmp_path / "bf16" / "model.safetensors.index.json").read_text())["weight_map"]
    assert len(set(index.values())) > 2
    assert_same_bits(
        {name: load_file(tmp_path / "bf16" / file)[name] for name, file in index.items()}, saved["visible"]
    )


def test_a_folder_that_is_no_checkpoint_is_named(command, tmp_path):
    for source in (tmp_path, tmp_path / "absent"):
        status, _, error = command("export", source, tmp_path.with_name("never"))
        assert (status, str(source) in error) == (1, True)


def _save_with(folder, client_state):
    toy.engine(2).save_checkpoint(folder, client_state=client_state)


def test_numpys_generator_state_is_resharded_and_an_array_of_objects_is_not(ranks, command, tmp_path):
    plain = {"legacy": np.random.RandomState(0).get_state(), "loss": np.float32(2.5)}
    ranks(1).run(_save_with, tmp_path / "plain", plain)
    assert command("reshard", tmp_path / "plain", tmp_path / "out")[0] == 0
    ranks(1).run(_save_with, tmp_path / "objects", {"any": np.array([None])})
    assert "could run code" in command("reshard", tmp_path / "objects", tmp_path / "other")[2]


def test_the_commands_know_a_trainers_folders(ranks, command, tmp_path):
    for step in (20, 100):
        ranks(1).run(_save_with, tmp_path / "run" / f"checkpoint-{step}", {})
    for words in (["verify", tmp_path / "run"], ["export", tmp_path / "run", tmp_path / "out"]):
        assert "checkpoint-100" in command(*words)[2]
    (tmp_path / "run" / "checkpoint-20" / "trainer_state.json").touch()
    finished, killed = (command("verify", tmp_path / "run" / f"checkpoint-{step}")[1] for step in (20, 100))
    assert "not the Trainer's own" in finished and "no trainer_state.json" not in finished
    assert "no trainer_state.json" in killed
