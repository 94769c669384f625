"""Code that gives the model or the shards other memory, as moving them to the host and back does."""

import pytest
import torch
from deepspeed.utils import safe_set_full_fp32_param

from support import toy
from support.oracle import assert_same_bits

LAYOUTS = pytest.mark.parametrize(
    ("stage", "zero"), [(0, {}), (1, {}), (2, {}), (3, {}), (2, toy.CPU_OFFLOAD), (3, toy.CPU_OFFLOAD)]
)


def _homes(engine):
    return [getattr(param, "ds_tensor", param) for param in engine.module.parameters()]


def _rebind(tensors):
    for tensor in tensors:
        tensor.data = tensor.data.clone()


def parameters(engine):
    _rebind(_homes(engine))


def one_parameter_strided(engine):
    home = _homes(engine)[0]
    if engine.zero_optimization_stage() == 3 and not home.is_cpu:
        return  # DeepSpeed would hand the partition to NCCL, which takes no strided tensor
    home.data = torch.stack([home.data] * 2, dim=-1)[..., 0]


def new_partitions(engine):
    for param in engine.module.parameters() if engine.zero_optimization_stage() == 3 else ():
        notes, param.ds_tensor = vars(param.ds_tensor), param.ds_tensor.clone()
        vars(param.ds_tensor).update(notes)


def shards(engine):
    _rebind(engine.basic_optimizer.state)


def flat_buffers(engine):
    for name in ("bit16_groups_flat", "fp16_partitioned_groups_flat"):
        _rebind(getattr(engine.optimizer, name, ()))


def everything(engine):
    parameters(engine), shards(engine), flat_buffers(engine)


def then_offloaded(engine):
    everything(engine)
    if engine.zero_optimization_stage():
        engine.offload_states(pin_memory=False)
        engine.reload_states()


def _moved_every_other_step(stage, zero):
    def run(move):
        engine = toy.engine(stage, "exact", zero=zero)
        for _ in range(3):
            move(engine)
            toy.train(engine, 2)
        assert not engine.optimizer.copied_shards()
        return toy.everything(engine)

    expected = run(lambda _: None)
    for move in (parameters, one_parameter_strided, new_partitions, shards, flat_buffers, everything, then_offloaded):
        assert_same_bits(run(move), expected, move.__name__)


@LAYOUTS
def test_no_move_changes_a_bit(ranks, stage, zero):
    ranks(2).run(_moved_every_other_step, stage, zero)


def _last_loss(stage, mode):
    engine = toy.engine(stage, mode, params={"lr": 3e-2})
    parameters(engine)
    losses = toy.train(engine, 30)
    return sum(losses[-5:]) / sum(losses[:5])


@pytest.mark.parametrize("stage", [0, 1, 2, 3])
def test_the_loss_falls_as_stock_adamws_does(ranks, stage):
    ours, stock = (ranks(2).run(_last_loss, stage, mode)[0] for mode in ("plus", "stock"))
    assert ours == pytest.approx(stock, rel=0.1)
    assert ours < 0.5


def _written_while_moved(folder, stage, zero):
    engine = toy.engine(stage, "exact", zero=zero)
    toy.train(engine, 3)
    engine.save_checkpoint(folder)
    saved = toy.weights(engine)
    toy.set_rate(engine, 0.0)
    parameters(engine)
    value = torch.full((13,), 1 + 2.0**-12)
    safe_set_full_fp32_param(engine.module.norm.weight, value.to(engine.device))
    if stage:  # without ZeRO the old weights are gone, and only a δ that is too large shows as stale
        home = getattr(bias := engine.module.norm.bias, "ds_tensor", bias)
        home.data = torch.full_like(home.data, 0.5)
    toy.train(engine, 1)
    changed = {"norm.weight": value, **({"norm.bias": torch.full((13,), 0.5)} if stage else {})}
    assert_same_bits(toy.weights(engine), saved | changed)

    parameters(engine)
    engine.load_checkpoint(folder)
    toy.set_rate(engine, 0.0)
    toy.train(engine, 1)
    assert_same_bits(toy.weights(engine), saved)


@LAYOUTS
def test_new_values_and_loads_reach_a_moved_model(ranks, tmp_path, stage, zero):
    ranks(2).run(_written_while_moved, tmp_path, stage, zero)


def _resized(stage):
    engine = toy.engine(stage)
    toy.backward(engine)
    home = _homes(engine)[-1]
    home.data = home.data[:2].clone()
    with pytest.raises(RuntimeError, match="norm.bias has been resized"):
        engine.step()


@pytest.mark.parametrize("stage", [2, 3])
def test_a_resized_parameter_is_named(ranks, stage):
    ranks(1).run(_resized, stage)
