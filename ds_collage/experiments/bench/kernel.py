"""The optimizer alone, beside its peers and beside a loop that only moves the same bytes."""

import functools
import importlib.util
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ds_collage.experiments.bench.timing import Timings, interleaved
from ds_collage.optim import kernels
from ds_collage.optim.adamw import CollageAdamW
from ds_collage.optim.algorithms import ADAMW, MOMENT_FLOOR
from ds_collage.optim.batch import Batch, Segment, segment_table
from ds_collage.optim.sgd import CollageSGD
from ds_collage.storage.table import COMPACT_MODES

_ADAMW: dict[str, Any] = {"lr": 1e-4, "betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": 0.1}
MASTER, OPTIMI, TORCH_BF16 = "fp32-master step", "optimi Kahan AdamW", "torch fused AdamW on bf16"
BNB = "bitsandbytes 8-bit AdamW"
IDLE, FP16 = "plus, idle rows", "plus, fp16 weights"
CACHED_SIZE, CACHED_REPEATS = 16_000, 625
_WITH_DELTA = ("light", "plus", "exact")
_BASELINES = ("bf16", "fp32-moments", "stochastic", "kahan")


def streamed(mode: str) -> str:
    return f"{mode}, read and write only"


def parameter(size: int, device: torch.device, dtype: torch.dtype = torch.bfloat16) -> Any:
    param = torch.nn.Parameter(torch.empty(size, dtype=dtype, device=device).uniform_(-0.04, 0.04))
    param.grad = torch.empty_like(param).uniform_(-1e-3, 1e-3)
    return param


def _batch(mode: str, param: Any, repeats: int = 1) -> Batch:
    optimizer = CollageAdamW([param], **_ADAMW, mode=mode)
    optimizer.step()
    weights, states, grads = ([each] * repeats for each in (param, optimizer.state[param], param.grad))
    segments = segment_table(Segment(param.numel(), repeat * param.numel(), True) for repeat in range(repeats))
    return Batch(ADAMW, optimizer.param_groups[0], 1, None, weights, states, grads, segments)


def _next_step(kernel: kernels.Kernel, batch: Batch) -> None:
    """Gives each call its own rounding thresholds: equal ones would push a compact mode's state out of range."""
    batch.step += 1
    kernel.update(batch)


def _idle_batch(param: Any) -> Batch:
    """Returns a batch with zero gradients, and moments that are decaying towards the smallest numbers."""
    param.grad.zero_()
    batch = _batch("plus", param)
    for key in ("exp_avg", "exp_avg_sq"):
        batch.states[0][key].uniform_(0, 8).exp2_().mul_(MOMENT_FLOOR)
    return batch


def with_master(param: Any, make: Callable[[list[Tensor]], Any]) -> Callable[[], None]:
    master: Any = torch.nn.Parameter(param.detach().float())
    master.grad = torch.empty_like(master)
    optimizer = make([master])

    def step() -> None:
        master.grad.copy_(param.grad)
        optimizer.step()
        param.data.copy_(master.data)

    return step


def _peers(size: int, device: torch.device) -> dict[str, Callable[[], object]]:
    from deepspeed.ops.adam import DeepSpeedCPUAdam, FusedAdam

    fused: Any = functools.partial(torch.optim.AdamW, **_ADAMW, fused=True)
    peers: dict[str, Callable[[], object]] = {
        MASTER: with_master(parameter(size, device), fused),
        TORCH_BF16: fused([parameter(size, device)]).step,
    }
    own = DeepSpeedCPUAdam if device.type == "cpu" else FusedAdam
    try:
        peers[f"{own.__name__} with master"] = with_master(parameter(size, device), functools.partial(own, **_ADAMW))
    except RuntimeError as error:
        print(f"Leaving out {own.__name__}, which did not build: {str(error).splitlines()[0]}", file=sys.stderr)
    if importlib.util.find_spec("optimi"):
        import optimi

        peers[OPTIMI] = optimi.AdamW([parameter(size, device)], **_ADAMW, kahan_sum=True).step
    if importlib.util.find_spec("bitsandbytes"):
        import bitsandbytes

        peers[BNB] = bitsandbytes.optim.AdamW8bit([parameter(size, device)], **_ADAMW).step
    return peers


def compiled(device: torch.device) -> kernels.Kernel:
    kernel = kernels.select(device)
    if kernel.stream is None:
        raise ValueError("The benchmark needs the compiled kernel. `ds-collage doctor` says why it is missing.")
    return kernel


def one_large_tensor(size: int, device: torch.device, rounds: int, peers: bool) -> Timings:
    best = compiled(device)
    assert best.stream
    contenders: dict[str, Callable[[], object]] = {}
    for mode in _WITH_DELTA:
        batch = _batch(mode, parameter(size, device))
        contenders[mode] = functools.partial(best.update, batch)
        contenders[streamed(mode)] = functools.partial(best.stream, batch)
        for other in kernels.available(device.type).values():
            if other is not best and other.name == "avx2":
                contenders[f"{mode}, avx2"] = functools.partial(other.update, batch)
    for mode in COMPACT_MODES:
        contenders[mode] = functools.partial(_next_step, best, _batch(mode, parameter(size, device)))
    contenders[IDLE] = functools.partial(best.update, _idle_batch(parameter(size, device)))
    contenders["gradient norm"] = functools.partial(best.sum_of_squares, batch.grads)
    return interleaved(contenders | (_peers(size, device) if peers else {}), rounds)


def in_cache(rounds: int) -> Timings:
    """Times one thread on one small tensor many times over, which shows the cost of instructions and not memory."""
    device, contenders = torch.device("cpu"), {}
    kinds = {mode: (mode, torch.bfloat16) for mode in (*_WITH_DELTA, *COMPACT_MODES)} | {FP16: ("plus", torch.float16)}
    for name, (mode, dtype) in kinds.items():
        batch = _batch(mode, parameter(CACHED_SIZE, device, dtype), CACHED_REPEATS)
        contenders[name] = functools.partial(_next_step, compiled(device), batch)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return interleaved(contenders, rounds)
    finally:
        torch.set_num_threads(threads)


def other_kernels(size: int, device: torch.device, rounds: int) -> Timings:
    optimizers = {
        "plus": CollageAdamW([parameter(size, device)], **_ADAMW),
        "plus, a step with metrics": CollageAdamW([parameter(size, device)], **_ADAMW, metrics_interval=1),
        FP16: CollageAdamW([parameter(size, device, torch.float16)], **_ADAMW),
        "CollageSGD plus, with momentum": CollageSGD([parameter(size, device)], momentum=0.9),
        **{mode: CollageAdamW([parameter(size, device)], **_ADAMW, mode=mode) for mode in _BASELINES},
    }
    return interleaved({name: optimizer.step for name, optimizer in optimizers.items()}, rounds)


def small_tensors(device: torch.device, rounds: int) -> Timings:
    def params() -> list[Tensor]:
        return [parameter(256 << index % 5, device) for index in range(1000)]

    optimizers = {
        "plus": CollageAdamW(params(), **_ADAMW),
        TORCH_BF16: torch.optim.AdamW(params(), **_ADAMW, fused=True),
    }
    return interleaved({name: optimizer.step for name, optimizer in optimizers.items()}, rounds)


def ten_times_larger(size: int, device: torch.device, rounds: int) -> Timings:
    optimizers = {f"{factor}×": CollageAdamW([parameter(factor * size, device)], **_ADAMW) for factor in (1, 10)}
    return interleaved({name: optimizer.step for name, optimizer in optimizers.items()}, rounds)
