"""Training under each ZeRO stage, on real ranks."""

import math

import deepspeed
import pytest
import torch
from deepspeed.utils import safe_get_full_fp32_param, safe_get_full_optimizer_state
from torch import nn

from ds_collage import CollageAdamW
from ds_collage.optim import kernels
from support import toy
from support.oracle import assert_same_bits, movement_error

STAGES = [0, 1, 2, 3]
# The toy's weights are near 1 and move by 0.01, where a bf16 pair resolves 2**-17. Plain bf16 is off by over 0.3.
TOLERANCE = 5e-3
PINNED_OFFLOAD = {"offload_optimizer": {"device": "cpu", "pin_memory": True}}


def _follow(stage, mode="plus", **settings):
    engine = toy.engine(stage, mode, **settings)
    error = toy.follow_oracle(engine)
    return error, engine.basic_optimizer.kernel


@pytest.mark.parametrize("mode", ["light", "plus", "exact"])
@pytest.mark.parametrize("stage", STAGES)
def test_follows_fp64_adamw_with_clipping_and_accumulation_on_the_compiled_kernel(ranks, stage, mode):
    for error, kernel in ranks(2).run(_follow, stage, mode, gradient_clipping=0.5, gradient_accumulation_steps=2):
        assert error < TOLERANCE
        assert kernel != "torch"
        assert kernel == next(iter(kernels.available("cuda" if torch.cuda.is_available() else "cpu")))


@pytest.mark.parametrize(("mode", "limit"), [("exact", TOLERANCE), ("compact8", 0.04), ("compact7", 0.25)])
@pytest.mark.parametrize(
    ("stage", "zero"),
    [*((stage, {"overlap_comm": True}) for stage in STAGES), (2, PINNED_OFFLOAD), (3, PINNED_OFFLOAD)],
)
def test_one_rank_follows_fp64_adamw(ranks, stage, zero, mode, limit):
    """One GPU runs this under NCCL. Ranks that share it go through gloo, which hides most races between streams."""
    settings = {"zero": zero, "gradient_clipping": 0.5, "gradient_accumulation_steps": 2}
    ((error, kernel),) = ranks(1).run(_follow, stage, mode, **settings)
    assert error < limit and kernel != "torch"


@pytest.mark.parametrize(
    ("size", "stage", "zero"),
    [
        (1, 2, {}),
        (1, 3, {}),
        (3, 1, {}),
        (3, 3, {"sub_group_size": 100}),
        (2, 2, {"parameter_alignment": True}),
        (2, 2, {"contiguous_gradients": False, "overlap_comm": True}),
        (2, 1, {"reduce_scatter": False}),
    ],
)
def test_follows_fp64_adamw_in_other_layouts(ranks, size, stage, zero):
    assert all(error < TOLERANCE for error, _ in ranks(size).run(_follow, stage, zero=zero, gradient_clipping=0.5))


def _beside_plain_optimizer(stage, arithmetic):
    engine, twin = toy.engine(stage, params={"arithmetic": arithmetic}), toy.model()
    plain = CollageAdamW(toy.two_groups(twin), **toy.ADAMW, arithmetic=arithmetic)
    for _ in range(5):
        toy.backward(engine)
        for name, grad in toy.grads(engine).items():
            twin.get_parameter(name).grad = grad.bfloat16()
        engine.step()
        plain.step()
    assert_same_bits(toy.weights(engine), {name: plain.full_precision(p) for name, p in twin.named_parameters()})
    assert toy.steps(engine) == {5}


@pytest.mark.parametrize("arithmetic", ["fused", "paper"])
@pytest.mark.parametrize("stage", [2, 3])
def test_partitioning_changes_no_bit(ranks, stage, arithmetic):
    ranks(3).run(_beside_plain_optimizer, stage, arithmetic)


def _beside_stock(stage, **settings):
    ours, stock = toy.engine(stage, **settings), toy.engine(stage, "stock", **settings)
    start = toy.weights(ours)
    toy.train(ours, 1), toy.train(stock, 1)
    assert float(ours.get_global_grad_norm()) == pytest.approx(float(stock.get_global_grad_norm()), rel=1e-6)
    toy.train(ours, 9), toy.train(stock, 9)
    assert ours.get_lr() == stock.get_lr()
    return movement_error(toy.weights(ours), toy.weights(stock), start)


@pytest.mark.parametrize("stage", [1, 2, 3])
def test_matches_stock_adamw_under_a_scheduler(ranks, stage):
    scheduler = {"type": "WarmupLR", "params": {"warmup_max_lr": [1e-3, 2e-3], "warmup_num_steps": 20}}
    assert max(ranks(2).run(_beside_stock, stage, scheduler=scheduler, gradient_clipping=0.5)) < 0.03


def _round_robin():
    plain, shuffled = toy.engine(2), toy.engine(2, zero={"round_robin_gradients": True})
    toy.train(plain, 4), toy.train(shuffled, 4)
    assert_same_bits(toy.everything(plain), toy.everything(shuffled))


def test_round_robin_order_changes_no_bit(ranks):
    ranks(2).run(_round_robin)


def _overflow(stage, value, **settings):
    engine = toy.engine(stage, **settings)
    toy.train(engine, 2)
    before = toy.everything(engine)

    def poison(grad):
        return torch.cat([grad[:-1], grad.new_full((1,), value)]) if engine.global_rank == 1 else grad

    hook = engine.module.norm.bias.register_hook(poison)
    toy.train(engine, 1)
    hook.remove()
    assert_same_bits(toy.everything(engine), before)
    assert (engine.skipped_steps, engine.was_step_applied(), engine.optimizer.overflow) == (1, False, True)
    assert math.isfinite(toy.train(engine, 2)[-1])
    assert engine.was_step_applied()
    assert toy.steps(engine) == {4}


@pytest.mark.parametrize("value", [math.inf, math.nan])
@pytest.mark.parametrize(
    ("stage", "zero"),
    [*((stage, {}) for stage in STAGES), (2, toy.CPU_OFFLOAD), (3, toy.CPU_OFFLOAD), (2, {"compute_grad_norm": False})],
)
def test_overflow_on_one_rank_skips_the_step_on_all(ranks, stage, zero, value):
    ranks(2).run(_overflow, stage, value, zero=zero)


def _awkward_parameters(stage):
    module = toy.model()
    module.layers[0].requires_grad_(False)
    module.unused = nn.Linear(3, 3).bfloat16()
    module.empty = nn.Parameter(torch.zeros(0, dtype=torch.bfloat16))
    module.norm.bias = None
    module.layers[1].bias = nn.Parameter(torch.zeros(1, dtype=torch.bfloat16))  # one rank holds only padding
    lonely = module.layers[1].bias
    groups = [{"params": [param for param in module.parameters() if param is not lonely]}, {"params": [lonely]}]
    engine = toy.engine(stage, module=module, groups=groups, gradient_accumulation_steps=2)
    before = toy.visible(engine)
    losses = toy.train(engine, 30)
    after = toy.visible(engine)
    assert sum(losses[-5:]) < sum(losses[:5])
    assert torch.equal(after["layers.0.weight"], before["layers.0.weight"])
    assert safe_get_full_fp32_param(module.layers[0].weight) is None
    assert safe_get_full_fp32_param(lonely).item() != 0
    held = sum(state["exp_avg"].numel() for state in engine.basic_optimizer.state.values())
    return held, sum(weight.numel() for weight in toy.weights(engine).values())


@pytest.mark.parametrize("stage", STAGES)
def test_frozen_unused_empty_and_tiny_parameters(ranks, stage):
    (held, trained), _ = ranks(2).run(_awkward_parameters, stage)
    assert held <= (trained / 2 + 8 if stage else trained)  # padding, and nothing for the 182 frozen elements


def _idle_groups(stage):
    module = toy.model()
    module.layers[0].requires_grad_(False)
    matrices, vectors = (group["params"] for group in toy.two_groups(module))
    frozen = list(module.layers[0].parameters())
    lists = [[], [p for p in matrices if p.requires_grad], frozen, [p for p in vectors if p.requires_grad]]
    groups = [{"params": params, "lr": lr} for params, lr in zip(lists, [1.0, 1e-3, 1.0, 4e-3], strict=True)]
    optimizer = CollageAdamW(groups, weight_decay=0)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.5**step)
    settings = {key: value for key, value in toy.config(stage).items() if key not in ("optimizer", "collage")}
    engine = deepspeed.initialize(model=module, optimizer=optimizer, lr_scheduler=scheduler, config=settings)[0]
    start = toy.weights(engine)
    toy.train(engine, 1)
    moved = {name: (weight - start[name]).abs().max().item() for name, weight in toy.weights(engine).items()}
    assert moved["layers.1.weight"] == pytest.approx(1e-3, rel=0.02)  # Adam's first step is the rate itself
    assert moved["layers.1.bias"] == pytest.approx(4e-3, rel=0.02)
    toy.train(engine, 1)
    assert engine.get_lr() == [1e-3 / 4, 4e-3 / 4]


@pytest.mark.parametrize("stage", STAGES)
def test_empty_and_frozen_groups_keep_each_rate_under_a_scheduler(ranks, stage):
    ranks(2).run(_idle_groups, stage)


def _accessors(stage):
    engine = toy.engine(stage)
    toy.train(engine, 3)
    param = engine.module.embedding.weight
    delta = safe_get_full_optimizer_state(param, "param_delta").cpu()
    assert delta.count_nonzero() > delta.numel() / 2
    assert torch.equal(toy.weights(engine)["embedding.weight"], toy.visible(engine)["embedding.weight"] + delta)
    with pytest.raises(ValueError, match="Did you mean 'exp_avg'"):
        safe_get_full_optimizer_state(param, "exp_av")


@pytest.mark.parametrize("stage", STAGES)
def test_full_fp32_param_includes_delta(ranks, stage):
    ranks(2).run(_accessors, stage)


def _stock_engine(stage):
    engine = toy.engine(stage, "stock")
    toy.train(engine, 1)
    return type(engine.optimizer).__module__, {
        t.dtype for s in engine.basic_optimizer.state.values() for t in s.values()
    }


@pytest.mark.parametrize("stage", STAGES)
def test_engines_with_other_optimizers_are_untouched(ranks, stage):
    for module, dtypes in ranks(2).run(_stock_engine, stage):
        assert module.startswith("deepspeed.")
        assert dtypes == {torch.float32}
