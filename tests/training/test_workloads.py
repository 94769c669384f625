"""Masked language models, two phases, the small recipes, fp16 and SGD through the training loop."""

import json

import pytest
import torch

from ds_collage.training import corpus, cpu_products, models, settings, tokenizing
from ds_collage.training.options import Options
from support.processes import ROOT
from support.runs import train
from support.without_engine import warnings_of_ours

SMALL_RECIPES = ROOT / "configs" / "recipes" / "small"


def test_masking_follows_berts_rule():
    tokens = torch.randint(32, 127, (2000, 40), generator=torch.Generator().manual_seed(0))
    batch = corpus.masked(tokens, tokenizing.tokenizer(None), seed=0)
    inputs, labels = batch["input_ids"][:, 1:-1], batch["labels"][:, 1:-1]
    chosen = labels != -100
    assert batch["input_ids"][:, [0, -1]].eq(torch.tensor([0xFE, 0xFD])).all()
    assert batch["labels"].ne(-100).sum(1).eq(6).all()
    assert torch.equal(labels[chosen], tokens[chosen]) and torch.equal(inputs[~chosen], tokens[~chosen])
    assert chosen.float().mean(0).tolist() == pytest.approx([0.15] * 40, abs=0.03)
    shares = [(inputs == other)[chosen].float().mean().item() for other in (0xFF, tokens)]
    assert shares == pytest.approx([0.8, 0.1], abs=0.015)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_widened_products_are_rounded_once_and_torchs_own_come_back(dtype):
    torch.manual_seed(0)
    x, layer = torch.randn(9, 300).to(dtype), torch.nn.Linear(300, 7).to(dtype)
    exact = torch.nn.functional.linear(x.double(), layer.weight.double(), layer.bias.double())
    before = torch._C._dispatch_dump("aten::mm")
    with cpu_products.widened(dtype):
        result = layer(x)
        result.sum().backward()
        assert torch.equal(torch.eye(2, dtype=torch.int64) @ torch.ones(2, 2, dtype=torch.int64), torch.ones(2, 2))
    tolerance = {"rtol": torch.finfo(dtype).eps / 2, "atol": 1e-5}
    torch.testing.assert_close(result.double(), exact, **tolerance)
    torch.testing.assert_close(layer.weight.grad[0].double(), x.double().sum(0), **tolerance)
    assert torch._C._dispatch_dump("aten::mm") == before


def test_tiled_products_are_rounded_once_across_ragged_tiles():
    torch.manual_seed(0)
    x, layer = torch.randn(600, 1100).bfloat16(), torch.nn.Linear(1100, 513).bfloat16()
    exact = torch.nn.functional.linear(x.double(), layer.weight.double(), layer.bias.double())
    with cpu_products.tiled():
        (result := layer(x)).sum().backward()
    tolerance = {"rtol": torch.finfo(torch.bfloat16).eps / 2, "atol": 1e-4}
    torch.testing.assert_close(result.double(), exact, **tolerance)
    torch.testing.assert_close(layer.weight.grad[-1].double(), x.double().sum(0), **tolerance)


@pytest.mark.parametrize(
    ("recipe", "model"), [("gpt", "gpt-tiny"), ("llama", "llama-tiny"), ("roberta", "roberta-tiny")]
)
def test_the_small_recipes_train(ranks, english, recipe, model):
    report = ranks(1).run(train, english, model=model, config=SMALL_RECIPES / f"{recipe}.json")[0]
    assert report["validation_loss"] < report["losses"][0] - 0.3


def _batch_of(config, **flags):
    with warnings_of_ours() as warned:
        made = settings.ds_config(Options(config, config=config, **flags), models.find("gpt-tiny").config)
    return made["train_micro_batch_size_per_gpu"], made["gradient_accumulation_steps"], len(warned)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({"micro_batch": 4}, (4, 128, 0)),
        ({"micro_batch": 4, "tp": 2}, (4, 256, 0)),
        ({"micro_batch": 5}, (5, 102, 1)),
        ({"micro_batch": 4, "accumulation": 3}, (4, 3, 0)),
    ],
    ids=str,
)
def test_another_micro_batch_keeps_a_recipes_global_batch(ranks, flags, expected):
    assert ranks(2).run(_batch_of, SMALL_RECIPES.parent / "gpt-125m.json", **flags)[0] == expected


def test_a_masked_model_has_the_same_losses_on_one_rank_and_on_two(ranks, english):
    one, two = (ranks(size).run(train, english, model="bert-tiny", accumulation=2 // size)[0] for size in (1, 2))
    assert two["losses"] == pytest.approx(one["losses"], rel=2e-3)
    assert two["validation_loss"] == pytest.approx(one["validation_loss"], rel=2e-3)


@pytest.mark.parametrize("mode", ["exact", "fp32-master"])
def test_berts_second_phase_starts_from_the_first_ones_full_weights(ranks, english, tmp_path, mode):
    common = {"model": "bert-tiny", "mode": mode, "metrics_every": 1}
    first = ranks(1).run(train, english, **common, config=SMALL_RECIPES / "bert-phase1.json", out=tmp_path / "1")[0]
    phase2 = {"config": SMALL_RECIPES / "bert-phase2.json", "init_from": tmp_path / "1", "seq_len": 64, "steps": 4}
    second = ranks(1).run(train, english, **common, **phase2)[0]
    assert [record["step"] for record in second["history"]] == [1, 2, 3, 4]
    assert second["history"][0]["update_norm"] == 0  # the new schedule starts at a rate of zero
    assert second["history"][0]["param_norm"] == pytest.approx(first["history"][-1]["param_norm"], rel=1e-8)
    assert second["losses"][0] < first["losses"][0] - 0.5


def test_fp16_learns_like_stock_adamw_in_fewer_bytes(ranks, english):
    ours, stock = (ranks(1).run(train, english, dtype="fp16", mode=m, steps=20)[0] for m in ("plus", "fp32-master"))
    assert ours["validation_loss"] < ours["losses"][0] - 1
    assert ours["validation_loss"] == pytest.approx(stock["validation_loss"], rel=5e-3)
    assert [run["bytes_per_parameter_per_rank"] for run in (ours, stock)] == pytest.approx([12, 16], rel=0.03)


def test_a_config_with_sgd_trains_like_stock_sgd(ranks, english, tmp_path):
    (config := tmp_path / "sgd.json").write_text(
        json.dumps({"optimizer": {"type": "CollageSGD", "params": {"momentum": 0.9}}})
    )
    options = {"config": config, "lr": 0.05, "zero": 2}
    ours, stock = (ranks(1).run(train, english, **options, mode=mode)[0] for mode in ("plus", "fp32-master"))
    assert ours["validation_loss"] < ours["losses"][0] - 0.3
    assert ours["validation_loss"] == pytest.approx(stock["validation_loss"], rel=1e-3)
