"""Every kernel that this machine can run gives the same bits as the one written in PyTorch operations."""

import itertools
import math
import platform

import psutil
import pytest
import torch

from ds_collage import CollageAdamW
from ds_collage.optim import kernels, torch_kernel
from ds_collage.optim.algorithms import ADAMW, SGD
from ds_collage.optim.batch import Batch, Segment, chunk_size, segment_table
from ds_collage.optim.metrics import new_sums
from ds_collage.storage.modes import MODES, state_dtypes
from support.oracle import assert_same_bits

GROUP = {"lr": 1e-3, "betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": 0.1, "mode": "plus"}
RULES = {
    "adamw": (ADAMW, GROUP),
    "nesterov": (SGD, {**GROUP, "momentum": 0.9, "dampening": 0, "nesterov": True}),
    "plain sgd": (SGD, {**GROUP, "momentum": 0, "dampening": 0.5, "nesterov": False}),
}
STORAGES = [*((mode, torch.bfloat16) for mode in MODES if mode != "kahan")]
STORAGES += [(mode, torch.float32) for mode in ("fp32-moments", "exact", "compact8", "compact7")]
STORAGES += [("light", torch.float16), ("plus", torch.float16)]


def zero_state(mode, weight):
    dtypes = state_dtypes(mode, weight.dtype, ADAMW.moments, narrow=True)
    return {key: torch.zeros_like(weight, dtype=dtype) for key, dtype in dtypes.items()}


def values(size, dtype, wild, device):
    """Wild ones are any bit patterns at all: subnormals, infinities and NaNs too. The view starts unaligned."""
    tensor = torch.randn(size + 1).to(dtype)
    if wild or not dtype.is_floating_point:
        tensor.view(torch.uint8).random_(0, 256)
    return tensor.to(device)[1:]


def stepped(kernel, device, mode, dtype, grad_dtype, wild, size=9_001, cuts=(), rule="adamw", sums=None):
    torch.manual_seed(0)
    algorithm, group = RULES[rule]
    weight = values(size, dtype, wild, device)
    dtypes = state_dtypes(mode, dtype, algorithm.moments_for(group), narrow=True)
    state = {key: values(size, dtypes[key], wild, device) for key in dtypes}
    for key in state.keys() & {"exp_avg_sq", "exp_avg_sq_delta"}:
        if state[key].is_floating_point():
            state[key].abs_()
    for step in (1, 2):
        grads = list(values(size, grad_dtype, wild, device).tensor_split(list(cuts)))
        scale = torch.tensor(0.3, device=device)
        batch = Batch(algorithm, {**group, "mode": mode}, step, scale, [weight], [state], grads, sums=sums)
        batch.segments = segment_table([Segment(size - 100, 2**32 - 50, True), Segment(100, 7, False)])
        kernel.update(batch)
    return {"weight": weight, **state}


def test_the_compiled_kernels_are_the_ones_this_processor_has():
    expected = {"AVX512": ["avx512", "avx2"], "AVX2": ["avx2"]}.get(torch.backends.cpu.get_cpu_capability(), [])
    expected = ["neon"] if platform.machine() in ("aarch64", "arm64") else expected
    assert list(kernels.available("cpu")) == [*expected, "portable", "torch"]


@pytest.mark.parametrize(
    ("mode", "dtype", "rule"),
    [(*storage, rule) for storage in STORAGES for rule in RULES if rule == "adamw" or "compact" not in storage[0]],
    ids=str,
)
def test_all_kernels_agree_however_the_shard_is_cut_and_whether_or_not_they_measure(device, mode, dtype, rule):
    compiled = [kernel for kernel in kernels.available(device.type).values() if kernel.name != "torch"]
    assert compiled
    for grad_dtype, wild in itertools.product({dtype, torch.float32}, [False, True]):
        case, expected = (mode, dtype, grad_dtype, wild), new_sums("cpu")
        reference = stepped(kernels.available("cpu")["torch"], "cpu", *case, rule=rule, sums=expected)
        for kernel, cuts in itertools.product(compiled, [(), (1, 1, 4, 35, 4099, 8_999), range(0, 9_001, 997)]):
            for sums in (None, new_sums(device)):
                assert_same_bits(
                    stepped(kernel, device, *case, cuts=cuts, rule=rule, sums=sums), reference, kernel.name
                )
            if not wild:
                assert sums.tolist() == pytest.approx(expected.tolist(), rel=1e-5)


@pytest.mark.parametrize(("mode", "dtype"), STORAGES, ids=str)
def test_one_odd_element_among_ordinary_ones_gets_the_careful_path(device, mode, dtype):
    """Each row is a tensor of its own, so no other row's range flag can cover for a missing one."""
    torch.manual_seed(0)
    rows, width = 600, 32
    weight = values(rows * width, dtype, False, "cpu")
    dtypes = state_dtypes(mode, dtype, ADAMW.moments, narrow=True)
    arrays = {"weight": weight, "grad": torch.randn_like(weight), **zero_state(mode, weight)}
    for array in arrays.values():
        first = array.view(rows, width)[:, 0]
        sizes = torch.randint(-140, 128, (rows,)).exp2() * torch.randint(-1, 2, (rows,))
        odd = sizes.to(array.dtype) if array.is_floating_point() else values(rows, array.dtype, True, "cpu")
        first.copy_(odd.where(torch.rand(rows) < 0.7, first))

    def result(kernel, device):
        held = {key: array.to(device, copy=True) for key, array in arrays.items()}
        split = {key: list(array.split(width)) for key, array in held.items()}
        states = [{key: split[key][row] for key in dtypes} for row in range(rows)]
        kernel.update(Batch(ADAMW, {**GROUP, "mode": mode}, 3, None, split["weight"], states, split["grad"]))
        return held

    reference = result(kernels.available("cpu")["torch"], "cpu")
    for kernel in kernels.available(device.type).values():
        if kernel.name != "torch":
            assert_same_bits(result(kernel, device), reference, kernel.name)


def test_fp16_is_rounded_as_torch_rounds_it(device):
    """Every fp16 number, each midpoint between two, and their fp32 neighbours. A rate of 1 stores the gradient."""
    numbers = torch.arange(0x7C00, dtype=torch.int16).view(torch.float16).float()
    middles = torch.cat([(numbers[1:] + numbers[:-1]) / 2, torch.tensor([65520.0, 1e9])])
    wanted = torch.cat([numbers[1:], middles, *(middles.nextafter(middles * factor) for factor in (0, 2))])
    wanted = torch.cat([wanted, -wanted]).to(device)
    group = {**RULES["plain sgd"][1], "lr": 1, "weight_decay": 0}
    for kernel in kernels.available(device.type).values():
        weight = torch.zeros_like(wanted, dtype=torch.float16)
        state = {"param_delta": torch.zeros_like(weight, dtype=torch.bfloat16)}
        kernel.update(Batch(SGD, group, 1, None, [weight], [state], [-wanted]))
        assert_same_bits(weight, wanted.half(), kernel.name)


def test_the_short_way_to_round_is_right_for_every_significand(device):
    """With β1 = 0, exp_avg is the fp32 gradient rounded to bf16. Other binades differ only in their exponent."""
    grad = (torch.arange(2**23, dtype=torch.int32, device=device) + 0x3F800000).view(torch.float32)
    grad = torch.cat([grad, -grad])
    weight = torch.ones_like(grad, dtype=torch.bfloat16)
    state = zero_state("light", weight)
    kernels.select(device).update(Batch(ADAMW, {**GROUP, "betas": (0, 0)}, 1, None, [weight], [state], [grad]))
    assert_same_bits(state["exp_avg"], grad.bfloat16())


def test_the_reference_rounds_a_fused_product_and_sum_once():
    """In fp64 this sum is rounded to a tie of fp32, and the tie would then go the wrong way."""
    a, b, c = torch.tensor([[1 + 2.0**-23] * 2, [(1 - 2.0**-23) * 2**-24, (2.0**-23 - 1) * 2**-24], [1 + 2.0**-23] * 2])
    assert not torch.equal((a.double() * b + c).float(), c)
    assert torch.equal(torch_kernel.fused(a, b, c), c)


def test_the_reference_takes_longer_chunks_off_the_host_but_never_a_large_share():
    def sizes(device):
        return [chunk_size([torch.empty(1, device=device).expand(count)]) for count in (10**6, 10**9, 10**11)]

    assert sizes("cpu") == [2**18] * 3
    assert sizes("meta") == [2**18, 10**9 // 256, 2**24]


def test_threads_and_flush_to_zero_change_no_bit():
    kernel, threads = kernels.select(torch.device("cpu")), torch.get_num_threads()
    grads = [torch.randn(300_001)]
    reference, total = (
        stepped(kernel, "cpu", "plus", torch.bfloat16, torch.bfloat16, True, 300_001),
        kernel.sum_of_squares(grads),
    )
    try:
        torch.set_flush_denormal(True)
        for count in (1, 3, 7):
            torch.set_num_threads(count)
            assert_same_bits(stepped(kernel, "cpu", "plus", torch.bfloat16, torch.bfloat16, True, 300_001), reference)
            assert kernel.sum_of_squares(grads) == total
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_sum_of_squares_is_that_of_fp64_and_shows_any_overflow(device, dtype):
    torch.manual_seed(0)
    for scale in (1e-6, 1e3) if dtype == torch.float16 else (1e-30, 1, 1e30):  # squares that the dtype cannot hold
        grads = [values(size, dtype, False, device) * scale for size in (0, 1, 31, 100_003)]
        totals = {name: kernel.sum_of_squares(grads).item() for name, kernel in kernels.available(device.type).items()}
        assert totals.pop("torch") == pytest.approx(torch.cat(grads).double().square().sum().item(), rel=1e-12, abs=0)
        (total,) = set(totals.values())
        assert total == pytest.approx(torch.cat(grads).double().square().sum().item(), rel=1e-12, abs=0)
    for bad in (math.inf, -math.inf, math.nan):
        grads[-1][-1] = bad
        assert not any(kernel.sum_of_squares(grads).isfinite() for kernel in kernels.available(device.type).values())


def test_the_kernel_can_be_chosen_and_says_that_it_ran(monkeypatch):
    param = torch.nn.Parameter(torch.ones(3, dtype=torch.bfloat16))
    param.grad, optimizer = torch.ones_like(param), CollageAdamW([param])
    for name in kernels.available("cpu"):
        monkeypatch.setenv("DS_COLLAGE_KERNEL", name)
        optimizer.step()
        assert optimizer.kernel == name
    monkeypatch.setenv("DS_COLLAGE_KERNEL", "avx1024")
    with pytest.raises(ValueError, match="DS_COLLAGE_KERNEL.*avx1024"):
        optimizer.step()


def test_gradients_that_do_not_cover_the_weight_are_refused(device):
    weight = torch.ones(8, dtype=torch.bfloat16, device=device)
    state = zero_state("plus", weight)
    for sizes in ([7], [9], [8, 1]):
        with pytest.raises(RuntimeError, match="collage: .*gradient"):
            kernels.select(device).update(
                Batch(ADAMW, GROUP, 1, None, [weight], [state], [*map(weight.new_ones, sizes)])
            )
    assert weight.eq(1).all()


@pytest.mark.skipif(psutil.virtual_memory().available < 12e9, reason="needs 9 GB of free memory")
@pytest.mark.slow
def test_a_shard_of_more_than_two_billion_elements(device):
    """One array stands in for all the state, which is overwritten after it has been read."""
    size = 2**31 + 77
    weight, rest = (torch.ones(size, dtype=torch.bfloat16, device=device) for _ in range(2))
    kernel = kernels.select(device)
    assert kernel.name != "torch"
    assert kernel.sum_of_squares([rest]) == size
    group = {**GROUP, "lr": 0.5, "betas": (0, 0), "weight_decay": 0}
    kernel.update(
        Batch(ADAMW, group, 1, None, [weight], [dict.fromkeys(["param_delta", *ADAMW.moments], rest)], [rest])
    )
    assert [bound.item() for bound in torch.aminmax(weight)] == [0.5, 0.5]  # a δ of 1 is stale
