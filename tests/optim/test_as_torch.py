"""We stand in for torch's optimizers: their own test inputs, hooks, state and compiled step."""

import copy
import io
import re
import warnings

import pytest
import torch
from torch._dynamo.utils import counters
from torch.testing._internal import common_optimizers

from ds_collage import CollageAdamW, CollageSGD, mcf
from support.oracle import assert_same_bits, movement_error

OURS = {torch.optim.AdamW: CollageAdamW, torch.optim.SGD: CollageSGD}
INFOS = [info for info in common_optimizers.optim_db if info.optim_cls in OURS]
# torch refuses these for limits of its own implementations. Ours has none of them, and gives the right result.
TORCHS_LIMITS = "foreach|both floats or both Tensors"


def _cases(inputs):
    return [pytest.param(info.optim_cls, case, id=info.optim_cls.__name__) for info in INFOS for case in inputs(info)]


def _configurations(info):
    with_switches = common_optimizers._get_optim_inputs_including_global_cliquey_kwargs("cpu", torch.bfloat16, info)
    return [*with_switches, *info.optim_inputs_func("cuda")]


def _error_against_fp64(stock, options):
    torch.manual_seed(0)
    start = torch.randn(512).mul(0.02).bfloat16()
    param, exact = torch.nn.Parameter(start.clone()), torch.nn.Parameter(start.double())
    plain = {key: value for key, value in options.items() if key not in ("foreach", "fused", "capturable")}
    plain |= {"betas": tuple(map(float, plain["betas"]))} if "betas" in plain else {}
    ours, theirs = OURS[stock]([param], **options, mode="exact"), stock([exact], **plain)
    for _ in range(5):
        param.grad = torch.randn(512).bfloat16()
        exact.grad = param.grad.double()
        ours.step(), theirs.step()
    return movement_error({0: ours.full_precision(param)}, {0: exact}, {0: start})


@pytest.mark.parametrize(("stock", "case"), _cases(_configurations))
def test_each_of_torchs_configurations_gives_its_result_or_is_refused_by_name(stock, case):
    if refused := next(filter(case.kwargs.get, ("amsgrad", "differentiable")), None):
        with pytest.raises(ValueError, match=f"does not implement {refused}"):
            _error_against_fp64(stock, case.kwargs)
    else:
        assert _error_against_fp64(stock, case.kwargs) < 3e-3


@pytest.mark.parametrize(("stock", "case"), _cases(lambda info: info.optim_error_inputs_func("cpu", torch.bfloat16)))
def test_each_of_torchs_error_inputs_gives_its_error(stock, case):
    given = case.optimizer_error_input
    if re.search(TORCHS_LIMITS, case.error_regex):
        assert _error_against_fp64(stock, given.kwargs) < 3e-3
        return
    expected = pytest.warns if issubclass(case.error_type, Warning) else pytest.raises
    with expected(case.error_type, match=case.error_regex):
        OURS[stock]([one()] if given.params is None else given.params, **given.kwargs)


def one(size=4, value=1.0):
    param = torch.nn.Parameter(torch.full((size,), value, dtype=torch.bfloat16))
    param.grad = torch.ones_like(param)
    return param


def stepped(*params, steps=1, **options):
    optimizer = CollageAdamW(params, **{"weight_decay": 0, **options})
    for _ in range(steps):
        optimizer.step()
    return optimizer


@pytest.mark.parametrize("how", ["compiled kernel", "torch", "paper"])
@pytest.mark.parametrize("directly", [True, False])
def test_a_compiled_step_keeps_delta_and_compiles_nothing_anew(monkeypatch, how, directly):
    monkeypatch.setenv("DS_COLLAGE_KERNEL", "torch" if how == "torch" else "")
    torch.compiler.reset()
    param = one()
    optimizer = stepped(param, steps=0, lr=1e-4, arithmetic="paper" if how == "paper" else "fused")
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.5**step)
    step, frames = torch.compile(optimizer.step if directly else lambda: optimizer.step()), []
    for count in range(1, 6):
        step(), scheduler.step()
        frames.append(counters["frames"]["total"])
        assert optimizer.full_precision(param)[0].item() == pytest.approx(1 - 2e-4 * (1 - 0.5**count), abs=3e-6)
    assert frames[1] == frames[-1]


def test_the_primitives_survive_compilation():
    high, low = torch.compile(mcf.two_sum)(one().data, one(value=2.0**-12).data)
    assert (high[0].item(), low[0].item()) == (1, 2.0**-12)


@pytest.mark.parametrize("options", [{}, {"mode": "kahan"}, {"arithmetic": "paper"}], ids=str)
@pytest.mark.parametrize("value", [0.0, 2.0**-20])
def test_a_delta_too_large_for_its_weight_is_stale(options, value):
    module = torch.nn.ParameterList([one()])
    optimizer = stepped(module[0], **options)
    module.load_state_dict({"0": torch.full((4,), value)})
    optimizer.param_groups[0]["lr"] = 0
    for _ in range(2):
        assert optimizer.full_precision(module[0]).tolist() == [value] * 4
        optimizer.step()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_stale_delta_never_changes_the_weight_that_the_model_sees(dtype):
    torch.manual_seed(0)
    param = torch.nn.Parameter(torch.randn(4096).to(dtype))
    param.grad = torch.randn_like(param)
    optimizer = stepped(param, steps=3)
    optimizer.param_groups[0]["lr"] = 0
    for value in (1.0, -0.5, 0.0):  # powers of two, below which the steps are finer
        param.data.fill_(value)
        optimizer.step()
        assert param.eq(value).all()


def test_load_hooks_see_the_state_as_it_was_saved_and_as_it_ends_up():
    first, second = one(), one(value=3)
    saved, seen = stepped(first, second, mode="exact"), []
    loader = stepped(second, first, steps=0, mode="exact")
    loader.register_load_state_dict_pre_hook(lambda _, s: {**s, "state": {0: s["state"][1], 1: s["state"][0]}})
    loader.register_load_state_dict_post_hook(lambda optimizer: seen.append(optimizer.full_precision(first)))
    saved.register_state_dict_post_hook(lambda _, state: seen.append(state["collage_format"]))
    loader.load_state_dict(saved.state_dict())
    assert seen[0] >= 2
    assert_same_bits(seen[1], saved.full_precision(first))
    assert_same_bits(loader.full_precision(second), saved.full_precision(second))


def test_a_wrappers_own_keys_survive_steps_and_loads():
    param = one()
    optimizer, loader = stepped(param, steps=0), stepped(param, steps=0)
    optimizer.state[param].update(slow=param.detach().clone(), note=0.5)
    optimizer.state["runs"] = 7
    loader.load_state_dict(optimizer.state_dict())
    optimizer.step()
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    loader.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    loader.step()
    assert (loader.state["runs"], loader.state[param]["note"], loader.state[param]["step"]) == (7, 0.5, 2)
    assert loader.state[param]["slow"].eq(1).all()


def test_the_step_count_serves_as_an_int_and_as_torchs_tensor():
    param = one()
    optimizer = stepped(param, steps=3)
    count, twin = optimizer.state[param]["step"], copy.deepcopy(optimizer)
    optimizer.step()
    assert (count.item(), {count}, len(range(count)), float(count.cpu())) == (3, {3}, 3, 3)
    assert [state["step"].item() for state in twin.state.values()] == [3]
    assert twin.kernel == optimizer.kernel
    assert torch.equal(optimizer.state_dict()["state"][0]["step"], torch.tensor(4.0))
    for count in (10, torch.tensor(10.0)):
        optimizer.state[param]["step"] = count
        optimizer.step()
        assert optimizer.state[param]["step"] == 11


def test_adams_state_loads_if_it_had_no_decay():
    def saved(weight_decay):
        param = torch.nn.Parameter(torch.ones(4))
        param.grad, adam = torch.ones(4), torch.optim.Adam([param], weight_decay=weight_decay)
        adam.step()
        adam.param_groups[0].setdefault("decoupled_weight_decay", False)  # older releases do not say
        return adam.state_dict()

    optimizer = stepped(param := one(), steps=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*lost precision")
        optimizer.load_state_dict(saved(0))
    assert optimizer.state[param]["exp_avg"][0].item() == pytest.approx(0.1, rel=0.01)
    with pytest.raises(ValueError, match="decoupled_weight_decay"):
        optimizer.load_state_dict(saved(0.1))


@pytest.mark.parametrize("view", [torch.t, torch.detach, lambda weight: weight[256:]])
def test_parameters_on_one_memory_both_move_it(device, view):
    first = torch.nn.Parameter(torch.zeros(512, 512, dtype=torch.bfloat16, device=device))
    second = torch.nn.Parameter(view(first.data))
    first.grad, second.grad = torch.ones_like(first), torch.ones_like(second)
    stepped(first, second, lr=0.125)
    assert second.eq(-0.25).all()


def test_a_step_is_not_captured_in_a_graph(monkeypatch):
    optimizer = stepped(param := one(), steps=0, capturable=True)
    for name in ("is_available", "is_current_stream_capturing"):
        monkeypatch.setattr(torch.cuda, name, lambda: True)
    with pytest.raises(RuntimeError, match="graph capture"):
        optimizer.step()
    assert param not in optimizer.state


def test_a_bf16_first_moment_stalls_as_the_docs_say():
    optimizer = stepped(param := one(value=0), steps=1000, lr=1e-4, betas=(0.99, 0.999), mode="exact")
    assert optimizer.full_precision(param)[0].item() == pytest.approx(-0.0856, abs=5e-4)


@pytest.mark.parametrize("fused", [False, True])
def test_torchs_adamw_fails_on_a_compact_state_dict_before_it_changes_a_weight(tmp_path, fused):
    weight = torch.nn.Parameter(torch.ones(64, dtype=torch.bfloat16))
    weight.grad = torch.ones_like(weight)
    (ours := CollageAdamW([weight], mode="compact8")).step()
    torch.save(ours.state_dict(), tmp_path / "state.pt")
    stock, before = torch.optim.AdamW([weight], fused=fused), weight.detach().clone()
    stock.load_state_dict(torch.load(tmp_path / "state.pt"))
    with pytest.raises(KeyError, match="max_exp_avg_sq"):
        stock.step()
    assert torch.equal(weight, before)
    ours.load_state_dict(torch.load(tmp_path / "state.pt"))
    assert "amsgrad" not in ours.param_groups[0]
