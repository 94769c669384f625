"""CollageAdamW as a torch optimizer: its interface, its errors and its state_dict."""

import copy
import inspect
import io
import math

import pytest
import torch

from ds_collage import CheckpointError, CollageAdamW
from ds_collage.storage.modes import MODES
from support.oracle import assert_same_bits


def parameters(device="cpu", dtype=torch.bfloat16):
    torch.manual_seed(0)
    return [torch.nn.Parameter(torch.randn(shape).bfloat16().to(device, dtype)) for shape in [(7, 5), (3,), (), (0,)]]


def train(optimizer, steps):
    for step in steps:
        torch.manual_seed(step)
        for param in optimizer.param_groups[0]["params"]:
            param.grad = torch.randn(param.shape).bfloat16().to(param)
        optimizer.step()


def snapshot(optimizer):
    params = optimizer.param_groups[0]["params"]
    return copy.deepcopy({i: {"weight": p.detach(), **optimizer.state.get(p, {})} for i, p in enumerate(params)})


def test_defaults_are_torchs():
    ours, torchs = (inspect.signature(kind).parameters for kind in (CollageAdamW, torch.optim.AdamW))
    assert all(ours[name].default == torchs[name].default for name in ("lr", "betas", "eps", "weight_decay"))


@pytest.mark.parametrize(("mode", "extra"), [("Light", set()), ("PLUS", {"exp_avg_sq_delta"})])
def test_state_is_bf16_under_the_public_keys(device, mode, extra):
    params = parameters(device)
    optimizer = CollageAdamW(params, mode=mode)
    train(optimizer, range(2))
    state = dict(optimizer.state[params[0]])
    assert state.pop("step") == 2
    assert set(state) == {"param_delta", "exp_avg", "exp_avg_sq", *extra}
    assert {(value.dtype, value.shape) for value in state.values()} == {(torch.bfloat16, params[0].shape)}
    assert torch.equal(optimizer.full_precision(params[0]), params[0].float() + state["param_delta"].float())


def test_steps_are_counted_per_tensor_and_a_closure_runs(device):
    first, second = parameters(device)[:2]
    optimizer = CollageAdamW([first, second])
    optimizer.step(lambda: first.sum().backward())
    assert second not in optimizer.state
    assert optimizer.step(lambda: (first.sum() + second.sum()).backward() or 7.0) == 7.0
    assert [optimizer.state[param]["step"] for param in (first, second)] == [2, 1]


def test_strided_parameters_train_like_contiguous_ones(device):
    plain = parameters(device)[0]
    strided = torch.nn.Parameter(plain.detach().t().contiguous().t())
    optimizers = [CollageAdamW([plain]), CollageAdamW([strided])]
    for optimizer in optimizers:
        train(optimizer, range(3))
    assert_same_bits(*map(snapshot, optimizers))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mode": "pluss"}, "unknown mode 'pluss'. Did you mean 'plus'"),
        ({"arithmetic": "fast"}, "unknown arithmetic 'fast'"),
        ({"lr": -1}, "lr must be"),
        ({"lr": math.nan}, "lr must be"),
        ({"lr": "auto"}, "lr must be.*'auto'"),
        ({"betas": (0.9, 1.0)}, r"betas\[1\]"),
        ({"betas": 0.9}, "betas must be two"),
        ({"eps": -1e-8}, "eps must be"),
        ({"weight_decay": math.inf}, "weight_decay must be"),
    ],
)
def test_bad_hyperparameters_are_named_before_anything_changes(options, message):
    with pytest.raises(ValueError, match=message):
        CollageAdamW(parameters(), **options)
    params = parameters()
    optimizer = CollageAdamW([{"params": params[:1]}, {"params": params[1:]}])
    params[1].grad = torch.ones_like(params[1])
    train(optimizer, [0])
    before = snapshot(optimizer)
    optimizer.param_groups[1].update(options)
    with pytest.raises(ValueError, match=message):
        train(optimizer, [1])
    assert_same_bits(snapshot(optimizer), before)


@pytest.mark.parametrize(
    ("group", "message"), [({"weight_decy": 0}, "Did you mean 'weight_decay'"), ({"amsgrad": True}, "amsgrad")]
)
def test_bad_group_keys_are_named(group, message):
    with pytest.raises(ValueError, match=message):
        CollageAdamW([{"params": parameters(), "name": "a label is fine", **group}])


@pytest.mark.parametrize("dtype", [torch.complex64, torch.float64])
def test_other_dtypes_are_named(dtype):
    with pytest.raises(TypeError, match=str(dtype)):
        CollageAdamW(parameters(dtype=dtype))


def test_an_fp32_model_gets_a_warning():
    with pytest.warns(UserWarning, match="saves no memory"):
        train(CollageAdamW(parameters(dtype=torch.float32)), [0])


def test_a_sparse_gradient_is_refused_before_anything_changes():
    first, second = parameters()[:2]
    optimizer = CollageAdamW([first, second])
    before = snapshot(optimizer)
    first.grad, second.grad = torch.ones_like(first), torch.ones_like(second).to_sparse()
    with pytest.raises(RuntimeError, match="sparse"):
        optimizer.step()
    assert_same_bits(snapshot(optimizer), before)


def reloaded(optimizer, device="cpu", **options):
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    params = [
        torch.nn.Parameter(p.detach().to(device, torch.bfloat16, copy=True))
        for p in optimizer.param_groups[0]["params"]
    ]
    fresh = CollageAdamW(params, **options)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


@pytest.mark.parametrize("mode", MODES)
def test_a_resumed_run_equals_an_unbroken_one(device, mode):
    unbroken = CollageAdamW(parameters(device), lr=3e-3, mode=mode)
    train(unbroken, range(5))
    resumed = reloaded(unbroken, device, mode=mode)
    train(unbroken, range(5, 10)), train(resumed, range(5, 10))
    assert_same_bits(snapshot(resumed), snapshot(unbroken))
    assert unbroken.state_dict()["param_groups"][0]["mode"] == mode


def test_modes_and_stock_adamw_convert_and_a_loss_is_announced(recwarn):
    light, plus = CollageAdamW(parameters(), mode="light"), CollageAdamW(parameters())
    stock = torch.optim.AdamW(parameters(dtype=torch.float32))
    for optimizer in (light, plus, stock):
        train(optimizer, range(3))
    widened = snapshot(reloaded(light, mode="plus"))[0]
    assert not recwarn
    assert not widened.pop("exp_avg_sq_delta").any()
    assert_same_bits(widened, snapshot(light)[0])
    with pytest.warns(UserWarning, match="lost precision in: exp_avg_sq"):
        assert "exp_avg_sq_delta" not in snapshot(reloaded(plus, mode="light"))[0]
    with pytest.warns(UserWarning, match="lost precision in: exp_avg, exp_avg_sq"):
        state = snapshot(reloaded(stock))[0]
    joined = state["exp_avg_sq"].float() + state["exp_avg_sq_delta"].float()
    torch.testing.assert_close(joined, snapshot(stock)[0]["exp_avg_sq"], rtol=2**-16, atol=0)
    assert state["step"] == 3


@pytest.mark.filterwarnings("ignore:.*lost precision")
def test_a_pair_and_a_remainder_convert_into_each_other():
    plus, exact = CollageAdamW(parameters()), CollageAdamW(parameters(), mode="exact")
    train(plus, range(3)), train(exact, range(3))

    def weight(optimizer):
        return optimizer.full_precision(optimizer.param_groups[0]["params"][0])

    # The model's weight cannot change here, so a δ of just half a bf16 step ends one fp32 step short.
    torch.testing.assert_close(weight(reloaded(plus, mode="exact")), weight(plus), rtol=2**-23, atol=0)
    with pytest.warns(UserWarning, match="lost precision in: param_delta"):
        torch.testing.assert_close(weight(reloaded(exact)), weight(exact), rtol=2**-16, atol=0)


@pytest.mark.parametrize("mode", ["light", "exact", "fp32-moments"])
def test_a_mode_that_changes_under_its_state_is_refused(mode):
    optimizer = CollageAdamW(parameters())
    train(optimizer, [0])
    optimizer.param_groups[0]["mode"] = mode
    with pytest.raises(ValueError, match=f"does not fit mode '{mode}'"):
        train(optimizer, [1])


def test_a_copy_goes_on_like_the_original():
    optimizer = CollageAdamW(parameters(), mode="exact", metrics_interval=2)
    train(optimizer, [0])
    twin = copy.deepcopy(optimizer)
    train(optimizer, [1]), train(twin, [1])
    assert_same_bits(snapshot(twin), snapshot(optimizer))
    assert twin.metrics["edq"] == optimizer.metrics["edq"]


def test_a_newer_format_or_another_model_is_refused_and_nothing_changes():
    optimizer, other = CollageAdamW(parameters()), CollageAdamW(parameters()[::-1])
    train(optimizer, [0]), train(other, [1])
    before = snapshot(optimizer)
    with pytest.raises(CheckpointError, match="version 99.*upgrade"):
        optimizer.load_state_dict({**optimizer.state_dict(), "collage_format": 99})
    with pytest.raises(CheckpointError, match="comes from version 7.1.0: upgrade"):
        optimizer.load_state_dict({**optimizer.state_dict(), "collage_format": 99, "collage_version": "7.1.0"})
    with pytest.raises(CheckpointError, match="another model"):
        optimizer.load_state_dict(other.state_dict())
    assert_same_bits(snapshot(optimizer), before)
