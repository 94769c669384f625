"""Stage 3's persistent parameters are refreshed in place, by one collective."""

from unittest import mock

import deepspeed
import pytest
import torch

from ds_collage.zero.optimizer import persistent
from support import toy
from support.oracle import assert_same_bits

ALL_OFFLOADED = {"offload_param": {"device": "cpu"}, **toy.CPU_OFFLOAD}


def _engine(threshold, zero=()):
    module = toy.partly_frozen(0, depth=6)
    groups = [{"params": [param for param in module.parameters() if param.requires_grad]}]
    zero = {"stage3_param_persistence_threshold": threshold, **dict(zero)}
    return toy.engine(3, "compact8", module=module, groups=groups, zero=zero)


def _gathers_in_a_step(engine):
    toy.backward(engine)
    with mock.patch.object(
        deepspeed.comm, "all_gather_into_tensor", wraps=deepspeed.comm.all_gather_into_tensor
    ) as spy:
        engine.step()
    return spy.call_count


def _beside_a_job_that_keeps_none(zero):
    engine, reference = _engine(200, zero), _engine(0, zero)
    kept = engine.optimizer.persistent_parameters
    assert len(kept) == 14
    for interruption in (None, None, toy.visible, deepspeed.DeepSpeedEngine.empty_partition_cache, None):
        if interruption:
            interruption(engine)
        assert _gathers_in_a_step(engine) <= 1
        toy.train(reference, 1)
        expected = toy.visible(reference)
        for name, param in engine.module.named_parameters():
            if param.ds_persist:
                assert_same_bits(param.detach(), expected[name], name)
                assert torch.distributed.get_world_size() == 1 or param.data_ptr() % 16 == 0
    assert_same_bits(toy.everything(engine), toy.everything(reference))


@pytest.mark.parametrize(
    ("size", "second_device", "zero"),
    [(2, False, {}), (2, True, {}), (2, True, ALL_OFFLOADED), (1, True, {}), (1, True, ALL_OFFLOADED)],
    ids=str,
)
def test_they_hold_the_new_weights_after_one_collective_whatever_came_before(ranks, size, second_device, zero):
    ranks(size, second_device).run(_beside_a_job_that_keeps_none, zero)


def _with_room_for_the_biases_only():
    with mock.patch.object(persistent, "_MOST_ELEMENTS", 8 * 13):
        engine, reference = _engine(200), _engine(0)
    assert [_gathers_in_a_step(engine) for _ in range(2)] == [1 + 6] * 2
    toy.train(reference, 2)
    assert_same_bits(toy.everything(engine), toy.everything(reference))


def test_those_beyond_the_buffers_limit_are_left_to_deepspeed(ranks):
    ranks(2).run(_with_room_for_the_biases_only)


def _buffer_survives_an_emptied_cache():
    toy.train(engine := _engine(200), 1)
    buffer = torch.multiprocessing.reductions.StorageWeakRef(engine.module.norm.weight.untyped_storage())
    engine.empty_partition_cache()
    return not buffer.expired()


def test_emptying_the_partition_cache_frees_their_buffer(ranks):
    assert ranks(2).run(_buffer_survives_an_emptied_cache) == [False, False]
