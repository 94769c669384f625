"""Whatever stock AdamW trains under an engine, we train, or say at once why not."""

import datetime
import os

import deepspeed
import pytest
import torch
from deepspeed.ops import op_builder
from torch import nn

from ds_collage import CollageAdamW
from ds_collage.zero.setup import build
from support import toy
from support.oracle import assert_same_bits, movement_error

STAGES = pytest.mark.parametrize("stage", [0, 1, 2, 3])


def _added_later(stage):
    module = toy.model()
    late = list(module.layers[0].parameters())
    optimizer = CollageAdamW([param for param in module.parameters() if all(param is not other for other in late)])
    settings = {key: value for key, value in toy.config(stage).items() if key not in ("optimizer", "collage")}
    engine = deepspeed.initialize(model=module, optimizer=optimizer, config=settings)[0]
    for each in (optimizer, engine.optimizer):
        with pytest.raises(RuntimeError, match="added after deepspeed.initialize"):
            each.add_param_group({"params": late})
    toy.train(engine, 1)
    before, groups = toy.visible(engine), engine.optimizer.param_groups
    for listed, addition in (groups, {**groups[0], "params": late}), (groups[0]["params"], late[0]):
        listed.append(addition)
        with pytest.raises(RuntimeError, match="groups were changed after deepspeed.initialize"):
            engine.optimizer.step()
        listed.pop()
    assert_same_bits(toy.visible(engine), before)


@STAGES
def test_parameters_added_after_the_start_are_refused(ranks, stage):
    ranks(2).run(_added_later, stage)


def _unfrozen(stage):
    def thawed(given):
        module = toy.model()
        module.layers[0].requires_grad_(False)
        engine = toy.engine(stage, module=module, groups=[p for p in module.parameters() if given or p.requires_grad])
        toy.train(engine, 1)
        toy.backward(engine)
        module.layers[0].requires_grad_(True)
        return engine

    with pytest.raises(RuntimeError, match="layers.0.weight was unfrozen"):
        thawed(given=True).step()
    with pytest.warns(UserWarning, match="layers.0.weight was unfrozen"):
        thawed(given=False).step()


@STAGES
def test_a_parameter_unfrozen_after_the_start_is_named(ranks, stage):
    ranks(2).run(_unfrozen, stage)


def _one_cycle(stage):
    cycle = {"cycle_min_lr": 1e-4, "cycle_max_lr": 1e-3, "cycle_first_step_size": 2, "decay_step_size": 1}
    engine = toy.engine(stage, scheduler={"type": "OneCycle", "params": {**cycle, "decay_mom_rate": 0.05}})
    with pytest.raises(ValueError, match=r"betas\[0\] must be .* the scheduler"):
        for _ in range(20):
            before = toy.weights(engine)
            toy.train(engine, 1)
    assert_same_bits(toy.weights(engine), before)


@STAGES
def test_a_scheduler_that_pushes_beta_past_one_is_named(ranks, stage):
    ranks(2).run(_one_cycle, stage)


class _Adapted(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base, self.down, self.up = base.requires_grad_(False), nn.Linear(13, 4), nn.Linear(4, 13)

    def forward(self, x):
        return self.base(x) + self.up(self.down(x))


def _fp32_adapters_under_autocast(stage, zero_init):
    def trained(mode):
        with deepspeed.zero.Init(config_dict_or_path=toy.config(3), enabled=zero_init):
            module = toy.model()
        module.layers[0] = _Adapted(module.layers[0])
        engine = toy.engine(stage, mode, module=module, torch_autocast={"enabled": True, "dtype": "bfloat16"})
        start = toy.weights(engine) if stage or mode != "stock" else None
        return start, toy.train(engine, 10), toy.weights(engine) if start else None

    (start, losses, ours), (stock_start, stock_losses, stock) = trained("exact"), trained("stock")
    assert losses == pytest.approx(stock_losses, rel=0.01)
    assert not torch.equal(ours["layers.0.up.weight"], start["layers.0.up.weight"])
    if stock:  # it starts from the adapters rounded to bf16
        assert (
            movement_error({key: ours[key] - start[key] + stock_start[key] for key in ours}, stock, stock_start) < 0.05
        )


@pytest.mark.parametrize(("stage", "zero_init"), [(0, False), (1, False), (2, False), (3, False), (3, True)])
def test_fp32_adapters_train_with_bf16_and_autocast_as_under_stock(ranks, stage, zero_init):
    ranks(2).run(_fp32_adapters_under_autocast, stage, zero_init)


def _maximized(stage):
    ours, stock = (toy.engine(stage, mode, params={"maximize": True}) for mode in ("plus", "stock"))
    start = toy.weights(ours)
    toy.train(ours, 4), toy.train(stock, 4)
    return movement_error(toy.weights(ours), toy.weights(stock), start)


def test_maximize_in_a_config(ranks):
    assert ranks(1).run(_maximized, 2)[0] < 0.03


def _hooked(stage):
    engine, seen = toy.engine(stage), []
    engine.basic_optimizer.register_step_pre_hook(lambda *_: seen.append(("before", min(toy.steps(engine)))))
    engine.basic_optimizer.register_step_post_hook(lambda *_: seen.append(("after", min(toy.steps(engine)))))
    toy.train(engine, 1)
    return seen[0], seen[-1]


def _timed(stage):
    engine = toy.engine(stage, wall_clock_breakdown=True)
    engine.timers.log = lambda *_, **__: None  # which would reset them
    toy.train(engine, 1)
    return [engine.timers(f"optimizer_{part}").elapsed() for part in ("gradients", "step", "allgather")]


@STAGES
def test_deepspeeds_timers_cover_the_step(ranks, stage):
    assert min(ranks(1).run(_timed, stage)[0]) > 0


@STAGES
def test_step_hooks_run_around_an_engines_update(ranks, stage):
    assert ranks(1).run(_hooked, stage) == [(("before", 0), ("after", 1))]


def _natively_pinned(stage):
    plain = toy.engine(stage, zero=toy.CPU_OFFLOAD)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DS_PIN_MEMORY_BACKEND", "native")
        engine = toy.engine(stage, zero={"offload_optimizer": {"device": "cpu", "pin_memory": True}})
        is_pinned = deepspeed.accelerator.get_accelerator().is_pinned  # false once DeepSpeed has freed it
        assert stage == 3 or all(is_pinned(shard.grad) for shard in engine.basic_optimizer.state)
        toy.train(plain, 3), toy.train(engine, 3)
        assert_same_bits(toy.everything(engine), toy.everything(plain))


@pytest.mark.skipif(not hasattr(op_builder, "PinMemoryBuilder"), reason="this DeepSpeed has no native pinning")
@pytest.mark.parametrize("stage", [1, 2, 3])
@pytest.mark.slow
def test_offload_into_deepspeeds_own_pinned_memory(ranks, stage):
    op_builder.PinMemoryBuilder().load()  # compiles outside any time-out
    ranks(1).run(_natively_pinned, stage)


def _time_outs(stage, of_the_world):
    torch.distributed.distributed_c10d._set_pg_timeout(datetime.timedelta(minutes=of_the_world))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(os.environ, "DEEPSPEED_TIMEOUT", "3")
        patch.setattr(build, "default_pg_timeout", datetime.timedelta(minutes=3))  # read at import
        engine = toy.engine(stage)
    return engine.optimizer.shards[0].process_group._get_backend(engine.device).options._timeout


@STAGES
@pytest.mark.parametrize(("of_the_world", "minutes"), [(30, 3), (50 * 60, 50 * 60)], ids=["a default", "the job's own"])
def test_deepspeed_timeout_reaches_the_groups_that_train_unless_the_job_has_one(ranks, stage, of_the_world, minutes):
    assert ranks(2).run(_time_outs, stage, of_the_world) == [datetime.timedelta(minutes=minutes)] * 2


def _rates_after_putting_the_groups_back(folder, stage, owner, with_an_empty_group):
    def engine_at(lr):
        module = toy.model()
        groups = [*([{"params": []}] if with_an_empty_group else []), {"params": list(module.parameters())}]
        return toy.engine(stage, module=module, groups=groups, params={"lr": lr, "weight_decay": 0})

    engine_at(0.01).save_checkpoint(folder)
    engine = engine_at(0.001)
    kept = list(getattr(engine, owner).param_groups)
    engine.load_checkpoint(folder)
    loaded = engine.basic_optimizer.param_groups[-1]["lr"]
    getattr(engine, owner).param_groups = kept
    before = toy.weights(engine)["norm.bias"]
    toy.train(engine, 1)
    assert engine.optimizer.param_groups[-1] is engine.basic_optimizer.param_groups[-1]  # which a scheduler changes
    return loaded, (toy.weights(engine)["norm.bias"] - before).abs().max().item()  # Adam's first step is lr long


@STAGES
@pytest.mark.parametrize(("owner", "empty"), [("optimizer", False), ("optimizer", True), ("basic_optimizer", True)])
def test_groups_kept_from_before_a_load_bring_their_learning_rate_back(ranks, tmp_path, stage, owner, empty):
    (rates,) = ranks(1).run(_rates_after_putting_the_groups_back, tmp_path, stage, owner, empty)
    assert rates == pytest.approx((0.01, 0.001), rel=0.01)
