"""fp16 models under DeepSpeed's loss scaling, and under torch's GradScaler."""

import copy
import math

import pytest
import torch

from ds_collage import CollageAdamW
from support import toy
from support.oracle import Fp64AdamW, assert_same_bits, movement_error
from support.pipelines import pipeline, train_pipeline

# The scale doubles every other step, so each test passes through such steps.
RESTLESS = {"initial_scale_power": 6, "loss_scale_window": 2, "hysteresis": 1}
LAYOUTS = pytest.mark.parametrize(
    ("stage", "zero"), [(0, {}), (1, {}), (2, {}), (3, {}), (2, toy.CPU_OFFLOAD), (3, toy.CPU_OFFLOAD)]
)


@pytest.mark.parametrize(("mode", "bound"), [("light", 0.02), ("plus", 2e-3)])
def test_delta_and_moments_far_below_fp16s_range_do_not_underflow(device, mode, bound):
    torch.manual_seed(0)
    param = torch.nn.Parameter((1e-4 * torch.randn(999, device=device)).half())
    options = {"lr": 1e-8, "eps": 1e-12}
    optimizer, oracle = CollageAdamW([param], **options, mode=mode), Fp64AdamW([{"params": {"w": param}}], **options)
    for _ in range(100):
        param.grad = (1e-6 * (1 + torch.randn(999, device=device))).half()
        oracle.step({"w": param.grad})
        optimizer.step()
    assert {value.dtype for key, value in optimizer.state[param].items() if key != "step"} == {torch.bfloat16}
    assert oracle.error({"w": optimizer.full_precision(param)}) < bound
    resumed = CollageAdamW([twin := copy.deepcopy(param)], mode=mode)
    resumed.load_state_dict(optimizer.state_dict())
    assert_same_bits(resumed.state[twin], optimizer.state[param])


@pytest.mark.parametrize("options", [{"mode": "exact"}, {"mode": "bf16"}, {"arithmetic": "paper"}])
def test_what_is_defined_for_bf16_only_is_refused(options):
    with pytest.raises(ValueError, match="is for bf16 weights"):
        CollageAdamW([torch.nn.Parameter(torch.ones(3).half())], **options)


def test_grad_scaler_unscales_in_the_kernel_and_skips_an_overflow(device):
    params = [torch.nn.Parameter(torch.linspace(1, 2, 40, device=device).half()) for _ in range(2)]
    scaled, plain = (CollageAdamW([param]) for param in params)
    scaler = torch.amp.GradScaler(device.type, init_scale=2.0**8)
    for factor in (0.25, 1e4, 0.5):
        for param, loss_of in zip(params, (scaler.scale, lambda loss: loss), strict=True):
            param.grad = None
            loss_of((param.float() * factor).sum()).backward()
        grad = params[0].grad.clone()
        scaler.step(scaled)
        scaler.update()
        assert torch.equal(params[0].grad, grad)
        if factor < 1:
            plain.step()
    assert scaler.get_scale() == 2**7
    assert scaled.state[params[0]]["step"] == 2
    assert_same_bits(scaled.state[params[0]], plain.state[params[1]])


def _follow(stage, zero, fp16):
    engine = toy.engine(stage, zero=zero, fp16=fp16, gradient_clipping=0.5, gradient_accumulation_steps=2)
    error = toy.follow_oracle(engine)
    assert not engine.optimizer.copied_shards()
    return error, engine.optimizer.loss_scale, engine.skipped_steps


@LAYOUTS
def test_follows_fp64_adamw_while_the_scale_rises(ranks, stage, zero):
    for error, scale, skipped in ranks(2).run(_follow, stage, zero, RESTLESS):
        assert error < 3e-3
        assert (scale, skipped) == (2**9, 0)


def test_a_static_scale_stays(ranks):
    error, scale, _ = ranks(2).run(_follow, 0, {}, {"loss_scale": 32})[0]
    assert (error < 3e-3, scale) == (True, 32)


def _beside_stock(stage):
    fp16 = {"initial_scale_power": 18, "hysteresis": 1}
    ours, stock = toy.engine(stage, fp16=fp16), toy.engine(stage, "stock", fp16=fp16)
    start = toy.weights(ours)
    toy.train(ours, 14), toy.train(stock, 14)
    assert 0 < ours.skipped_steps == stock.skipped_steps < 8
    assert toy.steps(ours) == {14 - ours.skipped_steps}
    assert ours.optimizer.loss_scale == stock.optimizer.loss_scale
    assert float(ours.get_global_grad_norm()) == pytest.approx(float(stock.get_global_grad_norm()), rel=0.01)
    return movement_error(toy.weights(ours), toy.weights(stock), start)


@pytest.mark.parametrize("stage", [2, 3])
def test_skips_and_backs_off_as_stock_adamw_does(ranks, stage):
    assert max(ranks(2).run(_beside_stock, stage)) < 0.02


def _backing_off():
    engine = toy.engine(0, fp16={"initial_scale_power": 18, "hysteresis": 1})
    toy.train(engine, 14)
    return engine.skipped_steps, engine.optimizer.loss_scale, toy.steps(engine)


def test_stage_0_halves_the_scale_for_each_skipped_step(ranks):
    for skipped, scale, steps in ranks(2).run(_backing_off):
        assert (0 < skipped < 8, scale, steps) == (True, 2 ** (18 - skipped), {14 - skipped})


def _pipeline_norm(stage, mode):
    return train_pipeline(pipeline(2, stage, mode, fp16={"initial_scale_power": 8}), 3)


@pytest.mark.parametrize("stage", [0, 1])
def test_a_pipeline_scales_its_loss(ranks, stage):
    ours, stock = ranks(2).run(_pipeline_norm, stage, "plus")[0], ranks(2).run(_pipeline_norm, 1, "stock")[0]
    assert math.isfinite(ours) and ours == pytest.approx(stock, rel=0.01)


def _switch(folder, stage, saved_mode, mode):
    saver, loader = toy.engine(stage, saved_mode, fp16=RESTLESS), toy.engine(stage, mode, fp16=RESTLESS)
    toy.train(saver, 5)
    saver.save_checkpoint(folder)
    loader.load_checkpoint(folder)
    torch.testing.assert_close(toy.weights(loader), toy.weights(saver), rtol=2**-19, atol=1e-9)
    assert loader.optimizer.loss_scale == saver.optimizer.loss_scale == 2**8


@pytest.mark.parametrize(("stage", "saved_mode", "mode"), [(2, "stock", "plus"), (3, "plus", "stock")])
def test_the_scale_survives_a_switch_from_or_to_stock_adamw(ranks, tmp_path, stage, saved_mode, mode):
    ranks(2).run(_switch, tmp_path, stage, saved_mode, mode)


def _given_in_fp32():
    module = toy.model(dtype=torch.float32)
    module.offset, given = module.offset.half(), {name: p.detach().clone() for name, p in module.named_parameters()}
    torch.testing.assert_close(toy.weights(toy.engine(2, module=module, fp16={})), given, rtol=2**-19, atol=1e-9)


def test_a_model_given_in_fp32_keeps_its_low_bits(ranks):
    ranks(2).run(_given_in_fp32)
