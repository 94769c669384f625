"""engine.load_checkpoint at another size or stage, with no step between."""

import itertools

import psutil
import pytest
import torch
from safetensors.torch import load_file

from ds_collage import CheckpointError
from support import experts, toy
from support.oracle import assert_same_bits
from support.pipelines import pipeline, train_pipeline
from support.trainer import run_trainer

ZERO = {0: {}, 1: {"round_robin_gradients": True}, 2: {}, 3: {"sub_group_size": 100}}
SCHEDULED = {"scheduler": {"type": "WarmupLR", "params": {"warmup_num_steps": 20}}}


def _engine(stage, seed, mode="exact", zero=None):
    return toy.engine(stage, mode, module=toy.partly_frozen(seed), zero=zero or ZERO[stage], **SCHEDULED)


def _save(folder, stage, seed, mode="exact"):
    toy.train(engine := _engine(stage, seed, mode), 3)
    engine.save_checkpoint(folder, client_state={"seed": seed})
    return toy.everything(engine, *[("exp_avg", "exp_avg_sq")] * (mode == "stock")), engine.get_lr()


def _load_each(saved, stage, zero=None):
    engine = _engine(stage, 99, zero=zero)
    for seed, (folder, (expected, rates)) in enumerate(saved.items()):
        assert engine.load_checkpoint(folder)[1]["seed"] == seed
        assert_same_bits(toy.everything(engine), expected, folder.name)
        assert (engine.global_steps, engine.get_lr()) == (3, rates)
        toy.train(engine, 1)


@pytest.mark.slow
def test_every_size_and_stage_loads_every_other_bit_for_bit(ranks, tmp_path):
    layouts, saved = list(itertools.product((1, 2, 3), range(4))), {}
    for seed, (size, stage) in enumerate(layouts):
        folder = tmp_path / f"{size} ranks at stage {stage}"
        saved[folder] = ranks(size).run(_save, folder, stage, seed)[0]
    for size, stage in layouts:
        ranks(size).run(_load_each, saved, stage)
    for stage in (2, 3):
        ranks(2).run(_load_each, saved, stage, toy.CPU_OFFLOAD)


@pytest.mark.parametrize(("saved_stage", "stage"), [(3, 2), (1, 3)])
def test_on_the_second_device(ranks, tmp_path, saved_stage, stage):
    saved = {tmp_path: ranks(1, second_device=True).run(_save, tmp_path, saved_stage, 0)[0]}
    for zero in (None, toy.CPU_OFFLOAD):
        ranks(2, second_device=True).run(_load_each, saved, stage, zero)


def _load(folder, stage, **options):
    (engine := _engine(stage, 99)).load_checkpoint(folder, **options)
    return toy.everything(engine)


@pytest.mark.parametrize(("saved_stage", "stage"), [(2, 3), (3, 1)])
def test_stock_checkpoints_and_weights_alone_load_at_another_size_and_stage(ranks, tmp_path, saved_stage, stage):
    saved, _ = ranks(3).run(_save, tmp_path / "stock", saved_stage, 0, "stock")[0]
    loaded = ranks(2).run(_load, tmp_path / "stock", stage)[0]
    assert_same_bits(loaded["weights"], saved["weights"])
    torch.testing.assert_close(loaded["exp_avg_sq"], saved["exp_avg_sq"], rtol=2**-16, atol=0)

    saved, _ = ranks(3).run(_save, tmp_path / "ours", saved_stage, 0)[0]
    loaded = ranks(2).run(_load, tmp_path / "ours", stage, load_module_only=True)[0]
    assert_same_bits(loaded["visible"], saved["visible"])
    assert loaded["steps"] == {0} and not any(delta.any() for delta in loaded["param_delta"].values())


def _wide(stage):
    return toy.engine(stage, module=toy.model(width=2048, depth=12))


def _save_wide(folder):
    _wide(2).save_checkpoint(folder)


def _growth_in_a_load(folder, stage):
    engine, process = _wide(stage), psutil.Process()
    with open("/proc/self/clear_refs", "w") as reset:
        reset.write("5")  # the peak starts again from here
    before = process.memory_info().rss
    engine.load_checkpoint(folder)
    with open("/proc/self/status") as status:
        highest = next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return (highest - before) / sum(10 * shard.size for shard in engine.optimizer.shards)


@pytest.mark.skipif(not psutil.LINUX, reason="reads the peak from /proc")
@pytest.mark.slow
def test_a_rank_holds_little_more_than_its_shard_while_it_loads(ranks, tmp_path):
    ranks(1).run(_save_wide, tmp_path)
    for stage in (2, 3):
        assert max(ranks(2).run(_growth_in_a_load, tmp_path, stage)) < 0.25


def _pipeline(folder, stages, saves):
    engine = pipeline(stages, 1, "plus")
    if saves:
        train_pipeline(engine, 2)
        engine.save_checkpoint(folder)
    else:
        engine.load_checkpoint(folder)
    return toy.everything(engine)


def _other_degree(folder):
    with pytest.raises(CheckpointError, match="ds-collage reshard"):
        _pipeline(folder, 2, False)


def test_a_pipeline_loads_at_another_size_and_another_degree_is_sent_to_reshard(ranks, tmp_path):
    saved = ranks(2).run(_pipeline, tmp_path, 1, True)[0]
    assert_same_bits(ranks(1).run(_pipeline, tmp_path, 1, False)[0], saved)
    ranks(2).run(_other_degree, tmp_path)


@pytest.mark.slow
def test_the_trainer_resumes_on_another_number_of_ranks(ranks, tmp_path):
    unbroken = ranks(2).run(run_trainer, tmp_path / "two", 3, "key")[0]
    halfway = str(tmp_path / "two" / "checkpoint-4")
    (resumed,) = ranks(1).run(run_trainer, tmp_path / "one", 2, "key", resume=halfway, batch_size=4)
    assert resumed["rates"] == unbroken["rates"]
    assert resumed["losses"] == pytest.approx(unbroken["losses"], rel=5e-3)


def _save_experts(folder, stage, parallel_size, mode, settings):
    toy.train(engine := experts.engine(stage, parallel_size, 0, mode, **settings), 3)
    engine.save_checkpoint(folder)
    return experts.everything(engine, *[("exp_avg", "exp_avg_sq")] * (mode == "stock"))


def _load_experts(folder, stage, parallel_size):
    (engine := experts.engine(stage, parallel_size, 1, "exact")).load_checkpoint(folder)
    loaded = experts.everything(engine)
    toy.train(engine, 1)
    return loaded


@pytest.mark.parametrize(
    ("size", "stage", "parallel_size", "mode", "settings"),
    [
        (2, 0, 2, "exact", {}),
        (2, 1, 1, "exact", {}),
        (4, 2, 2, "stock", {}),
        (4, 2, 2, "exact", {"use_data_before_expert_parallelism": True}),
    ],
)
def test_experts_load_reshard_and_export_at_any_size(
    ranks, command, tmp_path, size, stage, parallel_size, mode, settings
):
    saved = experts.joined(ranks(size).run(_save_experts, tmp_path / "saved", stage, parallel_size, mode, settings))
    assert command("reshard", tmp_path / "saved", tmp_path / "universal")[0] == 0
    for folder, loader in [("saved", (1, 2, 1)), ("saved", (2, 0, 2)), ("saved", (2, 2, 2)), ("universal", (2, 1, 2))]:
        loaded = experts.joined(ranks(loader[0]).run(_load_experts, tmp_path / folder, *loader[1:]))
        for key in ("weights",) if mode == "stock" else saved:
            assert_same_bits(loaded[key], saved[key], f"{folder} {loader} {key}")
    assert command("export", tmp_path / "saved", tmp_path / "out")[0] == 0
    exact = {name: tensor.float() for name, tensor in saved["visible"].items()} | saved["weights"]
    exported = {name: tensor.float() for name, tensor in load_file(tmp_path / "out" / "model.safetensors").items()}
    assert_same_bits(exported, exact | {"head.weight": exact["embedding.weight"]})
