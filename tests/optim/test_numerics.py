"""The optimizer without an engine, against fp64 AdamW and values that can be worked out by hand."""

import functools

import pytest
import torch

from ds_collage import CollageAdamW
from support.oracle import Fp64AdamW

MODES = ["light", "plus", "exact", "kahan"]


def run(start, grads, **options):
    param = torch.nn.Parameter(start.bfloat16())
    optimizer = CollageAdamW([param], **options)
    for grad in grads:
        param.grad = grad.to(param)
        optimizer.step()
    return optimizer, param


CASES = {
    "pretraining": {},
    "shrinking gradients": {"shrink": 0.1},
    "large weights, low rate": {"weight_size": 1, "lr": 1e-5, "beta2": 0.95},
    "decay alone": {"grad_size": 0, "lr": 1.2e-4},
}


@functools.cache
def problem(weight_size=0.02, grad_size=1e-3, shrink=1, lr=1e-4, beta2=0.999):
    """8,192 weights and 2,000 gradients, as in docs/numerics.md, and where fp64 AdamW ends."""
    generator = torch.Generator().manual_seed(0)
    start = (weight_size * torch.randn(8192, generator=generator)).bfloat16()
    trend = 0.3 * torch.randn(8192, generator=generator)
    sizes = [grad_size * shrink ** (step / 2000) for step in range(2000)]
    grads = [(size * (trend + torch.randn(8192, generator=generator))).bfloat16() for size in sizes]
    options = {"lr": lr, "betas": (0.9, beta2), "weight_decay": 0.1}
    oracle = Fp64AdamW([{"params": {"w": start}}], **options)
    for grad in grads:
        oracle.step({"w": grad})
    return start, grads, options, oracle


# The error in each case, to within a fifth: where a mode is meant to fall short, it must.
EXPECTED = {
    ("exact", "fused"): [5.4e-4, 5.5e-4, 5.4e-4, 1.3e-4],
    ("plus", "fused"): [5.4e-4, 5.6e-4, 0.34, 0.11],
    ("light", "fused"): [0.033, 0.092, 0.34, 0.11],
    ("plus", "paper"): [8.7e-4, 8e-4, 0.38, 0.43],
    ("light", "paper"): [0.11, 0.15, 0.38, 0.43],
    ("kahan", "paper"): [0.11, 0.15, 0.38, 0.43],
    ("stochastic", "fused"): [0.061, 0.11, 0.91, 0.49],
    ("fp32-moments", "fused"): [0.7, 0.73, 1, 1],
    ("bf16", "fused"): [0.71, 0.74, 1, 1],
}


@pytest.mark.parametrize(("mode", "arithmetic"), EXPECTED)
def test_movement_error_against_fp64(device, mode, arithmetic):
    errors = []
    for case in CASES.values():
        start, grads, options, oracle = problem(**case)
        optimizer, param = run(start.to(device, copy=True), grads, **options, mode=mode, arithmetic=arithmetic)
        errors.append(oracle.error({"w": optimizer.full_precision(param)}))
    print(f"\n{mode}, {arithmetic}:", *(f"{name} {error:.2g};" for name, error in zip(CASES, errors, strict=True)))
    assert errors == pytest.approx(EXPECTED[mode, arithmetic], rel=0.2)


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
