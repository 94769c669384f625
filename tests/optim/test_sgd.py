"""CollageSGD, against torch's SGD in fp64."""

import inspect

import pytest
import torch

from ds_collage import CheckpointError, CollageAdamW, CollageSGD
from support import toy
from support.oracle import Fp64SGD, assert_same_bits, movement_error


def parameter(device="cpu", dtype=torch.bfloat16):
    torch.manual_seed(0)
    return torch.nn.Parameter((0.02 * torch.randn(999)).bfloat16().to(device, dtype))


def step(optimizer, oracle=None):
    (param,) = optimizer.param_groups[0]["params"]
    param.grad = (0.01 + 0.01 * torch.randn_like(param)).bfloat16().to(param.dtype)
    optimizer.step()
    if oracle:
        oracle.step({"w": param.grad})


def test_defaults_are_torchs():
    ours, torchs = (inspect.signature(kind).parameters for kind in (CollageSGD, torch.optim.SGD))
    assert list(ours)[:6] == list(torchs)[:6]
    assert all(ours[name].default == torchs[name].default for name in list(ours)[1:6])


@pytest.mark.parametrize(
    ("mode", "arithmetic", "least", "most"),
    [("exact", "fused", 0, 1e-4), ("plus", "fused", 0, 2e-3), ("plus", "paper", 0, 0.01), ("light", "fused", 0, 0.01)]
    + [("bf16", "fused", 0.1, 1)],
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight_decay": 0.1},
        {"momentum": 0.9, "dampening": 0.5},
        {"momentum": 0.8, "nesterov": True, "weight_decay": 0.1},
    ],
    ids=str,
)
def test_follows_fp64_sgd_where_plain_bf16_does_not(device, options, mode, arithmetic, least, most):
    param = parameter(device)
    optimizer = CollageSGD([param], **options, mode=mode, arithmetic=arithmetic)
    oracle = Fp64SGD([{"params": {"w": param}}], **options)
    for _ in range(100):
        step(optimizer, oracle)
    assert least <= oracle.error({"w": optimizer.full_precision(param)}) < most


def test_there_is_a_buffer_only_once_there_is_momentum():
    param = parameter()
    optimizer, oracle = CollageSGD([param], mode="exact"), Fp64SGD([{"params": {"w": param}}])
    step(optimizer, oracle)
    assert set(optimizer.state[param]) == {"step", "param_delta"}
    for each in (optimizer, oracle.optimizer):
        each.param_groups[0]["momentum"] = 0.9
    for _ in range(5):
        step(optimizer, oracle)
    assert set(optimizer.state[param]) == {"step", "param_delta", "momentum_buffer", "momentum_buffer_delta"}
    assert oracle.error({"w": optimizer.full_precision(param)}) < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"momentum": -1}, "CollageSGD: momentum must be"),
        ({"nesterov": True}, "nesterov needs a momentum"),
        ({"nesterov": True, "momentum": 0.9, "dampening": 0.1}, "no dampening"),
        ({"nesterov": "maybe"}, "true or false"),
    ],
)
def test_bad_hyperparameters_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        CollageSGD([parameter()], **options)


def test_torchs_state_loads_and_adamws_is_refused():
    stock, adamw = torch.optim.SGD([parameter(dtype=torch.float32)], momentum=0.9), CollageAdamW([parameter()])
    step(stock), step(adamw)
    ours = CollageSGD([param := parameter()])
    ours.load_state_dict(stock.state_dict())
    assert ours.param_groups[0]["momentum"] == 0.9
    assert torch.equal(ours.state[param]["momentum_buffer"], stock.state_dict()["state"][0]["momentum_buffer"])
    with pytest.raises(CheckpointError, match="for AdamW, not for SGD"):
        ours.load_state_dict(adamw.state_dict())
    with pytest.raises(CheckpointError, match="for SGD, not for AdamW"):
        adamw.load_state_dict(ours.state_dict())


def _follow(stage, zero):
    engine = toy.engine(stage, "exact", sgd=True, zero=zero, gradient_clipping=0.5, gradient_accumulation_steps=2)
    return toy.follow_oracle(engine), type(engine.basic_optimizer), engine.basic_optimizer.kernel


@pytest.mark.parametrize(("stage", "zero"), [(0, {}), (1, {}), (2, {}), (3, {}), (2, toy.CPU_OFFLOAD)])
def test_follows_fp64_sgd_under_zero(ranks, stage, zero):
    for error, kind, kernel in ranks(2).run(_follow, stage, zero):
        assert error < 1e-3
        assert (kind, kernel != "torch") == (CollageSGD, True)


def _switch(folder, stage, saved_mode, mode):
    saver = toy.engine(stage, saved_mode, sgd=True)
    # Without momentum until the checkpoint turns it on.
    loader = toy.engine(stage, mode, sgd=True, seed=1, params={"momentum": 0, "nesterov": False})
    toy.train(saver, 3)
    saver.save_checkpoint(folder)
    loader.load_checkpoint(folder)
    start = toy.weights(saver)
    assert_same_bits(toy.weights(loader), start)
    toy.train(saver, 3), toy.train(loader, 3)
    return movement_error(toy.weights(loader), toy.weights(saver), start)


@pytest.mark.parametrize(("stage", "saved_mode", "mode"), [(2, "stock", "exact"), (3, "exact", "stock")])
def test_stock_sgd_and_ours_switch_in_mid_run(ranks, tmp_path, stage, saved_mode, mode):
    assert max(ranks(2).run(_switch, tmp_path, stage, saved_mode, mode)) < 0.01


def _from_adamw(folder):
    saver, loader = toy.engine(2), toy.engine(2, sgd=True, seed=1)
    toy.train(saver, 2)
    saver.save_checkpoint(folder)
    before = toy.everything(loader)
    with pytest.raises(CheckpointError, match="for AdamW, not for SGD.*load_optimizer_states=False"):
        loader.load_checkpoint(folder)
    assert_same_bits(toy.everything(loader), before)
    loader.load_checkpoint(folder, load_optimizer_states=False)
    assert_same_bits(toy.weights(loader), toy.weights(saver))


def test_an_engine_refuses_adamws_state_and_takes_its_weights(ranks, tmp_path):
    ranks(2).run(_from_adamw, tmp_path)
