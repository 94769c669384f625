"""Bytes per parameter, counted from the tensors that are alive and from those that are allocated."""

import weakref

import deepspeed
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ds_collage.training.memory_use import live_tensor_bytes
from support import toy

SIZES = {"width": 256, "depth": 40}
STATE_BYTES = {
    "light": 6,
    "plus": 8,
    "exact": 8,
    "stock": 12,
    "compact9": 5,
    "compact8": 4,
    "compact7": 3,
    "compact6": 2,
}


class Allocations(TorchDispatchMode):
    """Records each result of an operation that has memory of its own."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        given = {t.untyped_storage().data_ptr() for t in tree_leaves((args, kwargs)) if torch.is_tensor(t)}
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            if not tensor.is_meta and tensor.untyped_storage().data_ptr() not in given:
                self.seen.append((tensor.dtype, tensor.untyped_storage().nbytes()))
        return result


def _engine(stage, mode, zero_init=False, **settings):
    with deepspeed.zero.Init(config_dict_or_path=toy.config(3), enabled=zero_init):
        module = toy.model(dtype=torch.float16 if "fp16" in settings else torch.bfloat16, **SIZES)
    count = sum(getattr(param, "ds_numel", param.numel()) for param in module.parameters())
    with Allocations() as start_up:
        engine = toy.engine(stage, mode, module=module, **settings)
    return engine, count, start_up.seen


def _bytes_per_parameter(stage, mode, **settings):
    before = live_tensor_bytes()
    engine, count, start_up = _engine(stage, mode, **settings)
    toy.train(engine, 1)
    toy.backward(engine)
    used = (live_tensor_bytes() - before) / count
    largest_fp32 = max((size for dtype, size in start_up if dtype == torch.float32), default=0)
    return used, largest_fp32 / count


def expected(stage, mode, size):
    if stage == 0:
        return 4 + STATE_BYTES[mode]
    return (4 + STATE_BYTES[mode]) / size if stage == 3 else 2 + (2 + STATE_BYTES[mode]) / size


@pytest.mark.parametrize("stage", [0, 1, 2, 3])
@pytest.mark.parametrize(("size", "mode"), [(1, "plus"), *((2, mode) for mode in STATE_BYTES if mode != "stock")])
def test_live_bytes_per_parameter_and_no_fp32_at_start_up(ranks, size, stage, mode):
    for used, largest_fp32 in ranks(size).run(_bytes_per_parameter, stage, mode):
        assert used == pytest.approx(expected(stage, mode, size), rel=0.03)
        assert largest_fp32 < 0.01


def _counted_while_gloo_holds_a_buffer():
    before, held = live_tensor_bytes(), [torch.zeros(100_000, device="cpu")]
    work, counted = torch.distributed.all_reduce(held[0], async_op=True), live_tensor_bytes() - before
    work.wait()
    buffer = weakref.ref(held.pop())
    assert buffer() is not None  # as long as the work is
    return counted, live_tensor_bytes() - before


@pytest.mark.cpu_only(reason="needs gloo")
def test_the_count_leaves_out_the_buffer_of_a_finished_collective(ranks):
    assert ranks(1).run(_counted_while_gloo_holds_a_buffer) == [(400_000, 0)]


def test_the_count_sees_stock_adamws_master_weights(ranks):
    for used, largest_fp32 in ranks(2).run(_bytes_per_parameter, 2, "stock"):
        assert used == pytest.approx(9, rel=0.03)
        assert largest_fp32 > 1.9


@pytest.mark.parametrize(
    ("stage", "settings", "extra"),
    [
        (3, {"zero_init": True}, 0),
        *((stage, toy.KINDS["fp16"], 0) for stage in (2, 3)),
        (2, toy.KINDS["sgd"], -2),
        (1, {"zero": toy.CPU_OFFLOAD}, 0),
        (2, {"zero": toy.CPU_OFFLOAD}, 0),
        (3, {"zero": toy.CPU_OFFLOAD}, 0),
        (3, {"zero": {**toy.CPU_OFFLOAD, "offload_param": {"device": "cpu"}}}, 0),
        *((stage, {"data_types": {"grad_accum_dtype": "fp32"}}, 2) for stage in (1, 2, 3)),
    ],
)
def test_other_setups_keep_the_promised_bytes(ranks, rank_device, stage, settings, extra):
    if rank_device != "cpu" and "zero" in settings and "offload_param" not in settings["zero"]:
        extra += 2  # the host needs the weights that it updates
    for used, _ in ranks(2).run(_bytes_per_parameter, stage, "plus", **settings):
        assert used == pytest.approx(expected(stage, "plus", 2) + extra / 2, rel=0.03)


def _bf16_allocated_at_start_up(stage):
    _, count, start_up = _engine(stage, "plus")
    return sum(size for dtype, size in start_up if dtype == torch.bfloat16 and size > count / 2) / count


@pytest.mark.parametrize(("stage", "needed"), [(2, 2 + 8 / 2), (3, (2 + 2 + 8) / 2)])
def test_no_bf16_copy_is_made_even_for_a_moment(ranks, stage, needed):
    """The flat weights and the state, and at stage 3 the gradients."""
    assert max(ranks(2).run(_bf16_allocated_at_start_up, stage)) == pytest.approx(needed, rel=0.03)


def _allocated_by_a_step(stage, **settings):
    engine, count, _ = _engine(stage, "plus", gradient_clipping=0.1, **settings)
    toy.train(engine, 1)
    toy.backward(engine)
    with Allocations() as step:
        engine.step()
    return sum(size for _, size in step.seen) / (12 * count / engine.world_size)


@pytest.mark.parametrize(
    "settings",
    [{}, {"data_types": {"grad_accum_dtype": "fp32"}}, {"params": {"metrics_interval": 1}, **toy.KINDS["fp16"]}],
)
@pytest.mark.parametrize("stage", [1, 2, 3])
def test_a_step_allocates_under_one_percent_of_the_model_state(ranks, stage, settings):
    assert max(ranks(2).run(_allocated_by_a_step, stage, **settings)) < 0.01


def _largest_allocation(folder, stage, mode):
    """In a step, a save and a load, over the bytes of the gradients that none of them needs any more."""
    engine, count, _ = _engine(stage, mode)
    toy.train(engine, 1)
    toy.backward(engine)
    with Allocations() as allocations:
        engine.step()
        engine.save_checkpoint(folder)
        engine.load_checkpoint(folder)
    return sum(size for _, size in allocations.seen if size > count / 20) / (2 * count / engine.world_size)


@pytest.mark.parametrize(("stage", "mode"), [(1, "compact9"), (2, "compact7"), (3, "compact6")])
def test_a_compact_mode_widens_nothing_in_a_step_a_save_or_a_load(ranks, tmp_path, stage, mode):
    assert max(ranks(2).run(_largest_allocation, tmp_path, stage, mode)) < 1.03
