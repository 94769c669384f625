"""The compact modes under an engine."""

import deepspeed
import pytest
import torch
from torch import nn

from ds_collage import CollageAdamW
from ds_collage.storage.table import COMPACT_MODES
from support import toy
from support.oracle import assert_same_bits, movement_error
from support.pipelines import pipeline, train_pipeline


class _Given(nn.Module):
    """Its gradients are the ones that it is given: small whole numbers, which no order of summing rounds."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.matrix, self.vector = (nn.Parameter(torch.randn(shape).bfloat16()) for shape in ((37, 13), (29,)))

    def forward(self, step):
        generator = torch.Generator().manual_seed(step)
        given = [(p, torch.randint(-20, 20, p.shape, generator=generator)) for p in (self.matrix, self.vector)]
        return sum((param * grad.to(param)).float().sum() for param, grad in given)


def _on_an_engine(folder, stage, zero, mode):
    for steps in (range(3), range(3, 6)):
        engine = toy.engine(stage, mode, module=_Given(), zero=zero)
        engine.load_checkpoint(folder)
        for step in steps:
            engine.backward(engine(step))
            engine.step()
        engine.save_checkpoint(folder)
    return toy.weights(engine)


@pytest.mark.parametrize("mode", COMPACT_MODES)
def test_the_stage_the_ranks_and_a_resume_change_no_bit(ranks, tmp_path, mode):
    module = _Given()
    optimizer = CollageAdamW(toy.two_groups(module), **toy.ADAMW, mode=mode)
    for step in range(6):
        optimizer.zero_grad()
        module(step).backward()
        optimizer.step()
    expected = {name: optimizer.full_precision(param) for name, param in module.named_parameters()}
    layouts = [(2, 0, {}), (2, 1, {}), (1, 2, {}), (2, 2, toy.CPU_OFFLOAD), (2, 3, {"sub_group_size": 100})]
    for index, (size, stage, zero) in enumerate(layouts):
        for weights in ranks(size).run(_on_an_engine, tmp_path / str(index), stage, zero, mode):
            assert_same_bits(weights, expected, f"{size} ranks, stage {stage}")


def _there_and_back(folder, stage, mode):
    """Through stock AdamW, which holds all that a compact mode does."""
    toy.train(ours := toy.engine(stage, mode, params={"metrics_interval": 1}), 5)
    metrics = ours.optimizer.metrics
    assert metrics["edq"] == pytest.approx(metrics["update_norm"], rel=0.15)
    ours.save_checkpoint(folder / "ours")
    (stock := toy.engine(stage, "stock", seed=1)).load_checkpoint(folder / "ours")
    stock.save_checkpoint(folder / "stock")
    (back := toy.engine(stage, mode, seed=2)).load_checkpoint(folder / "stock")
    assert_same_bits(toy.everything(back), toy.everything(ours))
    start = toy.weights(ours)
    toy.train(ours, 10), toy.train(stock, 10)
    return movement_error(toy.weights(ours), toy.weights(stock), start)


@pytest.mark.parametrize(
    ("stage", "mode", "limit"), [(1, "compact9", 0.05), (2, "compact8", 0.05), (3, "compact7", 0.2)]
)
def test_a_run_switches_to_stock_adamw_and_back(ranks, tmp_path, stage, mode, limit):
    assert max(ranks(2).run(_there_and_back, tmp_path, stage, mode)) < limit


def _from_fp32_and_written(stage, mode):
    module = toy.model(dtype=torch.float32)
    module.offset = module.offset.bfloat16()
    start = {name: param.detach().clone() for name, param in module.named_parameters()}
    engine = toy.engine(stage, mode, module=module)
    torch.testing.assert_close(toy.weights(engine), start, rtol=2**-8 if mode == "compact6" else 2**-16, atol=0)
    toy.train(engine, 3)
    before, weight = toy.weights(engine)["layers.0.weight"], module.layers[0].weight
    with deepspeed.zero.GatheredParameters([weight], modifier_rank=0):
        weight.data[0] = 0.5
    before[0] = 0.5
    toy.set_rate(engine, 0)
    toy.train(engine, 1)
    assert_same_bits(toy.weights(engine)["layers.0.weight"], before)


@pytest.mark.parametrize(("stage", "mode"), [(2, "compact7"), (3, "compact8"), (1, "compact6")])
def test_an_fp32_model_keeps_its_low_bits_and_outside_writes_hold(ranks, stage, mode):
    ranks(2).run(_from_fp32_and_written, stage, mode)


def _tied_weight(mode):
    train_pipeline(engine := pipeline(2, 1, mode), 4)
    return next(weight for name, weight in toy.weights(engine).items() if "tied" in name)


def test_a_pipelines_tied_weights_never_drift_apart(ranks):
    assert_same_bits(*ranks(2).run(_tied_weight, "compact6"))


def _on_nvme(folder):
    with pytest.raises(ValueError, match="NVMe offload .* compact7"):
        toy.engine(3, "compact7", zero={"offload_optimizer": {"device": "nvme", "nvme_path": str(folder)}})


def test_nvme_offload_is_refused_at_start_up(ranks, tmp_path):
    ranks(1).run(_on_nvme, tmp_path)
