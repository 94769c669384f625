"""Weights that are written from outside: what is changed holds exactly, and what is not keeps its δ."""

import warnings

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

from ds_collage.training.memory_use import live_tensor_bytes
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
    toy.set_rate(engine, 0.0)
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
    before, ones, norm = toy.weights(engine), toy.visible(engine)["norm.weight"] == 1, engine.module.norm
    with deepspeed.zero.GatheredParameters(engine.module.parameters(), modifier_rank=0):
        if engine.global_rank == 0 or stage < 3:
            norm.bias.data.fill_(0.5)
            torch.nn.init.ones_(norm.weight)  # some of these are 1 already, with a δ
    after = toy.weights(engine)
    assert_same_bits(after["embedding.weight"], before["embedding.weight"])  # gathered, but only read
    assert before["norm.weight"][ones].ne(1).any()
    _assert_holds(engine, {"norm.bias": torch.full((13,), 0.5), "norm.weight": before["norm.weight"].where(ones, 1)})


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


class _Temperatures(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor([2.65625, 4.5, 2.65625, 4.5], dtype=torch.bfloat16))

    def forward(self, _):
        return -self.weight.float().sum()


def _clamped_after_every_step(stage, zero, mode):
    module = _Temperatures()
    groups = [{"params": [module.weight], "weight_decay": 0.0}]
    engine = toy.engine(stage, mode, module=module, groups=groups, zero=zero)
    for _ in range(200):
        toy.train(engine, 1)
        with deepspeed.zero.GatheredParameters(module.weight, modifier_rank=0), torch.no_grad():
            module.weight.clamp_(0, 4.6)
    return safe_get_full_fp32_param(module.weight).tolist()


@LAYOUTS
def test_a_clamp_keeps_the_delta_of_what_it_leaves_alone(ranks, stage, zero):
    size = 2 if stage == 3 else 1
    for mode in ("plus", "exact", "stock")[: 1 if zero else 3 if stage else 2]:  # stock's stage 0 has no accessor
        free, bound, *_ = ranks(size).run(_clamped_after_every_step, stage, zero, mode)[0]
        assert free == pytest.approx(2.856, abs=0.005)
        assert mode == "stock" or bound == pytest.approx(4.6, abs=0.02)  # stock's master copy escapes the clamp


def _load(engine, weights, only_on_first_rank=False):
    with deepspeed.zero.GatheredParameters(engine.module.parameters(), modifier_rank=0):
        if not (only_on_first_rank and engine.global_rank and engine.zero_optimization_stage() == 3):
            engine.module.load_state_dict(weights)


def _copy_in(engine, weights):
    with deepspeed.zero.GatheredParameters(engine.module.parameters(), modifier_rank=0):
        for name, param in engine.module.named_parameters():
            param.data.copy_(weights[name])


SWAPS = {"load": (_load, torch.bfloat16), "fp32 load": (_load, torch.float32), "copy": (_copy_in, torch.bfloat16)}


def _average_swapped_in_and_out(stage, zero, mode):
    def run(swap=None, dtype=None):
        engine = toy.engine(stage, mode, zero=zero)
        toy.set_rate(engine, 1e-6)
        for _ in range(3):
            toy.train(engine, 2)
            if swap:
                stash = toy.visible(engine)
                swap(engine, {name: (0.99 * weight.float()).to(dtype) for name, weight in stash.items()})
                toy.weights(engine)  # a reader in between changes nothing
                swap(engine, stash)
        return toy.weights(engine)

    undisturbed = run()
    for name, how in SWAPS.items():
        assert_same_bits(run(*how), undisturbed, name)


@pytest.mark.parametrize("mode", ["plus", "exact"])
@LAYOUTS
def test_swapping_an_average_in_and_out_loses_no_bit(ranks, stage, zero, mode):
    ranks(2).run(_average_swapped_in_and_out, stage, zero, mode)


@pytest.mark.parametrize("stage", [1, 2, 3])
def test_stock_adamw_loses_none_either(ranks, stage):
    ranks(2).run(_average_swapped_in_and_out, stage, {}, "stock")


def _loaded_to_stay(folder, stage, zero):
    engine = _trained(stage, zero, mode="exact")
    before, edited = toy.weights(engine), toy.visible(engine)
    edited["layers.0.weight"][3] = before["layers.0.weight"][3] = 0
    _load(engine, edited)
    assert_same_bits(toy.weights(engine), before)

    other = toy.model(seed=1, dtype=torch.float32).state_dict()
    _load(engine, other, only_on_first_rank=True)
    with pytest.warns(UserWarning, match="overwritten since the last step"):
        engine.save_checkpoint(folder)
    resumed = toy.engine(stage, "exact", zero=zero)
    resumed.load_checkpoint(folder)
    for each in (engine, resumed):
        toy.set_rate(each, 0.0)
        toy.train(each, 1)
        assert_same_bits(toy.weights(each), {name: other[name] for name in before})


@LAYOUTS
def test_an_edit_keeps_the_other_deltas_and_an_fp32_load_holds_exactly(ranks, tmp_path, stage, zero):
    ranks(2).run(_loaded_to_stay, tmp_path, stage, zero)


def _saved_around_a_swap(folder, stage):
    engine = toy.engine(stage, module=toy.model(width=256))
    toy.train(engine, 2)
    stash, trained = toy.visible(engine), toy.weights(engine)
    average = {name: 0.5 * weight for name, weight in stash.items()}
    used = live_tensor_bytes()
    _load(engine, average)
    assert live_tensor_bytes() - used < 0.02 * sum(weight.numel() for weight in trained.values())
    with pytest.warns(UserWarning, match="put the trained weights back before save_checkpoint"):
        engine.save_checkpoint(folder)
    _load(engine, stash)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="ds-collage")
        engine.save_checkpoint(folder)
    assert_same_bits(toy.weights(engine), trained)


@pytest.mark.parametrize("stage", [0, 1, 2, 3])
def test_a_swap_takes_no_copy_and_a_save_in_the_middle_of_it_warns(ranks, tmp_path, stage):
    ranks(2).run(_saved_around_a_swap, tmp_path, stage)


def _assigned():
    engine = _trained(2, {})
    with pytest.warns(UserWarning, match="load without assign"):
        engine.module.load_state_dict(toy.model(seed=1).state_dict(), assign=True)


def test_a_load_that_replaces_the_parameters_warns(ranks):
    ranks(1).run(_assigned)


def _warnings_of_a_swap(stage, by_arithmetic):
    """Evaluates with an adapter merged into one layer, at each step."""
    engine, adapter = toy.engine(stage, "exact", width=40), 0.05 * torch.randn(40, 40).bfloat16()
    weight = engine.module.layers[0].weight
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(12):
            toy.train(engine, 1)
            with deepspeed.zero.GatheredParameters([weight], modifier_rank=0, enabled=stage == 3):
                kept = weight.data.clone()
                weight.data += adapter.to(weight.device)
                weight.data.copy_(weight.data - adapter.to(weight.device) if by_arithmetic else kept)
    return ["unmerging" in str(warning.message) for warning in caught if "ds-collage" in str(warning.message)]


@pytest.mark.parametrize("stage", [0, 2, 3])
def test_merging_and_unmerging_at_each_step_is_warned_of_and_putting_a_copy_back_is_not(ranks, stage):
    assert ranks(1).run(_warnings_of_a_swap, stage, True) == [[True]]
    assert ranks(1).run(_warnings_of_a_swap, stage, False) == [[]]
