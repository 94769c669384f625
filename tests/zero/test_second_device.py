"""On a device whose memory is not the host's: what lies where, what is copied, and how often the host waits."""

import gc

import deepspeed
import pytest
import torch
import torch.distributed.checkpoint as dcp
from deepspeed.utils import safe_get_full_fp32_param, safe_set_full_fp32_param, safe_set_full_optimizer_state
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import CPUOffloadPolicy, OffloadPolicy, fully_shard
from torch.multiprocessing.reductions import StorageWeakRef

from ds_collage import CollageAdamW
from ds_collage.training.memory_use import live_tensor_bytes
from support import second_device, toy
from support.oracle import assert_same_bits
from support.second_device import counted

pytestmark = pytest.mark.cpu_only(reason="it reads the simulated device's counters")
PINNED = {"offload_optimizer": {"device": "cpu", "pin_memory": True}}
ALL_OFFLOADED = {**PINNED, "offload_param": {"device": "cpu", "pin_memory": True}}
LAYOUTS = {
    **{f"stage {stage}": (stage, {}) for stage in range(4)},
    "stage 1, offload": (1, toy.CPU_OFFLOAD),
    "stage 2, pinned offload": (2, PINNED),
    "stage 3, pinned offload": (3, PINNED),
    "stage 3, parameters too": (3, ALL_OFFLOADED),
}
EVERY_LAYOUT = pytest.mark.parametrize(("stage", "zero"), LAYOUTS.values(), ids=LAYOUTS)


@pytest.fixture
def two(ranks):
    return ranks(2, second_device=True)


def _large(stage, zero, mode="plus", depth=24, **settings):
    """An engine whose fixed buffers are small beside its parameters, and the number of those."""
    module = toy.model(width=96, depth=depth, dtype=torch.float16 if "fp16" in settings else torch.bfloat16)
    count = sum(param.numel() for param in module.parameters())
    return toy.engine(stage, mode, module=module, zero={**zero, "reduce_bucket_size": 1000}, **settings), count


def _trains_and_resumes(folder, stage, zero, mode="exact", limit=5e-3):
    settings = {"zero": zero, "gradient_clipping": 0.5, "gradient_accumulation_steps": 2}
    engine = toy.engine(stage, mode, **settings)
    assert {param.device.type for param in engine.module.parameters()} == {"sim"}
    assert toy.follow_oracle(engine, 4) < limit
    engine.save_checkpoint(folder)
    resumed = toy.engine(stage, mode, seed=1, **settings)
    resumed.load_checkpoint(folder)
    assert_same_bits(toy.everything(resumed), toy.everything(engine))
    toy.train(engine, 2), toy.train(resumed, 2)
    assert_same_bits(toy.everything(resumed), toy.everything(engine))


@EVERY_LAYOUT
def test_it_follows_fp64_adamw_and_resumes(two, tmp_path, stage, zero):
    two.run(_trains_and_resumes, tmp_path, stage, zero)


@pytest.mark.parametrize(("stage", "zero"), [(2, {}), (2, toy.CPU_OFFLOAD), (3, toy.CPU_OFFLOAD)])
def test_so_does_a_compact_mode(two, tmp_path, stage, zero):
    two.run(_trains_and_resumes, tmp_path, stage, zero, "compact8", 0.03)


def _leads_of_weights_and_state(stage, folder):
    """How many elements each shard's arrays start past a point where a GPU's wide accesses are aligned."""
    engine, seen = toy.engine(stage, "compact8"), []
    toy.train(engine, 1)
    engine.save_checkpoint(folder)
    for change in (lambda: None, lambda: engine.load_checkpoint(folder), engine.offload_states):
        change()
        if change == engine.offload_states:
            engine.reload_states()
        for shard in engine.optimizer.shards:
            arrays = [array for array in engine.optimizer.stored(shard).values() if torch.is_tensor(array)]
            seen.append({array.data_ptr() // array.element_size() % 8 for array in arrays})
    assert toy.train(engine, 1)
    return seen


@pytest.mark.parametrize("stage", [2, 3])
def test_the_state_lies_as_the_partition_does_so_that_a_gpu_takes_the_fast_path(two, tmp_path, stage):
    leads = [lead for on_a_rank in two.run(_leads_of_weights_and_state, stage, tmp_path) for lead in on_a_rank]
    assert all(len(lead) == 1 for lead in leads) and any(lead != {0} for lead in leads)


def _bytes_on_each_side(stage, zero):
    gc.collect()
    before, on_device_before = live_tensor_bytes(), second_device.live()
    engine, count = _large(stage, zero)
    toy.train(engine, 1)
    toy.backward(engine)
    both, on_device = live_tensor_bytes() - before, second_device.live() - on_device_before
    return on_device / count, (both - on_device) / count


# Two ranks. A shard has 8 bytes of state, 2 of gradient, and 2 of weight, which an offloaded optimizer holds again.
@pytest.mark.parametrize(
    ("layout", "device", "host"),
    [
        ("stage 0", 12, 0),
        ("stage 1", 7, 0),
        ("stage 2", 7, 0),
        ("stage 3", 6, 0),
        ("stage 1, offload", 2, 6),
        ("stage 2, pinned offload", 2, 6),
        ("stage 3, pinned offload", 1, 6),
        ("stage 3, parameters too", 0, 6),
    ],
)
def test_bytes_per_parameter_on_the_device_and_on_the_host(two, layout, device, host):
    for measured in two.run(_bytes_on_each_side, *LAYOUTS[layout]):
        assert measured == pytest.approx((device, host), abs=0.15)


def _device_peak_in_backward(stage, zero, settings):
    gc.collect()
    before = second_device.live()
    engine, count = _large(stage, zero, "compact7", depth=150, gradient_accumulation_steps=3, **settings)
    toy.train(engine, 1)
    standing = second_device.live() - before
    with counted() as backward:
        toy.backward(engine)
    return (standing + backward.peak) / count


FP32_SUMS = {"data_types": {"grad_accum_dtype": "fp32"}}


@pytest.mark.parametrize(
    ("stage", "zero", "settings", "expected"),
    [
        (1, {}, {}, 2 + 2 + 3 / 2),
        (2, {}, {}, 2 + 5 / 2),
        (2, {"overlap_comm": True}, FP32_SUMS, 2 + 7 / 2),
        (2, PINNED, {}, 2),
        (2, PINNED, FP32_SUMS, 2),
    ],
    ids=str,
)
def test_accumulation_adds_no_second_gradient_on_the_device(two, stage, zero, settings, expected):
    activations = 0.4  # at most, of this model
    for peak in two.run(_device_peak_in_backward, stage, zero, settings):
        assert expected <= peak < expected + activations


def _bytes_ever_pinned(stage, settings):
    accelerator, sizes = deepspeed.get_accelerator(), []
    pin = accelerator.pin_memory
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(accelerator, "pin_memory", lambda tensor, **_: sizes.append(tensor.nbytes) or pin(tensor))
        engine, count = _large(stage, PINNED, gradient_accumulation_steps=2, **settings)
        toy.train(engine, 1)
    assert all(accelerator.is_pinned(shard.weight) for shard in engine.optimizer.shards)
    return sum(sizes) / (count / 2)


@pytest.mark.parametrize(("settings", "gradient"), [({}, 2), (FP32_SUMS, 4)], ids=["bf16", "fp32"])
@pytest.mark.parametrize("stage", [1, 2, 3])
def test_only_the_weights_and_their_gradient_are_ever_pinned(two, stage, settings, gradient):
    """torch's allocator keeps pinned memory locked after it is freed."""
    assert two.run(_bytes_ever_pinned, stage, settings) == pytest.approx([2 + gradient] * 2, rel=0.01)


def _one_step(stage, zero, mode, **settings):
    engine, count = _large(stage, zero, mode, gradient_clipping=0.5, **settings)
    toy.train(engine, 1)
    toy.backward(engine)
    with counted() as step:
        engine.step()
    assert engine.was_step_applied()
    return step, count


@pytest.mark.parametrize(
    ("layout", "settings"),
    [*((name, {}) for name in LAYOUTS), *((name, {"fp16": {"loss_scale": 4}}) for name in list(LAYOUTS)[::2])],
    ids=str,
)
def test_a_step_copies_only_offloaded_weights_allocates_nothing_and_waits_no_more_than_stock(two, layout, settings):
    stage, zero = LAYOUTS[layout]
    uploads = zero and "offload_param" not in zero
    steps = zip(*(two.run(_one_step, stage, zero, mode, **settings) for mode in ("plus", "stock")), strict=True)
    for (ours, count), (stock, _) in steps:
        assert ours.uploaded / count == pytest.approx(1 if uploads else 0, abs=0.01)
        assert ours.downloaded / count < 0.01
        assert ours.peak / count < 0.05
        assert 0 < ours.waits <= stock.waits


def _load(folder, stage, zero):
    engine, count = _large(stage, zero)
    toy.train(engine, 1)
    engine.save_checkpoint(folder)
    with counted() as load:
        engine.load_checkpoint(folder)
    return load.peak / count


@EVERY_LAYOUT
def test_a_load_needs_no_second_copy_on_the_device(two, tmp_path, stage, zero):
    assert max(two.run(_load, tmp_path, stage, zero)) < 0.1


def _writes(stage, zero):
    engine, count = _large(stage, zero, depth=50 if (stage, zero) == (3, PINNED) else 8)
    toy.train(engine, 1)
    params = [param for layer in engine.module.layers for param in layer.parameters()]
    values = [torch.full(toy.shape(param), 1 + 2.0**-12, device=engine.device) for param in params]
    with counted() as setting:
        for param, value in zip(params, values, strict=True):
            safe_set_full_fp32_param(param, value)
    safe_set_full_optimizer_state(params[0], values[0], "exp_avg")
    with counted() as editing, deepspeed.zero.GatheredParameters(params, modifier_rank=0):
        params[2].data.fill_(0.5)
    toy.set_rate(engine, 0.0)
    for _ in range(2):
        shown = toy.visible(engine)
        assert shown["layers.0.weight"].eq(1).all() and shown["layers.1.weight"].eq(0.5).all()
        assert torch.equal(safe_get_full_fp32_param(params[-1]), values[-1])
        assert safe_get_full_fp32_param(params[2]).eq(0.5).all()
        toy.train(engine, 1)
    return setting.uploaded / count, editing.uploaded / count


@EVERY_LAYOUT
def test_writing_many_parameters_holds_and_uploads_each_at_most_once(two, stage, zero):
    for setting, editing in two.run(_writes, stage, zero):
        assert setting < 1.05
        assert editing < (1.05 if "offload_param" in zero else 0.1)  # the gather itself


def _plain_writes(stage, zero):
    engine = toy.engine(stage, zero=zero)
    toy.train(engine, 2)
    toy.set_rate(engine, 0.0)
    with torch.no_grad():
        engine.module.norm.weight.fill_(0.5)
    engine.module.norm.bias.data.fill_(0.5)
    toy.train(engine, 1)
    shown = toy.visible(engine)
    return bool(shown["norm.weight"].eq(0.5).all()), bool(shown["norm.bias"].eq(0.5).all())


@pytest.mark.parametrize(("zero", "through_data"), [({}, True), (PINNED, False)])
def test_a_plain_write_holds_but_for_one_through_data_under_offload(two, zero, through_data):
    assert two.run(_plain_writes, 2, zero) == [(True, through_data)] * 2


def _offload_states(stage, zero, pin_memory):
    plain, count = _large(stage, zero, "exact")
    toy.train(plain, 3)
    expected = toy.weights(plain)
    gc.collect()
    start, all_at_start = second_device.live(), live_tensor_bytes()
    engine, _ = _large(stage, zero, "exact")
    toy.train(engine, 2)
    both, on_device = live_tensor_bytes() - all_at_start, second_device.live() - start
    engine.offload_states(pin_memory=pin_memory)
    left = second_device.live_when_emptied[-1] - start
    engine.reload_states()
    gc.collect()
    risen = second_device.live() - start - on_device
    risen_on_host = live_tensor_bytes() - all_at_start - both - risen
    toy.train(engine, 1)
    assert_same_bits(toy.weights(engine), expected)
    return left / count, risen / count, risen_on_host / count


@pytest.mark.parametrize(
    ("stage", "zero", "pin_memory"),
    [(1, {}, True), (2, {}, False), (2, PINNED, False), (3, {}, False), (3, PINNED, False)],
)
def test_offload_states_empties_the_device_and_comes_back_with_nothing_left_over(two, stage, zero, pin_memory):
    for measured in two.run(_offload_states, stage, zero, pin_memory):
        assert measured == pytest.approx((0, 0, 0), abs=0.1)


def _moved_by_hand(stage, zero):
    plain, moved = (toy.engine(stage, "exact", zero=zero) for _ in range(2))
    for engine in (plain, moved):
        toy.train(engine, 2)
    states = moved.basic_optimizer.state.values()
    homes = [getattr(param, "ds_tensor", param) for param in moved.module.parameters()]
    # Not by the device's count of bytes: a gloo thread may free a finished collective's buffer at any moment.
    tensors = (value for state in states for value in state.values() if torch.is_tensor(value) and not value.is_cpu)
    storages = [StorageWeakRef(tensor.untyped_storage()) for tensor in tensors]
    for state in states:
        state.update({key: value.cpu() for key, value in state.items() if torch.is_tensor(value)})
    assert [storage.expired() for storage in storages] == [True] * (0 if zero else 4 * len(states))
    for home in homes:  # the state is never moved back
        home.data = home.data.cpu().to(home.device)
    for engine in (plain, moved):
        toy.train(engine, 3)
    assert_same_bits(toy.everything(moved), toy.everything(plain))


@EVERY_LAYOUT
def test_a_model_and_state_moved_to_the_host_by_hand_free_the_device_and_train_on(two, stage, zero):
    two.run(_moved_by_hand, stage, zero)


def _fsdp2(folder, offload):
    def built(seed):
        module, mesh = toy.model(seed).to("sim"), init_device_mesh("sim", (2,))
        policy = CPUOffloadPolicy(pin_memory=False) if offload else OffloadPolicy()
        for part in (*module.layers, module):
            fully_shard(part, mesh=mesh, offload_policy=policy)
        return module, CollageAdamW(module.parameters(), mode="exact", metrics_interval=2)

    def train(module, optimizer):
        for _ in range(2):
            optimizer.zero_grad()
            module(torch.arange(8, device="sim")).backward()
            optimizer.step()

    module, optimizer = built(0)
    train(module, optimizer)
    dcp.save(dict(zip("mo", get_state_dict(module, optimizer), strict=True)), checkpoint_id=folder)
    module, optimizer = built(1)
    dcp.load(state := dict(zip("mo", get_state_dict(module, optimizer), strict=True)), checkpoint_id=folder)
    set_state_dict(module, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"])
    train(module, optimizer)
    full = {name: optimizer.full_precision(param).to_local() for name, param in module.named_parameters()}
    held = [value.to_local() for state in optimizer.state.values() for key, value in state.items() if key != "step"]
    assert {tensor.device.type for tensor in [*held, *full.values()]} == {"cpu" if offload else "sim"}
    assert optimizer.metrics["step"] == 4
    return {name: weight.cpu() for name, weight in full.items()}


def test_fsdp2_with_cpu_offload_keeps_the_state_beside_the_weight_and_changes_no_bit(two, tmp_path):
    assert_same_bits(two.run(_fsdp2, tmp_path / "host", True)[1], two.run(_fsdp2, tmp_path / "device", False)[1])
