"""AutoEP's experts: training beside stock AdamW, and checkpoints at any expert-parallel size and stage."""

import pytest
import torch
import transformers
from deepspeed.utils import zero_to_fp32

from support import autoep, toy
from support.oracle import assert_same_bits, movement_error

pytest.importorskip("deepspeed.module_inject.auto_ep")


def _beside_stock(stage):
    ours, stock = (autoep.engine(stage, 2, mode, gradient_clipping=0.5) for mode in ("exact", "stock"))
    start = toy.weights(ours)
    autoep.train(ours, 1), autoep.train(stock, 1)
    assert float(ours.get_global_grad_norm()) == pytest.approx(float(stock.get_global_grad_norm()), rel=1e-3)
    autoep.train(ours, 2), autoep.train(stock, 2)
    return movement_error(toy.weights(ours), toy.weights(stock), start)


@pytest.mark.parametrize("stage", [2, 3])
def test_training_follows_stock_adamw(ranks, stage):
    assert max(ranks(2).run(_beside_stock, stage)) < 0.05


def _save(folder, *layout, **settings):
    autoep.train(engine := autoep.engine(*layout, **settings), 2)
    engine.save_checkpoint(folder)
    return autoep.everything(engine)


def _load(folder, *layout, options=None, **settings):
    (engine := autoep.engine(*layout, seed=1, **settings)).load_checkpoint(folder, **options or {})
    loaded = autoep.everything(engine, () if options else ("exp_avg", "exp_avg_sq"))
    autoep.train(engine, 1)
    return loaded


@pytest.mark.parametrize(("size", "stage"), [(2, 0), (2, 2), (2, 3), (4, 3)])
def test_any_size_and_stage_loads_bit_for_bit(ranks, command, tmp_path, size, stage):
    saved = ranks(size).run(_save, tmp_path / "saved", stage, 2)[0]
    assert command("reshard", tmp_path / "saved", tmp_path / "universal")[0] == 0
    for folder, *layout in [("saved", 3, 2), ("saved", 1, 2), ("saved", 3, 1), ("universal", 2, 2)]:
        assert_same_bits(ranks(2).run(_load, tmp_path / folder, *layout)[0], saved, f"{folder} {layout}")
    for other_stage in (2, 3):
        loaded = ranks(2).run(_load, tmp_path / "saved", other_stage, 2, options={"load_module_only": True})[0]
        assert_same_bits(loaded["visible"], saved["visible"])


@pytest.mark.parametrize(("size", "stage"), [(2, 2), (2, 3), (4, 3)])
def test_to_and_from_stock_adamw(ranks, command, tmp_path, size, stage):
    saved = ranks(size).run(_save, tmp_path / "ours", stage, 2)[0]
    assert_same_bits(ranks(size).run(_load, tmp_path / "ours", stage, 2, "stock")[0], saved)
    assert command("reshard", tmp_path / "ours", tmp_path / "universal")[0] == 0
    loaded = ranks(2).run(_load, tmp_path / "universal", stage, 2, "stock", checkpoint={"load_universal": True})[0]
    assert_same_bits([loaded["weights"], loaded["exp_avg_sq"]], [saved["weights"], saved["exp_avg_sq"]])

    saved = ranks(size).run(_save, tmp_path / "stock", stage, 2, "stock")[0]
    loaded = ranks(2).run(_load, tmp_path / "stock", 5 - stage, 1)[0]
    assert_same_bits(loaded["weights"], saved["weights"])
    torch.testing.assert_close(loaded["exp_avg_sq"], saved["exp_avg_sq"], rtol=2**-16, atol=0)


def test_frozen_experts_load_at_another_size_and_stage(ranks, command, tmp_path):
    saved = ranks(2).run(_save, tmp_path / "saved", 2, 2, frozen="down_proj")[0]
    assert command("reshard", tmp_path / "saved", tmp_path / "universal")[0] == 0
    for folder, *layout in [("saved", 2, 2), ("saved", 1, 1), ("saved", 3, 2), ("universal", 2, 2)]:
        assert_same_bits(ranks(2).run(_load, tmp_path / folder, *layout, frozen="down_proj")[0], saved, str(layout))
    state_dict = zero_to_fp32.get_fp32_state_dict_from_zero_checkpoint(str(tmp_path / "saved"))
    assert torch.equal(state_dict[name := "model.layers.1.mlp.experts.down_proj"], autoep.model().state_dict()[name])


@pytest.mark.parametrize("stage", [1, 3])
def test_beside_tensor_parallelism_the_same_layout_resumes_and_switches(ranks, command, tmp_path, stage):
    split = {"tensor_parallel": {"autotp_size": 2}}
    for saver, loader in [("exact", "exact"), ("exact", "stock"), ("stock", "exact")]:
        saved = ranks(2).run(_save, tmp_path, stage, 2, saver, **split)
        loaded = ranks(2).run(_load, tmp_path, stage, 2, loader, **split)
        assert_same_bits([rank["weights"] for rank in loaded], [rank["weights"] for rank in saved])
    assert "in the same layout" in command("export", tmp_path, tmp_path / "out")[2]


def _untrained_checkpoint(folder, stage, kind):
    autoep.engine(stage, 2, kind=kind).save_checkpoint(folder)


@pytest.mark.parametrize(("stage", "kind"), [(3, "mixtral"), (2, "deepseek_v3")])
def test_export_and_zero_to_fp32_give_back_the_original_model(ranks, command, tmp_path, stage, kind):
    ranks(2).run(_untrained_checkpoint, tmp_path / "saved", stage, kind)
    original = dict(autoep.model(kind=kind).float().state_dict())
    assert command("export", tmp_path / "saved", tmp_path / "out")[0] == 0
    assert_same_bits(dict(transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out").state_dict()), original)
    assert_same_bits(dict(zero_to_fp32.get_fp32_state_dict_from_zero_checkpoint(str(tmp_path / "saved"))), original)
