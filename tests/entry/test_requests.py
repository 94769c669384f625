"""The "collage" key and DS_COLLAGE turn the AdamW that a job would have used into ours."""

import contextlib
import io
import sys
import warnings
from types import SimpleNamespace

import deepspeed
import pytest
import torch
from deepspeed.ops.adam import DeepSpeedCPUAdam, FusedAdam, cpu_adam, fused_adam

import ds_collage
from ds_collage import CollageAdamW
from ds_collage.entry import detect
from support import toy
from support.oracle import assert_same_bits
from support.trainer import run_trainer

ADAMW = {**toy.ADAMW, "betas": (0.9, 0.999)}


def _config(stage=2, optimizer=None, **more):
    config = {key: value for key, value in toy.config(stage).items() if key not in ("optimizer", "collage")}
    return {**config, **({"optimizer": optimizer} if optimizer else {}), **more}


def _start(config, client=None, variable=None, module=None):
    """`client` makes the optimizer from the groups."""
    module = module or toy.model(dtype=torch.float16 if "fp16" in config else torch.bfloat16)
    groups = toy.two_groups(module)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DS_COLLAGE", variable or "")
        optimizer = client(groups) if client else None
        return deepspeed.initialize(model=module, optimizer=optimizer, model_parameters=groups, config=config)[0]


def _without_compiling(kind, groups):
    """DeepSpeed's own kernels take minutes to build, and never run here."""

    class Unbuilt:
        def __getattr__(self, _):
            return lambda *_, **__: self

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu_adam, "CPUAdamBuilder", Unbuilt)
        patch.setattr(fused_adam, "FusedAdamBuilder", Unbuilt)
        return kind(groups, **ADAMW)


class _Labelled(torch.optim.AdamW):
    label = "a subclass that keeps AdamW's step"


def _adamw(groups):
    return torch.optim.AdamW(groups, **ADAMW)


KEY, BLOCK = {"collage": {}}, {"type": "AdamW", "params": toy.ADAMW}
WAYS = {
    "config": lambda: _start(_config(optimizer=BLOCK, **KEY)),
    "config's Adam": lambda: _start(_config(optimizer={**BLOCK, "type": "Adam"}, collage=True)),
    "variable": lambda: _start(_config(optimizer=BLOCK), variable="Exact"),
    "key over variable": lambda: _start(_config(collage={"mode": "exact"}), _adamw, variable="light"),
    "object": lambda: _start(_config(**KEY), _adamw),
    "subclass": lambda: _start(_config(**KEY), lambda groups: _Labelled(groups, **ADAMW, fused=True)),
    "callable": lambda: _start(_config(**KEY), lambda _: _adamw),
    "FusedAdam": lambda: _start(_config(**KEY), lambda groups: _without_compiling(FusedAdam, groups)),
    "CPUAdam": lambda: _start(
        _config(zero_optimization={"stage": 2, **toy.CPU_OFFLOAD}, **KEY),
        lambda groups: _without_compiling(DeepSpeedCPUAdam, groups),
    ),
    "object beside our block": lambda: _start(
        _config(optimizer={"type": "CollageAdamW", "params": {"mode": "exact", "lr": 5.0}}), _adamw
    ),
    "our block and variable": lambda: _start(_config(optimizer={**BLOCK, "type": "CollageAdamW"}), variable="exact"),
}


def _same_as_our_block(way):
    engines = WAYS[way](), toy.engine(2, "exact", block=True)
    for engine in engines:
        toy.train(engine, 3)
    assert type(engines[0].basic_optimizer) is CollageAdamW
    assert_same_bits(*map(toy.everything, engines))


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_asking_gives_the_bits_of_our_own_block(ranks, way):
    ranks(2).run(_same_as_our_block, way)


def _with_the_tools_handles(stage, kind):
    module, seen = toy.model(), []
    optimizer = kind([*toy.two_groups(module), {"params": []}], **ADAMW)
    groups = list(optimizer.param_groups)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, [lambda step: 0.5**step, lambda step: 1 + step, abs])
    optimizer.register_step_post_hook(lambda *_: seen.append(groups[1]["lr"]))
    config = _config(stage, collage={"mode": "plus"})
    engine = deepspeed.initialize(model=module, optimizer=optimizer, lr_scheduler=scheduler, config=config)[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*lr_scheduler.step|.*optimizer.step")
        toy.train(engine, 3)
    assert engine.basic_optimizer is optimizer and all(map(lambda a, b: a is b, groups, optimizer.param_groups))
    assert seen == pytest.approx([3e-3, 6e-3, 9e-3]) and optimizer.state
    return toy.everything(engine)


@pytest.mark.parametrize("stage", [0, 2, 3])
def test_the_tools_optimizer_scheduler_and_hooks_stay_valid(ranks, stage):
    converted, ours = (ranks(1).run(_with_the_tools_handles, stage, kind) for kind in (torch.optim.AdamW, CollageAdamW))
    assert_same_bits(converted[0], ours[0])


def _notices():
    shown = {}
    for name, config in {
        "bf16": _config(optimizer=BLOCK, **KEY),
        "light": _config(3, BLOCK, collage={"mode": "light"}),
        "fp16": {**toy.config(1, "stock", fp16={}), **KEY},
        "off": {**toy.config(1, "stock"), "collage": False},
    }.items():
        with contextlib.redirect_stderr(io.StringIO()) as output:
            _start(config, variable="1", module=toy.model(width=512))
        shown[name] = [line for line in output.getvalue().splitlines() if line.startswith("ds-collage")]
    return shown


def test_rank_0_says_what_runs_and_what_it_saves(ranks):
    first, second = ranks(2).run(_notices)
    assert not any(second.values()) and not first["off"]
    (bf16,), (light,), (fp16,) = first["bf16"], first["light"], first["fp16"]
    # Half of 545,280 parameters, at 4 and at 6 bytes.
    assert "mode exact on the " in bf16 and "12 bytes per parameter instead of 16, which saves 1.0 MiB" in bf16
    assert "10 bytes per parameter instead of 16, which saves 1.6 MiB" in light and "mode plus" in fp16
    assert bf16.endswith(f"(version {ds_collage.__version__})")


class _OwnStep(torch.optim.AdamW):
    def step(self, closure=None):
        return super().step(closure)


def _stepped(groups):
    optimizer = _adamw(groups)
    groups[0]["params"][0].grad = torch.ones_like(groups[0]["params"][0])
    optimizer.step()
    return optimizer


OURS = {"type": "CollageAdamW", "params": {"mode": "light"}}
MISTAKES = {
    "its optimizer is torch.optim.sgd.SGD": (KEY, torch.optim.SGD),
    "its optimizer is .*_OwnStep": (KEY, _OwnStep),
    "its optimizer is torch.optim.adagrad": ({"optimizer": OURS}, torch.optim.Adagrad),
    "its optimizer is Lamb": ({"optimizer": {"type": "Lamb"}, **KEY},),
    "Adam adds weight decay to the gradient": (KEY, lambda groups: torch.optim.Adam(groups, weight_decay=0.1)),
    "adam_w_mode false": ({"optimizer": {"type": "Adam", "params": {**toy.ADAMW, "adam_w_mode": False}}, **KEY},),
    "amsgrad=True": (KEY, lambda groups: torch.optim.AdamW(groups, amsgrad=True)),
    "has state already": (KEY, _stepped),
    "would stay in fp32": ({"bf16": {"enabled": False}, **KEY}, _adamw),
    "key 'colage'. Did you mean 'collage'": ({"colage": {}}, _adamw),
    "key 'Collage'. Did you mean 'collage'": ({"Collage": {}}, _adamw),
    "inside its optimizer block": ({"optimizer": {**BLOCK, **KEY}},),
    "collage block 'mod'. Did you mean 'mode'": ({"collage": {"mod": "exact"}}, _adamw),
    "mode 'exakt'. Did you mean 'exact'": ({"collage": {"mode": "exakt"}}, _adamw),
    "DS_COLLAGE: unknown mode 'exakt'": ({}, _adamw, "exakt"),
    "collage must be a block": ({"collage": "exact"}, _adamw),
    "collage.mode 'plus' and optimizer.params.mode 'light'": ({"optimizer": OURS, "collage": {"mode": "plus"}},),
}


def _mistake(message):
    config, *rest = MISTAKES[message]
    with pytest.raises(ValueError, match=message):
        _start(_config(**config), *rest)


@pytest.mark.parametrize("message", MISTAKES)
def test_what_cannot_become_ours_is_named(ranks, message):
    ranks(1).run(_mistake, message)


def _reference_model(stage, settings, frozen):
    module = toy.model().requires_grad_(not frozen)
    engine, optimizer, *_ = deepspeed.initialize(model=module, config=_config(stage, **settings))
    assert not detect.is_collage_engine(engine)
    return engine(toy.batch(engine)).item()


@pytest.mark.parametrize("stage", [0, 3])
def test_an_engine_with_nothing_to_train_is_left_alone(ranks, stage):
    scheduler = {"type": "WarmupDecayLR", "params": {"total_num_steps": "auto"}}
    cases = [({}, False), (KEY, False), (KEY, True), ({"optimizer": OURS, "scheduler": scheduler}, True)]
    assert len({ranks(2).run(_reference_model, stage, *case)[0] for case in cases}) == 1


def _disagreement(variables):
    with pytest.raises(RuntimeError, match="The ranks disagree") as error:
        _start(_config(), _adamw, variables[torch.distributed.get_rank()])
    return str(error.value)


@pytest.mark.cpu_only(reason="under NCCL the stock rank may not hear of it")
@pytest.mark.parametrize("variables", [("exact", ""), ("", "exact"), ("exact", "light")])
def test_ranks_that_disagree_all_stop_and_say_why(ranks, variables):
    for message in ranks(2).run(_disagreement, variables):
        assert '"mode": "exact"' in message and ('"light"' if all(variables) else "stock DeepSpeed") in message


@pytest.mark.parametrize(("saver", "loader"), [("stock object", "key"), ("key", "stock object")])
def test_the_trainer_switches_between_stock_and_the_key_in_mid_run(ranks, tmp_path, saver, loader):
    whole = ranks(2).run(run_trainer, tmp_path / "first", 2, saver)[0]
    halfway = str(tmp_path / "first" / "checkpoint-4")
    resumed = ranks(2).run(run_trainer, tmp_path / "second", 2, loader, resume=halfway)[0]
    assert {whole["optimizer"], resumed["optimizer"]} == {"AdamW", "CollageAdamW"}
    assert resumed["rates"] == whole["rates"] and resumed["losses"] == pytest.approx(whole["losses"], rel=2e-3)


def test_accelerate_does_not_swap_the_trainers_adamw_under_offload(ranks, tmp_path):
    plain, offloaded = (
        ranks(1).run(run_trainer, tmp_path / str(len(zero)), 2, "key", zero=zero)[0] for zero in ({}, toy.CPU_OFFLOAD)
    )
    assert offloaded["optimizer"] == "CollageAdamW" and offloaded["losses"] == pytest.approx(plain["losses"], rel=1e-3)


def _warnings_at_start(config, make):
    module = toy.model()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        engine = deepspeed.initialize(model=module, optimizer=make(module.parameters()), config=config)[0]
    return detect.is_collage_engine(engine), {str(w.message) for w in caught if "collage" in str(w.message).lower()}


@pytest.mark.parametrize("key", ["college", "collage_config", "collage_optimizer", "ds_collage"])
def test_a_key_that_may_be_the_jobs_own_gets_a_warning_and_no_error(ranks, key):
    (result,) = ranks(1).run(_warnings_at_start, _config(**{key: {"name": "mine"}}), torch.optim.AdamW)
    assert result == (False, {f"ds-collage ignores the config key {key!r}. Did you mean 'collage'?"})


@pytest.mark.parametrize(
    ("key", "said"), [({"mode": "compact8"}, 1), ({"metrics_interval": 5}, 1), ({"mode": "Plus"}, 0), ({}, 0)], ids=str
)
def test_the_key_warns_if_the_scripts_own_collage_optimizer_overrules_it(ranks, key, said):
    ((running, messages),) = ranks(1).run(_warnings_at_start, _config(collage=key), CollageAdamW)
    assert (running, len(messages)) == (True, said)


def _supplied_after_initialize():
    """As diffusion-pipe does it, since a pipeline knows its own parameters only then."""
    engine = deepspeed.initialize(model=(module := toy.model()), config=_config(0, **KEY))[0]
    engine._configure_optimizer(_adamw, toy.two_groups(module))
    losses = toy.train(engine, 20)
    return type(engine.basic_optimizer).__name__, losses[-1] < losses[0]


def test_the_key_takes_effect_on_an_optimizer_that_is_supplied_after_initialize(ranks):
    assert ranks(1).run(_supplied_after_initialize) == [("CollageAdamW", True)]


class _ApexFusedAdam(torch.optim.Optimizer):
    """With the groups and attributes of apex's, which installs only beside a GPU."""

    def __init__(self, params, adam_w_mode=1):
        super().__init__(params, {"bias_correction": True, **toy.ADAMW})
        self.adam_w_mode, self.set_grad_none, self.param_groups_master = adam_w_mode, True, []

    def step(self, closure=None):
        raise AssertionError("it should have been converted")


def _with_apex():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "apex.optimizers", SimpleNamespace(FusedAdam=_ApexFusedAdam))
        with pytest.raises(ValueError, match="adds weight decay to the gradient"):
            _warnings_at_start(_config(**KEY), lambda params: _ApexFusedAdam(params, adam_w_mode=0))
        optimizer = _ApexFusedAdam(toy.two_groups(module := toy.model()))
        return toy.follow_oracle(deepspeed.initialize(model=module, optimizer=optimizer, config=_config(**KEY))[0])


def test_apexs_fused_adam_is_converted(ranks):
    assert ranks(1).run(_with_apex)[0] < 2e-3


def _line(stage, settings):
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        _warnings_at_start(_config(stage, **(KEY | settings)), torch.optim.AdamW)
    return printed.getvalue()


BF16_FLAGS = {"bf16": {"enabled": True, "bf16_master_weights_and_grads": True, "bf16_optimizer_states": True}}


@pytest.mark.parametrize(
    ("stage", "settings", "words"),
    [
        (2, BF16_FLAGS, "12 bytes per parameter instead of 10, which takes"),
        (3, BF16_FLAGS, "12 bytes per parameter instead of 8, which takes"),
        (2, {"data_types": {"grad_accum_dtype": "fp32"}}, "14 bytes per parameter instead of 18"),
        (2, {"collage": {"mode": "kahan"}}, "on the paper kernel"),
        (2, {"collage": {"mode": "plus", "arithmetic": "paper"}}, "on the paper kernel"),
    ],
)
def test_the_start_up_line_compares_with_what_this_config_would_have_held(ranks, stage, settings, words):
    assert words in ranks(1).run(_line, stage, settings)[0]
