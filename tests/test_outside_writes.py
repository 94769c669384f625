"""Weights that are set from outside keep no stale δ, and weights that arrive in fp32 keep their low bits."""

from types import SimpleNamespace

import deepspeed
import pytest
import torch
from deepspeed.runtime.zero.offload_config import OffloadStateTypeEnum
from deepspeed.utils import (
    safe_get_full_fp32_param,
    safe_get_full_optimizer_state,
    safe_get_local_fp32_param,
    safe_set_full_fp32_param,
    safe_set_full_optimizer_state,
    safe_set_local_fp32_param,
)

from support import toy
from support.oracle import assert_same_bits

LAYOUTS = pytest.mark.parametrize(
    ("stage", "zero"), [(0, {}), (1, {}), (2, {}), (3, {}), (2, toy.CPU_OFFLOAD), (3, toy.CPU_OFFLOAD)]
)


def _trained(stage, zero, seed=0, mode="plus"):
    engine = toy.engine(stage, mode, module=toy.model(seed), zero=zero)
    toy.train(engine, 4)
    return engine


def _assert_holds(engine, expected):
    """Through a step at a rate of zero."""
    for group in engine.basic_optimizer.param_groups:
        group["lr"] = 0.0
    toy.train(engine, 1)
    weights, visible = toy.weights(engine), toy.visible(engine)
    for name in expected.keys() & weights.keys():
        assert_same_bits(weights[name], expected[name].float(), name)
        assert_same_bits(visible[name], expected[name].bfloat16(), name)


def _load_module_only(folder, stage, zero):
    other, engine = _trained(stage, zero, seed=1), _trained(stage, zero)
    other.save_checkpoint(folder)
    engine.load_checkpoint(folder, load_module_only=True)
    assert toy.steps(engine) == {4}
    _assert_holds(engine, toy.visible(other))


@LAYOUTS
def test_load_module_only(ranks, tmp_path, stage, zero):
    ranks(2).run(_load_module_only, tmp_path, stage, zero)


def _load_state_dict(stage, zero):
    engine, other = _trained(stage, zero), toy.model(seed=1).state_dict()
    with deepspeed.zero.GatheredParameters(engine.module.parameters(), modifier_rank=0):
        engine.module.load_state_dict(other)
    _assert_holds(engine, other)


@LAYOUTS
def test_load_state_dict(ranks, stage, zero):
    ranks(2).run(_load_state_dict, stage, zero)


def _gathered(stage, zero):
    engine = _trained(stage, zero)
    before, norm = toy.weights(engine), engine.module.norm
    with deepspeed.zero.GatheredParameters(engine.module.parameters(), modifier_rank=0):
        if engine.global_rank == 0 or stage < 3:
            norm.bias.data.fill_(0.5)
            torch.nn.init.ones_(norm.weight)  # some of these are 1 already, with a δ
    after = toy.weights(engine)
    assert_same_bits(after["embedding.weight"], before["embedding.weight"])  # gathered, but only read
    _assert_holds(engine, {"norm.bias": torch.full((13,), 0.5), "norm.weight": torch.ones(13)})


@LAYOUTS
def test_gathered_parameters_with_a_modifier_rank(ranks, stage, zero):
    ranks(2).run(_gathered, stage, zero)


def _setters(stage, zero):
    engine = _trained(stage, zero)
    value = (1 + torch.arange(13) * 2.0**-13).to(engine.device)  # a pair holds these, and one bf16 does not
    bias = engine.module.norm.bias
    safe_set_full_optimizer_state(bias, value, "exp_avg_sq")
    assert torch.equal(safe_get_full_optimizer_state(bias, "exp_avg_sq"), value)
    safe_set_full_fp32_param(bias, value)
    _assert_holds(engine, {"norm.bias": value.cpu()})
    with pytest.raises(ValueError, match="norm.bias"):
        safe_set_full_fp32_param(bias, value[:5])
    if stage == 3:
        safe_set_local_fp32_param(bias, safe_get_local_fp32_param(bias) * 2)
        assert torch.equal(safe_get_full_fp32_param(bias), value * 2)


@LAYOUTS
def test_the_setters_split_the_value(ranks, stage, zero):
    ranks(2).run(_setters, stage, zero)


def _given_in_fp32(stage, zero):
    module = toy.model(seed=torch.distributed.get_rank(), dtype=torch.float32)
    module.offset = module.offset.bfloat16()
    first_ranks = {name: param.detach() for name, param in toy.model(dtype=torch.float32).named_parameters()}
    engine = toy.engine(stage, module=module, zero=zero)
    torch.testing.assert_close(toy.weights(engine), first_ranks, rtol=2**-16, atol=0)
    assert_same_bits(toy.visible(engine)["embedding.weight"], first_ranks["embedding.weight"].bfloat16())


@LAYOUTS
def test_a_model_given_in_fp32_keeps_the_first_ranks_low_bits(ranks, stage, zero):
    ranks(2).run(_given_in_fp32, stage, zero)


def _offload_states(stage, include):
    plain, moved = (_trained(stage, {}, mode="exact" if include else "plus") for _ in range(2))
    moved.offload_states(include, pin_memory=False)
    assert {state["param_delta"].device.type for state in moved.basic_optimizer.state.values()} == {"cpu"}
    moved.reload_states()
    assert not moved.optimizer.copied_shards()
    toy.train(plain, 2), toy.train(moved, 2)
    assert_same_bits(toy.everything(moved), toy.everything(plain))


@pytest.mark.parametrize("include", [None, [OffloadStateTypeEnum.optim_states, OffloadStateTypeEnum.hp_params]])
@pytest.mark.parametrize("stage", [1, 2, 3])
def test_offload_states_and_back_changes_no_bit(ranks, stage, include):
    ranks(2).run(_offload_states, stage, include)


def _where_states_go(stage):
    """The meta device stands in for another one, which a machine without a GPU does not have."""
    engine = _trained(stage, {})
    engine.offload_states([OffloadStateTypeEnum.optim_states], device=SimpleNamespace(value="meta"), pin_memory=False)
    states = engine.basic_optimizer.state.values()
    return {(key, value.device.type) for state in states for key, value in state.items() if key != "step"}


@pytest.mark.parametrize("stage", [2, 3])
def test_offload_states_moves_both_deltas(ranks, stage):
    keys = ("param_delta", "exp_avg", "exp_avg_sq", "exp_avg_sq_delta")
    assert ranks(1).run(_where_states_go, stage) == [{(key, "meta") for key in keys}]
