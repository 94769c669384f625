"""The kernel alone, beside a copy on the same device and beside a loop that only moves the same bytes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ds_collage.experiments.bench.peers import ADAMW as SETTINGS
from ds_collage.experiments.bench.results import Table
from ds_collage.experiments.bench.timing import interleaved, ratio, speeds
from ds_collage.optim import kernels
from ds_collage.optim.adamw import CollageAdamW
from ds_collage.optim.algorithms import ADAMW, MOMENT_FLOOR
from ds_collage.optim.batch import Batch, Segment, segment_table
from ds_collage.optim.sgd import CollageSGD
from ds_collage.storage.table import COMPACT_MODES

BYTES_PER_PARAMETER = 72  # that the contenders of one table hold together, at most
_COPY, _IDLE, _FP16, _NORM = "copy", "plus, idle rows", "plus, fp16 weights", "gradient norm"
_CACHED_SIZE, _CACHED_REPEATS = 16_000, 625
_WITH_DELTA = ("light", "plus", "exact")
_BASELINES = ("bf16", "fp32-moments", "stochastic", "kahan")


def draw_gradient(grad: Tensor) -> Tensor:
    return grad.uniform_(-1e-3, 1e-3)


def parameter(shape: int | Sequence[int], device: torch.device, dtype: torch.dtype = torch.bfloat16) -> Any:
    """Returns a parameter with a gradient, both drawn on the device."""
    grad = torch.empty([shape] if isinstance(shape, int) else shape, dtype=dtype, device=device)
    return _parameter_with(draw_gradient(grad))


def _parameter_with(grad: Tensor) -> Any:
    param = torch.nn.Parameter(torch.empty_like(grad).uniform_(-0.04, 0.04))
    param.grad = grad
    return param


def _batch(mode: str, param: Any, repeats: int = 1) -> Batch:
    optimizer = CollageAdamW([param], **SETTINGS, mode=mode)
    optimizer.step()
    weights, states, grads = ([each] * repeats for each in (param, optimizer.state[param], param.grad))
    segments = segment_table(Segment(param.numel(), repeat * param.numel(), True) for repeat in range(repeats))
    return Batch(ADAMW, optimizer.param_groups[0], 1, None, weights, states, grads, segments)


def _next_step(kernel: kernels.Kernel, batch: Batch) -> None:
    """Gives each call its own rounding thresholds: equal ones would push a compact mode's state out of range."""
    batch.step += 1
    kernel.update(batch)


def _idle_batch(like: Tensor) -> Batch:
    """Returns a batch with zero gradients, and moments that are decaying towards the smallest numbers."""
    batch = _batch("plus", _parameter_with(torch.zeros_like(like)))
    for key in ("exp_avg", "exp_avg_sq"):
        batch.states[0][key].uniform_(0, 8).exp2_().mul_(MOMENT_FLOOR)
    return batch


def _bytes_moved(param: Any, state: dict[str, Any]) -> int:
    """Counts a read of the gradient, and a read and a write of all that is stored."""
    stored = [param, *(value for key, value in state.items() if key != "step")]
    return param.grad.nbytes + 2 * sum(tensor.nbytes for tensor in stored)


def _beside_a_copy(
    title: str, contenders: dict[str, Callable[[], object]], moved: dict[str, int], source: Tensor, rounds: int
) -> Table:
    """Times the contenders. A copy of `source` shows the bandwidth that this device can reach."""
    timings = interleaved({**contenders, _COPY: functools.partial(torch.empty_like(source).copy_, source)}, rounds)
    copied = 2 * source.nbytes
    shares = {
        f"{name}: share of the copy's bandwidth": size / copied * ratio(timings[_COPY], timings[name])
        for name, size in moved.items()
    }
    return Table(title, timings, shares, {**moved, _COPY: copied})


def compiled(device: torch.device) -> kernels.Kernel:
    kernel = kernels.select(device)
    if kernel.stream is None:
        raise ValueError("The benchmark needs the compiled kernel. `ds-collage doctor` says why it is missing.")
    return kernel


def one_large_tensor(size: int, device: torch.device, rounds: int) -> Table:
    best, grad = compiled(device), parameter(size, device).grad
    assert best.stream
    batches = {mode: _batch(mode, _parameter_with(grad)) for mode in (*_WITH_DELTA, *COMPACT_MODES)}
    batches[_IDLE] = _idle_batch(grad)
    avx2 = kernels.available(device.type).get("avx2", best)
    contenders: dict[str, Callable[[], object]] = {}
    for name, batch in batches.items():
        contenders[name] = functools.partial(_next_step, best, batch)
        if name in _WITH_DELTA:
            contenders[f"{name}, read and write only"] = functools.partial(best.stream, batch)
        if name in _WITH_DELTA and avx2 is not best:
            contenders[f"{name}, avx2"] = functools.partial(avx2.update, batch)
    contenders[_NORM] = functools.partial(best.sum_of_squares, [grad])
    moved = {name: _bytes_moved(batch.weights[0], batch.states[0]) for name, batch in batches.items()}
    title = f"The kernel on {size:,} parameters"
    table = _beside_a_copy(title, contenders, {**moved, _NORM: grad.nbytes}, grad, rounds)
    for mode in _WITH_DELTA:
        table.ratios |= speeds(table.timings, [mode], [f"{mode}, read and write only", f"{mode}, avx2"])
    table.ratios |= speeds(table.timings, ["plus", *COMPACT_MODES], ["exact"])
    return table


def in_cache(rounds: int) -> Table:
    """Times one thread on one small tensor many times over, which shows the cost of instructions and not memory."""
    device, contenders = torch.device("cpu"), {}
    kinds = {mode: (mode, torch.bfloat16) for mode in (*_WITH_DELTA, *COMPACT_MODES)} | {_FP16: ("plus", torch.float16)}
    for name, (mode, dtype) in kinds.items():
        batch = _batch(mode, parameter(_CACHED_SIZE, device, dtype), _CACHED_REPEATS)
        contenders[name] = functools.partial(_next_step, compiled(device), batch)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        timings = interleaved(contenders, rounds)
    finally:
        torch.set_num_threads(threads)
    title = f"In cache, on one thread: {_CACHED_REPEATS} times {_CACHED_SIZE:,} parameters"
    return Table(title, timings, speeds(timings, ["plus", *COMPACT_MODES], ["exact"]))


def other_kernels(size: int, device: torch.device, rounds: int) -> Table:
    grad = parameter(size, device).grad
    optimizers = {
        "plus": CollageAdamW([_parameter_with(grad)], **SETTINGS, mode="plus"),
        "plus, a step with metrics": CollageAdamW([_parameter_with(grad)], **SETTINGS, mode="plus", metrics_interval=1),
        _FP16: CollageAdamW([_parameter_with(grad.half())], **SETTINGS, mode="plus"),
        "CollageSGD plus, with momentum": CollageSGD([_parameter_with(grad)], momentum=0.9, mode="plus"),
        **{mode: CollageAdamW([_parameter_with(grad)], **SETTINGS, mode=mode) for mode in _BASELINES},
    }
    moved = {}
    for name, optimizer in optimizers.items():
        optimizer.step()  # which creates the state
        moved[name] = _bytes_moved(*next(iter(optimizer.state.items())))
    steps: dict[str, Callable[[], object]] = {name: optimizer.step for name, optimizer in optimizers.items()}
    return _beside_a_copy(f"Other kernels, on {size:,} parameters", steps, moved, grad, rounds)


def ten_times_larger(size: int, device: torch.device, rounds: int) -> Table:
    steps = {f"{n}×": CollageAdamW([parameter(n * size, device)], **SETTINGS, mode="exact").step for n in (1, 10)}
    timings = interleaved(steps, rounds)
    growth = {"time of ten times the parameters": ratio(timings["10×"], timings["1×"])}
    return Table(f"exact on {size:,} parameters, and on ten times as many", timings, growth)
