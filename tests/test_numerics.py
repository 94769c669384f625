"""The optimizer without an engine, against fp64 AdamW and values that can be worked out by hand."""

import pytest
import torch

from ds_collage import CollageAdamW
from support.oracle import Fp64AdamW

MODES = ["light", "plus"]


def run(start, grads, **options):
    param = torch.nn.Parameter(start.bfloat16())
    optimizer = CollageAdamW([param], **options)
    for grad in grads:
        param.grad = grad.to(param)
        optimizer.step()
    return optimizer, param


def movement_error(device, shrinking, mode, arithmetic, weight_size=0.02, lr=1e-4, beta2=0.999):
    """8,192 weights and 2,000 gradients of size 1e-3, as in docs/numerics.md."""
    generator = torch.Generator().manual_seed(0)
    start = (weight_size * torch.randn(8192, generator=generator)).bfloat16()
    trend = 0.3 * torch.randn(8192, generator=generator)
    sizes = [1e-3 * (0.1 ** (step / 2000) if shrinking else 1) for step in range(2000)]
    grads = [(size * (trend + torch.randn(8192, generator=generator))).bfloat16() for size in sizes]
    options = {"lr": lr, "betas": (0.9, beta2), "weight_decay": 0.1}
    oracle = Fp64AdamW([{"params": {"w": start}}], **options)
    for grad in grads:
        oracle.step({"w": grad})
    optimizer, param = run(start.to(device), grads, **options, mode=mode, arithmetic=arithmetic)
    return oracle.error({"w": optimizer.full_precision(param)})


@pytest.mark.parametrize("shrinking", [False, True])
@pytest.mark.parametrize(
    ("mode", "arithmetic", "bound"),
    [("plus", "fused", 1e-3), ("plus", "paper", 4e-3), ("light", "fused", 0.5), ("light", "paper", 0.5)],
)
def test_movement_error_against_fp64(device, shrinking, mode, arithmetic, bound):
    error = movement_error(device, shrinking, mode, arithmetic)
    print(f"{mode} {arithmetic} shrinking={shrinking}: {error:.2g}")
    assert error < bound


@pytest.mark.parametrize("arithmetic", ["fused", "paper"])
@pytest.mark.parametrize("mode", MODES)
def test_movement_error_where_the_docs_say_that_a_pair_is_too_short(device, mode, arithmetic):
    error = movement_error(device, False, mode, arithmetic, weight_size=1, lr=1e-5, beta2=0.95)
    print(f"{mode} {arithmetic} large weights, low rate: {error:.2g}")
    assert 0.02 < error < 0.6


@pytest.mark.parametrize("mode", MODES)
def test_updates_below_half_a_bf16_step_add_up(device, mode):
    optimizer, param = run(torch.ones(40, device=device), [torch.ones(40)] * 200, lr=1e-4, weight_decay=0, mode=mode)
    assert optimizer.full_precision(param).tolist() == pytest.approx([0.98] * 40, abs=1e-3)
    assert param.tolist() == pytest.approx([0.98] * 40, abs=2e-3)


@pytest.mark.parametrize("mode", MODES)
def test_weight_decay_alone_shrinks_the_weights(device, mode):
    optimizer, param = run(torch.ones(40, device=device), [torch.zeros(40)] * 1000, weight_decay=0.1, mode=mode)
    assert optimizer.full_precision(param).tolist() == pytest.approx([0.905] * 40, abs=1e-3)


@pytest.mark.parametrize("arithmetic", ["fused", "paper"])
@pytest.mark.parametrize("default_dtype", [torch.float32, torch.bfloat16])
def test_the_second_moment_decays_in_plus(device, default_dtype, arithmetic):
    torch.set_default_dtype(default_dtype)
    try:
        grads = [torch.ones(4), *[torch.zeros(4)] * 1000]
        optimizer, param = run(torch.ones(4, device=device), grads, arithmetic=arithmetic)
    finally:
        torch.set_default_dtype(torch.float32)
    state = optimizer.state[param]
    share = (state["exp_avg_sq"].double() + state["exp_avg_sq_delta"].double()) / 1e-3
    assert share.tolist() == pytest.approx([0.368] * 4, abs=3e-3)


def test_idle_moments_reach_zero_without_passing_through_subnormals(device):
    param = torch.nn.Parameter(torch.ones(4, dtype=torch.bfloat16, device=device))
    optimizer = CollageAdamW([param], betas=(0.5, 0.7))
    for step in range(250):
        param.grad = torch.full_like(param, step == 0)
        optimizer.step()
        for key in ("exp_avg", "exp_avg_sq", "exp_avg_sq_delta"):
            value = optimizer.state[param][key].abs().max().item()
            assert value == 0 or value >= torch.finfo(torch.bfloat16).tiny
    assert not optimizer.state[param]["exp_avg_sq"].any()


def test_fp32_parameters_beside_bf16_ones_get_plain_adamw(device):
    torch.manual_seed(0)
    low, high = (torch.nn.Parameter(torch.randn(99, device=device).to(t)) for t in (torch.bfloat16, torch.float32))
    optimizer, oracle = CollageAdamW([low, high]), Fp64AdamW([{"params": {"w": high}}])
    for _ in range(20):
        low.grad, high.grad = torch.randn_like(low), torch.randn_like(high)
        oracle.step({"w": high.grad})
        optimizer.step()
    assert oracle.error({"w": high}) < 1e-4
    assert set(optimizer.state[high]) == {"step", "exp_avg", "exp_avg_sq"}
