"""The strategies that the paper compares with."""

import pytest
import torch

from ds_collage import CollageAdamW, CollageSGD
from support import toy
from support.oracle import assert_same_bits
from support.pipelines import pipeline, train_pipeline

BF16, FP32 = torch.bfloat16, torch.float32


def ones(size, device="cpu"):
    param = torch.nn.Parameter(torch.ones(size, dtype=BF16, device=device))
    param.grad = torch.ones_like(param)
    return param


@pytest.mark.parametrize("arithmetic", ["fused", "paper"])
@pytest.mark.parametrize(
    ("mode", "stored", "end"),
    [
        ("bf16", {"exp_avg": BF16, "exp_avg_sq": BF16}, 1),
        ("fp32-moments", {"exp_avg": FP32, "exp_avg_sq": FP32}, 1),
        ("stochastic", {"exp_avg": BF16, "exp_avg_sq": BF16}, 0.98),
        ("kahan", {"param_delta": BF16, "exp_avg": BF16, "exp_avg_sq": BF16}, 0.98),
        ("exact", {"param_delta": torch.int16, "exp_avg": BF16, "exp_avg_sq": BF16, "exp_avg_sq_delta": BF16}, 0.98),
    ],
)
def test_what_each_stores_and_whether_small_updates_add_up(device, mode, stored, end, arithmetic):
    param = ones(2000, device)
    optimizer = CollageAdamW([param], lr=1e-4, weight_decay=0, mode=mode, arithmetic=arithmetic)
    for _ in range(200):
        optimizer.step()
    assert {key: value.dtype for key, value in optimizer.state[param].items() if key != "step"} == stored
    assert optimizer.full_precision(param).mean().item() == pytest.approx(end, abs=1e-3 if end < 1 else 0)
    assert (optimizer.kernel == "paper") == (arithmetic == "paper" or mode == "kahan")


def test_kahan_is_the_textbook_sum():
    torch.manual_seed(0)
    param = ones(500)
    optimizer, total, lost = CollageSGD([param], lr=2**-10, mode="kahan"), param.detach().clone(), 0
    for _ in range(50):
        param.grad = torch.randn_like(param)
        optimizer.step()
        addend = -(2**-10) * param.grad + lost
        total, previous = total + addend, total
        lost = addend - (total - previous)
    assert_same_bits(
        {"weight": param.detach(), "c": optimizer.state[param]["param_delta"]}, {"weight": total, "c": lost}
    )


@pytest.mark.parametrize("share", [1 / 64, 1 / 2])
def test_stochastic_rounding_is_unbiased_and_independent_across_elements_tensors_and_steps(device, share):
    params, count = [ones(100_000, device) for _ in range(2)], 100_000
    optimizer, draws = CollageSGD(params, lr=share * 2**-8, mode="stochastic"), []
    for _ in range(2):
        optimizer.step()
        for param in params:
            assert set(param.unique().tolist()) == {1, 1 - 2**-8}
            draws.append(param.ne(1).double())
            param.data.fill_(1)
    for draw in draws:
        assert draw.mean().item() == pytest.approx(share, abs=4 * (share * (1 - share) / count) ** 0.5)
    correlations = torch.stack([*draws, *(draws[0].roll(shift) for shift in (1, 2, 32))]).corrcoef()
    assert correlations.fill_diagonal_(0).abs().max() < 4.5 / count**0.5


def _on_the_same_batches(stage, zero=None):
    engine = toy.engine(stage, "stochastic", zero=zero)
    for step in range(5):
        engine.backward(engine(torch.arange(step, step + 8, device=engine.device)))
        engine.step()
    return toy.everything(engine)


def test_stochastic_rounding_is_the_same_on_every_replica_stage_and_world_size(ranks):
    (reference,) = ranks(1).run(_on_the_same_batches, 0)
    for stage, zero in [
        (0, {}),
        (1, {"parameter_alignment": True}),
        (2, toy.CPU_OFFLOAD),
        (3, {"sub_group_size": 100}),
    ]:
        for result in ranks(2).run(_on_the_same_batches, stage, zero):
            assert_same_bits(result, reference, f"stage {stage}")


def _tied_weight():
    engine = pipeline(2, 1, "stochastic")
    train_pipeline(engine, 4)
    return toy.weights(engine)["tied_modules.embedding.weight"]


def test_a_pipelines_tied_weights_stay_equal_under_stochastic_rounding(ranks):
    assert_same_bits(*ranks(2).run(_tied_weight))
