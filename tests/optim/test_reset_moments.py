"""However the moments are reset from outside, the next step is AdamW's, and the weights keep their low bits."""

import collections

import pytest
import torch
from deepspeed.utils import safe_set_full_optimizer_state

from ds_collage import CollageAdamW, CollageSGD
from support import toy
from support.oracle import assert_same_bits

MOMENTS = ("exp_avg", "exp_avg_sq")


def _each_moment(change):
    def reset(optimizer):
        for state in optimizer.state.values():
            for key in MOMENTS:
                change(state, key)

    return reset


def _each_entry(change):
    return lambda optimizer: [change(optimizer.state, param) for param in list(optimizer.state)]


def _zero_the_count_too(optimizer):
    RESETS["zeroed"](optimizer)
    for state in optimizer.state.values():
        state["step"].zero_()


RESETS = {
    "zeroed": _each_moment(lambda state, key: state[key].zero_()),
    "zeroed through data": _each_moment(lambda state, key: state[key].data.zero_()),
    "scaled away": _each_moment(lambda state, key: state[key].mul_(1e-20)),
    "replaced": _each_moment(lambda state, key: state.update({key: torch.zeros_like(state[key])})),
    "replaced in fp32": _each_moment(lambda state, key: state.update({key: torch.zeros(state[key].shape)})),
    "deleted": _each_moment(lambda state, key: state.pop(key)),
    "zeroed with the count": _zero_the_count_too,
    "entry cleared": _each_entry(lambda state, param: state[param].clear()),
    "entry replaced": _each_entry(lambda state, param: state.update({param: {}})),
    "entry deleted": _each_entry(lambda state, param: state.pop(param)),
    "all cleared": lambda optimizer: optimizer.state.clear(),
    "all replaced": lambda optimizer: setattr(optimizer, "state", collections.defaultdict(dict)),
}
PLAIN_RESETS = {
    **RESETS,
    "empty state loaded": lambda optimizer: optimizer.load_state_dict({**optimizer.state_dict(), "state": {}}),
}


def _step(optimizer, generator):
    (param,) = optimizer.param_groups[0]["params"]
    param.grad = (1e-3 * torch.randn(param.shape, generator=generator)).bfloat16().to(param)
    optimizer.step()


@pytest.mark.parametrize("reset", PLAIN_RESETS)
@pytest.mark.parametrize("options", [{"mode": "plus"}, {"mode": "exact"}, {"arithmetic": "paper"}], ids=str)
def test_the_step_after_a_reset_is_that_of_torchs_adamw(device, options, reset):
    def moved(kind, dtype, full, **options):
        param = torch.nn.Parameter(torch.full((4096,), 0.02, dtype=torch.bfloat16, device=device).to(dtype))
        optimizer, generator = kind([param], lr=1e-4, weight_decay=0, **options), torch.Generator().manual_seed(0)
        for _ in range(20):
            _step(optimizer, generator)
        before = full(optimizer, param)
        PLAIN_RESETS["zeroed" if kind is torch.optim.AdamW and reset == "deleted" else reset](optimizer)
        assert_same_bits(full(optimizer, param), before)
        _step(optimizer, generator)
        return full(optimizer, param) - before

    if reset == "replaced in fp32" and device.type != "cpu":
        pytest.skip("torch's AdamW does not fetch a moment from the host")
    ours = moved(CollageAdamW, torch.bfloat16, CollageAdamW.full_precision, **options)
    stock = moved(torch.optim.AdamW, torch.float32, lambda _, param: param.detach().clone())
    torch.testing.assert_close(ours, stock, rtol=0.02, atol=5e-7)


@pytest.mark.parametrize("reset", [name for name in PLAIN_RESETS if name != "scaled away"])
@pytest.mark.parametrize("mode", ["compact8", "compact7"])
def test_a_compact_modes_moments_are_zero_after_a_reset(mode, reset):
    param, generator = torch.nn.Parameter(torch.full((4096,), 0.02, dtype=torch.bfloat16)), torch.Generator()
    optimizer = CollageAdamW([param], lr=1e-4, weight_decay=0, mode=mode)
    for _ in range(20):
        _step(optimizer, generator)
    before = optimizer.full_precision(param)
    PLAIN_RESETS[reset](optimizer)
    param.grad.zero_()
    optimizer.step()
    assert_same_bits(optimizer.full_precision(param), before)
    assert not any(optimizer.state[param][key].any() for key in MOMENTS)


def test_a_row_of_moments_and_sgds_buffer_leave_no_delta_behind():
    generator = torch.Generator().manual_seed(0)
    for kind, key, options in (CollageAdamW, "exp_avg_sq", {}), (CollageSGD, "momentum_buffer", {"momentum": 0.9}):
        param = torch.nn.Parameter(torch.ones(2, 64, dtype=torch.bfloat16))
        optimizer = kind([param], **options)
        for _ in range(5):
            _step(optimizer, generator)
        state = optimizer.state[param]
        state[key].data[0] = 0
        param.grad.zero_()
        optimizer.step()
        assert not state[key][0].any() and not state[f"{key}_delta"][0].any()
        assert state[f"{key}_delta"][1].any()


def test_a_cleared_state_is_saved_with_its_delta():
    param = torch.nn.Parameter(torch.ones(64, dtype=torch.bfloat16))
    optimizer, loader = CollageAdamW([param]), CollageAdamW([param])
    _step(optimizer, torch.Generator().manual_seed(0))
    before = optimizer.full_precision(param)
    optimizer.state.clear()
    loader.load_state_dict(optimizer.state_dict())
    assert_same_bits(loader.full_precision(param), before)


def test_a_moment_of_another_size_is_named():
    param = torch.nn.Parameter(torch.ones(64, dtype=torch.bfloat16))
    optimizer, generator = CollageAdamW([param]), torch.Generator()
    _step(optimizer, generator)
    optimizer.state[param]["exp_avg"] = torch.zeros(3)
    with pytest.raises(ValueError, match=r"exp_avg in shape \(3,\)"):
        _step(optimizer, generator)


def _with_the_setters(engine):
    for param in engine.module.parameters():
        for key in MOMENTS:
            safe_set_full_optimizer_state(param, torch.zeros(toy.shape(param), device=engine.device), key)


def _largest_moves(folder, stage, zero, mode, resets):
    moves = {}
    for name in resets:
        engine = toy.engine(stage, mode, zero=zero)
        toy.train(engine, 4)
        before = toy.weights(engine)
        _with_the_setters(engine) if name == "setters" else RESETS[name](engine.basic_optimizer)
        if name == "all cleared" and mode != "stock":
            engine.save_checkpoint(folder)
            engine.load_checkpoint(folder)
        assert_same_bits(toy.weights(engine), before, name)
        toy.train(engine, 1)
        moves[name] = max((weight - before[key]).abs().max().item() for key, weight in toy.weights(engine).items())
    return moves


@pytest.mark.parametrize(
    ("stage", "zero", "mode"),
    [(0, {}, "exact"), (1, {}, "plus"), (2, {}, "exact"), (3, {}, "plus"), (3, toy.CPU_OFFLOAD, "exact")],
)
def test_under_an_engine_too(ranks, tmp_path, stage, zero, mode):
    ours = ranks(2).run(_largest_moves, tmp_path, stage, zero, mode, [*RESETS, "setters"])[0]
    stock = ranks(2).run(_largest_moves, tmp_path, stage or 1, {}, "stock", ["zeroed", "all cleared"])[0]
    for name, move in ours.items():
        restarts = name.startswith(("entry", "all")) or "count" in name
        assert move == pytest.approx(stock["all cleared" if restarts else "zeroed"], rel=0.02), name
