"""The compact modes against fp64 AdamW. `pytest -s` prints each error, and the longest step beyond AdamW's own."""

import functools
import math

import pytest
import torch

from ds_collage import CheckpointError, CollageAdamW, CollageSGD
from ds_collage.storage.modes import assign, state_dtypes, value_of
from ds_collage.storage.table import COMPACT_MODES
from support import recording
from support.oracle import assert_same_bits

MOMENTS = ("exp_avg", "exp_avg_sq")


@pytest.fixture(scope="module")
def recorded(english):
    return recording.record(english.read_bytes())


def _path(kind, start, grads, schedule, **options):
    param = torch.nn.Parameter(start.clone())
    optimizer = kind([param], **options)
    path = [start.double()]
    for step, grad in enumerate(grads.bfloat16()):
        optimizer.param_groups[0]["lr"] = options["lr"] * schedule(step / len(grads))
        param.grad = grad.to(param.dtype)
        optimizer.step()
        path.append(optimizer.full_precision(param).double() if kind is CollageAdamW else param.detach().clone())
    return torch.stack(path)


def _paths(start, grads, schedule=lambda _: 1, modes=COMPACT_MODES, **options):
    """Those of fp64 AdamW and of each mode, and the learning rate."""
    options = {"lr": 3e-4, "weight_decay": 0.1, **options}
    exact = _path(torch.optim.AdamW, start.double(), grads, schedule, **options, fused=True)
    return (
        exact,
        {mode: _path(CollageAdamW, start, grads, schedule, **options, mode=mode) for mode in modes},
        options["lr"],
    )


# How far a step may exceed AdamW's own, in learning rates. Error feedback is limited to 7, and the rest is rounding.
BEYOND = {"compact9": 2, "compact8": 2, "compact7": 8.5, "compact6": 8.5, "exact": 0.05, "plus": 0.05, "light": 0.1}


def assert_follows(name, limits, paths, columns=slice(None)):
    exact, lr = paths[0][:, columns], paths[2]
    for (mode, path), limit in zip(paths[1].items(), limits, strict=True):
        ours = path[:, columns]
        error = (ours[-1] - exact[-1]).norm() / (exact[-1] - exact[0]).norm()
        weights_step = ours[1:].abs() * (2**-7 if mode == "compact6" else 2**-15)
        beyond = (ours.diff(dim=0).abs() - exact.diff(dim=0).abs() - weights_step).max() / lr
        print(f"{name}, {mode}: {error:.4f}, and {beyond:.2f} × lr")
        reaches_the_limit = name.startswith(("β1 0.5", "β1 0.99"))  # in every mode
        assert error < limit and beyond < (8.5 if reaches_the_limit else BEYOND[mode]), mode


@pytest.mark.parametrize(("lr", "limits"), [(3e-4, (0.005, 0.005, 0.045, 0.11)), (1e-5, (0.005, 0.02, 0.055, 0.7))])
def test_the_total_movement_on_real_gradients(recorded, lr, limits):
    assert_follows(f"lr {lr}", limits, _paths(*recorded, lr=lr))


@pytest.mark.parametrize(("lr", "limits"), [(3e-4, (0.003, 0.003, 0.14)), (1e-5, (0.003, 0.12, 0.18))])
def test_the_total_movement_of_the_larger_modes_beside_them(recorded, lr, limits):
    assert_follows(f"lr {lr}", limits, _paths(*recorded, modes=("exact", "plus", "light"), lr=lr))


def _scaled(grads, steps, factor):
    grads = grads.clone()
    grads[steps] *= factor
    return grads


def _rare(grads):
    return 1e-3 * torch.randn(grads.shape) * (torch.rand(grads.shape) < 1 / 200)


def _swinging(grads, frequency):
    steps, starts = torch.arange(len(grads))[:, None], 7 * torch.rand(grads.shape[1])
    return 1e-3 * (0.2 + torch.sin(2 * math.pi * frequency * steps + starts))


def _noise(grads, size):
    return size * (0.3 + torch.randn(grads.shape))


USUAL = (0.005, 0.005, 0.045, 0.11)
# What becomes of the recorded gradients, the options, and each mode's limit.
CASES = {
    "a thousandfold spike": (lambda g: _scaled(g, 500, 1000), {}, USUAL),
    "a thousandfold jump": (lambda g: _scaled(g, slice(500, None), 1000), {}, USUAL),
    "gradients that stop": (lambda g: _scaled(g, slice(300, None), 0), {}, USUAL),
    "a gradient in one step of 200": (_rare, {}, USUAL),
    "warm-up, and decay to zero": (None, {"schedule": lambda done: min(10 * done, (1 - done) / 0.9)}, USUAL),
    "β1 0": (None, {"betas": (0.0, 0.999)}, USUAL),
    "β1 0.5, rare gradients": (_rare, {"betas": (0.5, 0.999)}, (0.015, 0.015, 0.045, 0.11)),
    "β1 0.99": (None, {"betas": (0.99, 0.999)}, (0.025, 0.025, 0.16, 0.18)),
    "β1 0.99, a steady gradient": (
        lambda g: _noise(g, 1)[:1].expand_as(g),
        {"betas": (0.99, 0.999)},
        (0.01, 0.01, 0.1, 0.1),
    ),
    "β2 0.95": (None, {"betas": (0.9, 0.95)}, (0.002, 0.002, 0.015, 0.06)),
    "ε 0, gradients of 1e-12": (lambda g: _noise(g, 1e-12), {"eps": 0.0}, USUAL),
    "ε 1e-30, gradients of 1e4": (lambda g: _noise(g, 1e4), {"eps": 1e-30}, USUAL),
    "gradients below r's range": (lambda g: _noise(g, 1e-18), {}, (0.0005, 0.004, 0.004, 0.32)),
    "period 4": (lambda g: _swinging(g, 1 / 4), {}, USUAL),
    **{
        f"the period of the stride {stride:.3f}": (
            lambda g, stride=stride: _swinging(g, stride),
            {},
            (0.006, 0.006, 0.1, 0.13),
        )
        for stride in ((5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1)
    },
}


WIDTH = 512


@pytest.fixture(scope="module")
def side_by_side(recorded):
    """Cases with the same options run as columns of one tensor, since a step's cost hardly depends on its size."""

    @functools.cache
    def run(names):
        start, grads, changed = recorded[0][:WIDTH], recorded[1][:1000, :WIDTH].float(), []
        for change, _, _ in map(CASES.get, names):
            torch.manual_seed(0)
            changed.append(change(grads) if change else grads)
        return _paths(start.repeat(len(names)), torch.cat(changed, dim=1), **CASES[names[0]][1])

    return run


@pytest.mark.parametrize("case", CASES)
def test_hard_cases(side_by_side, case):
    _, options, limits = CASES[case]
    names = tuple(name for name in CASES if CASES[name][1] == options)
    first = WIDTH * names.index(case)
    assert_follows(case, limits, side_by_side(names), slice(first, first + WIDTH))


@pytest.mark.parametrize("mode", COMPACT_MODES)
@pytest.mark.parametrize(("size", "eps"), [(1e6, 1e-8), (1e15, 1e-8), (1e-16, 0.0), (1e-38, 0.0)])
def test_beyond_the_range_of_r_steps_stay_short_and_go_downhill(mode, size, eps):
    torch.manual_seed(0)
    grads, start = _noise(torch.empty(200, 256), size), torch.zeros(256, dtype=torch.bfloat16)
    path = _path(CollageAdamW, start, grads, lambda _: 1, lr=1e-3, eps=eps, mode=mode)
    assert path.diff(dim=0).abs().max() < 13e-3 and path[-1].mean() <= 0
    assert size < 1e-30 or path[-1].mean() < -1e-4


@pytest.mark.parametrize(
    ("mode", "size", "eps", "least", "most"),
    [
        ("compact8", 1e4, 1e-8, 0.99, 1.01),
        ("compact8", 3e5, 1e-8, 2, 8),
        ("exact", 1e-12, 1e-15, 0.99, 1.01),
        ("exact", 5e-15, 1e-15, 2, 32),
        ("exact", 5e-15, 1e-12, 0.99, 1.01),
    ],
)
def test_the_documented_ends_of_the_gradients_range(mode, size, eps, least, most):
    torch.manual_seed(0)
    grads, start = _noise(torch.empty(1500, 64), size), torch.zeros(64, dtype=torch.bfloat16)
    exact, paths, _ = _paths(start, grads, modes=[mode], eps=eps, weight_decay=0)
    assert least < paths[mode][-1].norm() / exact[-1].norm() < most


def _stepped(mode, steps=5, size=1000):
    torch.manual_seed(0)
    param = torch.nn.Parameter(torch.randn(size).bfloat16())
    optimizer = CollageAdamW([param], mode=mode)
    for _ in range(steps):
        param.grad = torch.randn(size).bfloat16() * (torch.arange(size) > 9)
        optimizer.step()
    return param, optimizer


@pytest.mark.parametrize("mode", COMPACT_MODES)
def test_the_name_is_the_bytes_and_a_rate_of_zero_moves_nothing(mode):
    param, optimizer = _stepped(mode)
    tensors = [param, param.grad, *(value for value in optimizer.state[param].values() if torch.is_tensor(value))]
    assert sum(tensor.untyped_storage().nbytes() for tensor in tensors) == int(mode[-1]) * param.numel()
    before, optimizer.param_groups[0]["lr"] = optimizer.full_precision(param), 0
    optimizer.step()
    assert_same_bits(optimizer.full_precision(param), before)


@pytest.mark.parametrize("mode", ["compact8", "compact7"])
def test_every_code_survives_the_way_through_fp32_in_either_order(mode):
    dtypes, bits = state_dtypes(mode, torch.bfloat16, MOMENTS), torch.arange(2**16)
    codes = {"exp_avg": (bits * 7 + (bits >> 8)).to(torch.uint8), "exp_avg_sq": bits.to(dtypes["exp_avg_sq"])}
    values = {key: value_of(codes, key) for key in MOMENTS}
    assert values["exp_avg_sq"].min() == 0 and values["exp_avg_sq"].max() < 2.0**32
    for order in (MOMENTS[::-1], MOMENTS):
        again = {key: torch.zeros_like(tensor) for key, tensor in codes.items()}
        for key in order:
            assign(again, key, values[key])
        # The first moment alone needs a second that is not near the least, to be kept for the moment.
        kept = values["exp_avg_sq"] >= (2.0**-70 if order == MOMENTS else 0)
        assert_same_bits({key: again[key][kept] for key in again}, {key: codes[key][kept] for key in codes})


@pytest.mark.parametrize("mode", COMPACT_MODES)
def test_state_dicts_go_to_other_modes_and_to_torch_and_back(mode):
    param, optimizer = _stepped(mode)
    state, exact = optimizer.state[param], CollageAdamW([param], mode="exact")
    exact.load_state_dict(optimizer.state_dict())
    assert_same_bits(exact.full_precision(param), optimizer.full_precision(param))
    for key in MOMENTS:
        torch.testing.assert_close(value_of(exact.state[param], key), value_of(state, key), rtol=2**-8, atol=0)
    (back := CollageAdamW([param], mode=mode)).load_state_dict(exact.state_dict())
    assert_same_bits(dict(back.state[param]), dict(state))

    stock = torch.optim.AdamW([wide := torch.nn.Parameter(param.detach().float())])
    wide.grad = param.grad.float()
    stock.step()
    with pytest.warns(UserWarning, match="lost precision in: exp_avg, exp_avg_sq"):
        back.load_state_dict(stock.state_dict())
    for key in MOMENTS:
        torch.testing.assert_close(value_of(back.state[param], key), stock.state[wide][key], rtol=0.2, atol=0)


def test_codes_that_a_library_has_cast_are_refused():
    param, optimizer = _stepped("compact8")
    saved = optimizer.state_dict()
    saved["state"][0]["exp_avg_sq"] = saved["state"][0]["exp_avg_sq"].to(torch.uint8)
    with pytest.raises(CheckpointError, match="ruins exp_avg_sq"):
        CollageAdamW([param], mode="compact7").load_state_dict(saved)


@pytest.mark.parametrize("key", MOMENTS)
def test_codes_that_were_taken_for_numbers_stop_the_run(key):
    param, optimizer = _stepped("compact7")
    optimizer.state[param][key] = optimizer.state[param][key] * 0.5
    with pytest.raises(ValueError, match=f"{key} .*safe_set_full_optimizer_state"):
        optimizer.step()


@pytest.mark.parametrize(
    ("kind", "dtype", "options", "message"),
    [
        (CollageSGD, torch.bfloat16, {}, "is for AdamW"),
        (CollageAdamW, torch.bfloat16, {"arithmetic": "paper"}, "fused arithmetic"),
        (CollageAdamW, torch.float16, {}, "is for bf16"),
        (CollageAdamW, torch.bfloat16, {"betas": (0.99, 0.95)}, "Choose mode exact"),
    ],
)
def test_what_cannot_work_is_refused_at_once(kind, dtype, options, message):
    with pytest.raises(ValueError, match=message):
        kind([torch.nn.Parameter(torch.ones(3, dtype=dtype))], mode="compact8", **options)
