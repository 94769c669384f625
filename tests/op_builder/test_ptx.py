"""The PTX that nvcc emits, executed behind the real bindings and launcher, against the CPU kernel."""

import math
import mmap
import re
import shutil

import pytest
import torch

from ds_collage import CollageAdamW
from ds_collage.optim import kernels, metrics
from ds_collage.optim.algorithms import ADAMW, MUON, SGD
from ds_collage.optim.batch import Batch, Segment, segment_table
from ds_collage.storage.modes import MODES, WEIGHT
from ds_collage.storage.table import COMPACT_MODES
from support import ptx
from support.oracle import assert_same_bits
from support.ptx.instructions import Approximations

NVCC = shutil.which("nvcc") or shutil.which("nvcc", path="/usr/local/cuda/bin")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not NVCC, reason="needs nvcc 12.8 or later")]

BF16, FP16, FP32 = torch.bfloat16, torch.float16, torch.float32
GROUP = {"lr": 1e-3, "betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": 0.1}
GROUP |= {"momentum": 0.9, "dampening": 0, "nesterov": True}
RAGGED = [0, 1, 2, 7, 8, 9, 15, 17, 257, 2047, 2049]
# A tensor's size, its kind of values, and how far each of its arrays starts past a 16-byte boundary.
ORDINARY = [
    (2048, "ordinary", "aligned"),
    *((size, "ordinary", "alike") for size in RAGGED),
    (333, "ordinary", "apart"),
]
HOSTILE = [
    (8192, "binades", "aligned"),
    (4096, "sprinkled", "alike"),
    (1024, "bits", "aligned"),
    (333, "bits", "apart"),
]
LIMITS = [2.0**n for n in (-149, -133, -126, -118, -100, -96, -95, -48, -24, -14, 0, 15, 16, 31, 33, 110, 127)]
SPECIAL = torch.tensor([0, 0, math.inf, math.nan, 3.39e38, 65504, *LIMITS, *(x * (1 - 2**-8) for x in LIMITS)])
SLOW_PATH = "sqrt.rn.f32"  # only it has this instruction


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_CUDA_ARCH_LIST", "8.0;9.0;10.0")
        patch.setenv("CUDA_VISIBLE_DEVICES", "")
        return ptx.Build(NVCC, tmp_path_factory.mktemp("ptx"))


@pytest.fixture(scope="module")
def gpus(build):
    """One for each text of PTX. Some architectures share theirs."""
    return [ptx.Gpu(build, text) for text in sorted(set(build.ptx.values()))]


@pytest.fixture
def cpu():
    kernel = kernels.select(torch.device("cpu"))
    assert kernel is not kernels.REFERENCE
    return kernel


def values(size, kind, dtype, scale):
    if kind == "bits" or not dtype.is_floating_point:
        return torch.randint(256, (size, dtype.itemsize), dtype=torch.uint8).view(dtype).view(-1)
    result = torch.randn(size) * scale
    if kind == "binades":  # a thread's eight elements are alike, so that the fast path meets its limits
        result *= (torch.rand(size // 8) * 170 - 120).exp2().repeat_interleave(8)
    if kind == "sprinkled":
        special = SPECIAL[torch.randint(len(SPECIAL), (size,))].copysign(result)
        result = special.where(torch.rand(size) < 0.03, result)
    return result.to(dtype)


def placed(tensor, start, lead):
    lead = {"aligned": 0, "alike": lead % 8}.get(start, int(torch.randint(8, ())))
    return tensor.new_empty(lead + len(tensor))[lead:].copy_(tensor)


def stepped(kernel, tensors, mode, algorithm=ADAMW, dtype=BF16, grad_dtype=None, measured=False, steps=3, **options):
    """Returns the arrays after each step, and the sums. Each step errs to another side in the approximations."""
    torch.manual_seed(0)
    group, sums = GROUP | options | {"mode": mode}, metrics.new_sums("cpu") if measured else None
    dtypes = algorithm.state_dtypes(mode, dtype, algorithm.moments_for(group), narrow=True)

    def made(dtype, scale, zero=False):
        return [
            placed(values(size, kind, dtype, scale) * (not zero or kind in ("bits", "sprinkled")), start, lead)
            for lead, (size, kind, start) in enumerate(tensors)
        ]

    arrays, results = {WEIGHT: made(dtype, 0.02)} | {key: made(dtypes[key], 1e-5, zero=True) for key in dtypes}, []
    states = [dict(zip(arrays, each, strict=True)) for each in zip(*arrays.values(), strict=True)]
    size = sum(size for size, *_ in tensors)
    for step in range(1, steps + 1):
        Approximations.side = Approximations.SIDES[step % 3]
        scale = torch.tensor(0.3) if step == 2 else None
        batch = Batch(algorithm, group, step, scale, arrays[WEIGHT], states, made(grad_dtype or dtype, 1e-2), sums=sums)
        batch.segments = segment_table([Segment(size - 100, 2**32 - 50, True), Segment(100, 7, False)])
        kernel.update(batch)
        results.append({key: torch.cat(parts) for key, parts in arrays.items()})
    return results, sums.tolist() if measured else []


def assert_equal_to_the_cpu(gpus, cpu, *args, **kwargs):
    expected, expected_sums = stepped(cpu, *args, **kwargs)
    for gpu in gpus:
        found, sums = stepped(gpu.kernel, *args, **kwargs)
        assert_same_bits(found, expected)
        assert sums == pytest.approx(expected_sums, rel=1e-5)  # they are added in another order


UPDATES = [
    *((mode, ADAMW, BF16, BF16) for mode in MODES if mode != "kahan"),
    *((mode, ADAMW, BF16, FP32) for mode in ("exact", "plus", "light", "compact8", "compact6")),
    *((mode, ADAMW, FP16, FP16) for mode in ("plus", "light")),
    *(("plus", ADAMW, FP16, FP32), ("plus", SGD, BF16, BF16), ("exact", SGD, BF16, FP32)),
    *((mode, ADAMW, FP32, FP32) for mode in ("fp32-moments", "exact", "compact8", "compact7")),
    *((mode, MUON, BF16, BF16) for mode in ("exact", "compact7", "bf16")),
]
MEASURED = [*((mode, ADAMW) for mode in ("exact", "plus", *COMPACT_MODES)), ("plus", SGD), ("compact8", MUON)]


def _name(value):
    return getattr(value, "name", str(value).removeprefix("torch."))


@pytest.mark.parametrize(("mode", "algorithm", "dtype", "grad_dtype"), UPDATES, ids=_name)
def test_an_update_gives_the_cpus_bits(gpus, cpu, mode, algorithm, dtype, grad_dtype):
    assert_equal_to_the_cpu(gpus, cpu, ORDINARY + HOSTILE, mode, algorithm, dtype, grad_dtype)


@pytest.mark.parametrize(("mode", "algorithm"), MEASURED, ids=_name)
def test_the_metrics_are_the_cpus_where_updates_are_lost(gpus, cpu, mode, algorithm):
    assert_equal_to_the_cpu(gpus, cpu, ORDINARY, mode, algorithm, measured=True, steps=2, lr=1e-6)


@pytest.mark.parametrize("mode", ["exact", "compact8", "compact7"])
@pytest.mark.parametrize(
    "options",
    [{"eps": 0, "betas": (0.3, 0.1)}, {"eps": 6e4}, {"eps": 1e38, "lr": 1e30}, {"betas": (0.99, 0.99999)}],
    ids=str,
)
def test_unusual_hyperparameters_give_the_cpus_bits(gpus, cpu, mode, options):
    assert_equal_to_the_cpu(gpus[:1], cpu, HOSTILE[:2], mode, **options)


@pytest.mark.parametrize("dtype", [BF16, FP16, FP32], ids=_name)
def test_the_norm_is_that_of_fp64_and_shows_any_overflow(gpus, dtype):
    torch.manual_seed(0)
    for gpu in gpus:
        for scale in (1e-6, 1e3) if dtype == FP16 else (1e-30, 1e30):
            sizes = enumerate([*RAGGED, 8191, 20_000])
            grads = [placed(values(size, "ordinary", dtype, scale), "alike", lead) for lead, size in sizes]
            expected = torch.cat(grads).double().square().sum().item()
            assert gpu.kernel.sum_of_squares(grads).item() == pytest.approx(expected, rel=1e-12, abs=0)
        assert gpu.kernel.sum_of_squares([torch.zeros(99, dtype=dtype)]) == 0
        for bad in (math.inf, -math.inf, math.nan):
            assert not gpu.kernel.sum_of_squares([torch.tensor([1, bad], dtype=dtype)]).isfinite()


def test_the_cases_above_reach_every_kernel_but_the_benchmarks(build):
    gpu, tensors = ptx.Gpu(build, build.ptx["sm_90"]), [(104, "ordinary", "aligned")]
    for measured, cases in enumerate([UPDATES, MEASURED]):
        for case in cases:
            stepped(gpu.kernel, tensors, *case, measured=measured, steps=1)
    for dtype in (BF16, FP16, FP32):
        gpu.kernel.sum_of_squares([torch.ones(1, dtype=dtype)])
    assert [name for name in gpu.never_run() if "Stream" not in name] == []


def test_the_optimizer_takes_three_launches_for_110_tensors(gpus, cpu, monkeypatch):
    def trained(kernel):
        monkeypatch.setattr(kernels, "select", lambda _: kernel)
        torch.manual_seed(0)
        params = [torch.nn.Parameter(torch.randn(1 + 13 * index % 71).bfloat16()) for index in range(110)]
        for param in params:
            param.grad = torch.randn_like(param)
        (optimizer := CollageAdamW(params, mode="compact8")).step()
        return [optimizer.full_precision(param) for param in params]

    assert_same_bits(trained(gpus[0].kernel), trained(cpu))
    assert gpus[0].launches == 3


@pytest.mark.parametrize("mode", ["exact", "compact7"])
@pytest.mark.parametrize(("lead", "grad_lead"), [(0, 0), (2, 2), (5, 0)])
def test_a_misaligned_partition_takes_the_fast_path_but_at_its_two_ends(gpus, mode, lead, grad_lead):
    gpu, size, dtypes = gpus[0], 4096, {WEIGHT: BF16} | ADAMW.state_dtypes(mode, BF16, ADAMW.moments)
    state = {key: placed(torch.zeros(size, dtype=dtype), "alike", lead) for key, dtype in dtypes.items()}
    grad = placed(torch.rand(size).bfloat16() + 1, "alike", grad_lead)
    gpu.kernel.update(Batch(ADAMW, GROUP | {"mode": mode}, 1, None, [state[WEIGHT].fill_(1)], [state], [grad]))
    slow_threads = gpu.executed[SLOW_PATH] // 8
    narrow_bytes = sum(count for width, count in gpu.memory.bytes_by_width.items() if width < 8)
    in_a_window = 8 * (2 * sum(dtype.itemsize for dtype in dtypes.values()) + 2)
    assert slow_threads == (2 if lead else 0)
    assert narrow_bytes <= bool(lead) * in_a_window + (lead != grad_lead) * grad.nbytes


def test_the_compact_modes_keep_rows_without_gradient_on_the_fast_path(gpus):
    dtypes = {WEIGHT: BF16} | ADAMW.state_dtypes("compact8", BF16, ADAMW.moments)
    state = {key: torch.zeros(64, dtype=dtype) for key, dtype in dtypes.items()}
    grads = [torch.zeros(64, dtype=BF16)]
    gpus[0].kernel.update(Batch(ADAMW, GROUP | {"mode": "compact8"}, 1, None, [state[WEIGHT].fill_(1)], [state], grads))
    assert not gpus[0].executed[SLOW_PATH] and not state["exp_avg_sq"].any()


def test_grids_that_loop_count_every_element_once(gpus, cpu):
    size = 513 * 2048 + 5  # more tiles than the grid of a measured step has blocks
    assert_equal_to_the_cpu(gpus[:1], cpu, [(size, "ordinary", "aligned")], "exact", MUON, measured=True, steps=1)
    assert gpus[0].kernel.sum_of_squares([torch.ones(8 * size, dtype=BF16)]) == 8 * size


@pytest.mark.parametrize("mode", ["plus", "compact7"])
def test_the_end_of_a_tensor_of_more_than_four_billion_elements(build, cpu, mode):
    """Only the pages near the ends of the launches are ever touched."""
    size, dtypes = 2**32 + 50, {"grad": BF16, WEIGHT: BF16} | ADAMW.state_dtypes(mode, BF16, ADAMW.moments)
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000  # MAP_NORESERVE
    whole = {key: torch.frombuffer(mmap.mmap(-1, size * t.itemsize, flags), dtype=t) for key, t in dtypes.items()}
    whole["grad"][-100:], whole[WEIGHT][-100:] = torch.randn(2, 100)
    end = {key: array[-100:].clone() for key, array in whole.items()}
    gpu = ptx.Gpu(build, build.ptx["sm_90"])
    gpu.last_blocks_only = 2
    for kernel, arrays in ((gpu.kernel, whole), (cpu, end)):
        batch = Batch(ADAMW, GROUP | {"mode": mode}, 1, None, [arrays[WEIGHT]], [arrays], [arrays["grad"]])
        batch.segments = segment_table([Segment(len(arrays[WEIGHT]), size - len(arrays[WEIGHT]), True)])
        kernel.update(batch)
    assert end["exp_avg"].any()
    assert_same_bits({key: array[-100:] for key, array in whole.items()}, end)


@pytest.mark.parametrize(
    ("pattern", "replacement", "error"),
    [
        (r"(cvt\.rn\.bf16x2\.f32 \S+) (\S+), (\S+);", r"\1 \3, \2;", "exp_avg"),
        (r"(?s)(rsqrt\.approx.*?fma\.rn.*?)fma\.rn\.f32\s+(\S+) \S+ \S+ (\S+);", r"\1mov.b32 \2 \3;", "weight|delta"),
        (r"(ld\.global\.v4\.u32[^;]*\[%rd\d+)\]", r"\1+8]", "misaligned"),
        (r"(st\.global\.v4\.u32\s+\[%rd\d+)\]", r"\1+16]", "out of bounds"),
        (r"%ctaid\.x", "0", "race"),
    ],
    ids=["a pair packed backwards", "a root without its correction", "a load", "a store", "two blocks on one tile"],
)
def test_a_planted_fault_is_noticed(build, cpu, pattern, replacement, error):
    faulty = ptx.Gpu(build, re.sub(pattern, replacement, build.ptx["sm_90"]))
    with pytest.raises(AssertionError, match=error):
        assert_equal_to_the_cpu([faulty], cpu, [(4096, "ordinary", "aligned")], "exact", lr=1)


def test_no_kernel_spills_on_any_architecture(build):
    frames = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", build.report)
    assert len(frames) == sum(text.count(".entry ") for text in build.ptx.values()) and len(build.ptx) == 3
    assert set(frames) == {("0", "0", "0")}
