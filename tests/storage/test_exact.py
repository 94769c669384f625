"""mode="exact": an fp32 weight, bit for bit, as the nearest bf16 and a remainder."""

import math
import os

import pytest
import torch
from deepspeed.utils import safe_get_full_optimizer_state, safe_set_full_fp32_param, safe_set_full_optimizer_state
from safetensors.torch import load_file

from ds_collage import CollageAdamW, CollageSGD
from ds_collage.optim import kernels
from ds_collage.optim.algorithms import SGD
from ds_collage.optim.batch import Batch
from ds_collage.storage import formats
from support import toy
from support.oracle import assert_same_bits, bits

# Halfway between two bf16 numbers, of which the lower is even: a cast rounds these down, and `exact` up.
TIES = 1 + (4 * torch.arange(13) + 1) * 2.0**-8


def check_split_and_join(patterns):
    value = patterns.view(torch.float32)
    high, low = formats.split(value, torch.bfloat16, formats.REMAINDER)
    joined, number = formats.join(high, low), ~value.isnan()
    assert torch.equal(joined.isnan(), ~number) and torch.equal(high.isnan(), ~number)
    assert not (number & (bits(joined) != patterns)).any()
    # torch's cast is the nearest too, and may differ only where the next bf16 is just as near.
    assert not (number & (bits(high) != bits(value.bfloat16())) & (patterns & 0xFFFF != 0x8000)).any()
    assert not (number & (patterns & 0xFFFF == 0x8000) & (bits(high) != (patterns >> 16) + 1)).any()
    return value, high, low, number


def check_kernel(kernel, patterns):
    """From zero, SGD at a rate of 1 stores the gradient's negative; at a rate of 0 it stores what it loaded."""
    value, high, low, _ = check_split_and_join(patterns)
    group = {"lr": 1, "momentum": 0, "dampening": 0, "nesterov": False, "weight_decay": 0, "mode": "exact"}
    weight, state = torch.zeros_like(high), {"param_delta": torch.zeros_like(low)}
    reachable = value.isfinite() & (value.abs() >= 2.0**-100)  # less is floored on its way through the momentum
    kernel.update(Batch(SGD, group, 1, None, [weight], [state], [-value]))
    assert not (reachable & ((bits(weight) != bits(high)) | (state["param_delta"] != low))).any()
    weight, state, finite = high.clone(), {"param_delta": low.clone()}, value.isfinite() & (value != 0)
    kernel.update(Batch(SGD, {**group, "lr": 0}, 1, None, [weight], [state], [torch.zeros_like(weight)]))
    assert not (finite & ((bits(weight) != bits(high)) | (state["param_delta"] != low))).any()


def test_split_and_join_keep_every_bit_of_a_sample():
    """Each upper half, so zeros, subnormals, infinities and NaNs too, with ties, their neighbours and random bits."""
    upper = torch.arange(-(2**15), 2**15, dtype=torch.int32)[:, None] << 16
    random = torch.randint(2**16, (2**16, 4), generator=torch.Generator().manual_seed(0), dtype=torch.int32)
    edges = torch.tensor([0, 1, 0x7FFF, 0x8000, 0x8001, 0xFFFF], dtype=torch.int32)
    for kernel in kernels.available("cpu").values():
        check_kernel(kernel, torch.cat([upper | edges, upper | random], dim=1).flatten())


@pytest.mark.skipif(not os.environ.get("DS_COLLAGE_EXHAUSTIVE"), reason="takes minutes; set DS_COLLAGE_EXHAUSTIVE=1")
def test_split_and_join_keep_every_bit_of_every_fp32_number():
    kernel, block = kernels.select(torch.device("cpu")), torch.arange(2**17, dtype=torch.int32)
    for first in range(-(2**31), 2**31, len(block)):
        check_kernel(kernel, block + first)


def test_the_weights_are_those_of_fp32_sgd_bit_for_bit(device):
    torch.manual_seed(0)
    param = torch.nn.Parameter(torch.randn(999, device=device).bfloat16())
    optimizer, master = CollageSGD([param], lr=2**-20, mode="exact"), param.detach().float()
    for _ in range(50):
        param.grad = torch.randn_like(param)
        optimizer.step()
        master -= 2**-20 * param.grad.float()
    assert_same_bits(optimizer.full_precision(param), master)
    assert optimizer.state[param]["param_delta"].dtype == torch.int16


@pytest.mark.parametrize("zero", [0.0, -0.0])
def test_a_weight_zeroed_from_outside_does_not_turn_into_nan(device, zero):
    param = torch.nn.Parameter(torch.ones(40, dtype=torch.bfloat16, device=device))
    param.grad, optimizer = torch.ones_like(param), CollageAdamW([param], lr=1e-5, mode="exact")
    optimizer.step()
    assert optimizer.state[param]["param_delta"].lt(0).all()
    param.data.fill_(zero)
    assert optimizer.full_precision(param).eq(0).all()
    optimizer.step()
    assert optimizer.full_precision(param).tolist() == pytest.approx([-1e-5] * 40, rel=0.01)


def _set_from_outside(stage, zero):
    module = toy.model(dtype=torch.float32)
    module.offset, module.norm.weight.data = module.offset.bfloat16(), TIES.clone()
    given = {name: param.detach().clone() for name, param in module.named_parameters()}
    engine = toy.engine(stage, "exact", module=module, zero=zero)
    assert_same_bits(toy.weights(engine), given)

    bias = module.norm.bias
    safe_set_full_fp32_param(bias, -TIES.to(engine.device))
    assert_same_bits(toy.weights(engine)["norm.bias"], -TIES)
    assert safe_get_full_optimizer_state(bias, "param_delta").eq(2**-8).all()
    safe_set_full_optimizer_state(bias, torch.full((13,), 2**-9, device=engine.device), "param_delta")
    assert_same_bits(toy.weights(engine)["norm.bias"], -TIES - 2**-9)
    if stage < 3:
        module.load_state_dict({"norm.bias": 2 * TIES}, strict=False)
        assert_same_bits(toy.weights(engine)["norm.bias"], 2 * TIES)
    assert math.isfinite(toy.train(engine, 1)[0])


@pytest.mark.parametrize(("stage", "zero"), [(0, {}), (2, {}), (3, {}), (2, toy.CPU_OFFLOAD)])
def test_fp32_weights_from_outside_keep_every_bit_even_at_ties(ranks, stage, zero):
    ranks(2).run(_set_from_outside, stage, zero)


def _ties_in_another_mode(stage, mode):
    module = toy.model(dtype=torch.float32)
    module.offset, module.norm.weight.data = module.offset.bfloat16(), TIES.clone()
    return toy.visible(toy.engine(stage, mode, module=module))["norm.weight"]


@pytest.mark.parametrize(("stage", "mode"), [(2, "plus"), (3, "bf16")])
def test_other_modes_round_a_tie_to_even_on_every_rank(ranks, stage, mode):
    for visible in ranks(2).run(_ties_in_another_mode, stage, mode):
        assert_same_bits(visible, TIES.bfloat16())


def _save(folder, stage, mode):
    engine = toy.engine(stage, mode)
    toy.train(engine, 4)
    engine.save_checkpoint(folder)
    return toy.weights(engine)


def _load(folder, stage, mode):
    engine = toy.engine(stage, mode, module=toy.model(seed=1))
    engine.load_checkpoint(folder)
    return toy.weights(engine)


@pytest.mark.parametrize("stage", [2, 3])
def test_fp32_master_weights_go_in_and_out_without_losing_a_bit(ranks, command, tmp_path, stage):
    masters = ranks(2).run(_save, tmp_path / "stock", stage, "stock")[0]
    assert_same_bits(ranks(2).run(_load, tmp_path / "stock", stage, "exact")[0], masters)
    assert command("reshard", tmp_path / "stock", tmp_path / "universal")[0] == 0
    assert_same_bits(ranks(1).run(_load, tmp_path / "universal", 1, "exact")[0], masters)
    ours = ranks(2).run(_save, tmp_path / "exact", stage, "exact")[0]
    assert_same_bits(ranks(2).run(_load, tmp_path / "exact", stage, "stock")[0], ours)
    assert command("export", tmp_path / "exact", tmp_path / "out")[0] == 0
    exported = load_file(tmp_path / "out" / "model.safetensors")
    assert_same_bits({name: exported[name] for name in ours}, ours)
