"""Checks the kernel that this machine would train with against the PyTorch reference on the host, and against fp64."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ds_collage.experiments.doctor import Finding, verdict
from ds_collage.optim import kernels, metrics
from ds_collage.optim.adamw import CollageAdamW
from ds_collage.optim.algorithms import ADAMW, ALGORITHMS, MUON, Algorithm
from ds_collage.optim.batch import Batch, Segment, segment_table
from ds_collage.storage.modes import MODES, PAIR_MODES, WEIGHT

STEPS = 20
_GROUP = {"lr": 1e-3, "betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": 0.1}
_GROUP |= {"momentum": 0.9, "dampening": 0, "nesterov": True}
# Ragged, across a launch's limit of 48 tensors, a GPU's tile and a CPU thread's share.
_SIZES = [0, *range(1, 70), 127, 255, 257, 2047, 2049, 33_001]
_SPECIAL = [0.0, -0.0, math.inf, -math.inf, math.nan, 1e-40, 1e-38, 2.0**-100, 6e-8, 65504.0, 3e38, 1.0, -2.0]
# Of the movement in a few steps. Rounding at random is right only on average, and has had little time.
_MOST_ERROR = {"light": 0.01, "plus": 0.01, "exact": 0.01}
_MOST_ERROR |= {"compact9": 0.04, "compact8": 0.04, "compact7": 0.25, "compact6": 1.5}
# kahan runs in PyTorch operations only, and stores what light does.
_STORAGES = [
    *((mode, torch.bfloat16) for mode in MODES if mode != "kahan"),
    *((mode, torch.float16) for mode in PAIR_MODES),
    *((mode, torch.float32) for mode in ("fp32-moments", "exact", "compact8", "compact7")),
]


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _values(dtype: torch.dtype, scale: float, generator: torch.Generator, special: int = 0) -> Tensor:
    """Returns normal values, with `special` edge cases and as many random bit patterns. The first is never used."""
    size = 1 + sum(_SIZES)
    values = (torch.randn(size, generator=generator) * scale).to(dtype)
    places = torch.randint(size, (2, special), generator=generator)
    if dtype.is_floating_point:
        values[places[0]] = torch.tensor(_SPECIAL).repeat(special)[:special].to(dtype)
    bits = values.view(torch.int16 if dtype.itemsize > 1 else torch.int8)
    bits[places[1]] = torch.randint(-(2**15), 2**15, (special,), generator=generator).to(bits.dtype)
    return values


def _trajectory(
    kernel: kernels.Kernel, device: torch.device, sizes: list[int], algorithm: Algorithm, mode: str, dtype: torch.dtype
) -> Iterator[dict[str, Tensor]]:
    """Yields the bytes after each step. The tensors are unaligned views of `sizes`, whose neighbours must stay."""
    generator = torch.Generator().manual_seed(0)
    dtypes = {WEIGHT: dtype, **algorithm.state_dtypes(mode, dtype, algorithm.moments, narrow=True)}
    arrays = {key: _values(dtypes[key], 0.02 if key == WEIGHT else 0, generator, 100).to(device) for key in dtypes}
    views = {key: array[1:].split(sizes) for key, array in arrays.items()}
    states = [dict(zip(views, tensors, strict=True)) for tensors in zip(*views.values(), strict=True)]
    for step in range(1, STEPS + 1):
        grad = _values(torch.float32 if step % 3 == 0 else dtype, 1e-3, generator, 13).to(device)
        scale = torch.full((), 0.3, device=device) if step % 2 else None
        batch = Batch(algorithm, {**_GROUP, "mode": mode}, step, scale, list(views[WEIGHT]), states)
        batch.grads, batch.sums = list(grad[1:].split(sizes)), metrics.new_sums(device) if step % 5 == 0 else None
        batch.segments = segment_table([Segment(sum(sizes), 2**32 - 50, True)])
        kernel.update(batch)
        yield {key: array.cpu().view(torch.uint8) for key, array in arrays.items()}


def _first_difference(device: torch.device, *case: Any) -> str | None:
    ours = _trajectory(kernels.select(device), device, _SIZES, *case)
    reference = _trajectory(kernels.REFERENCE, torch.device("cpu"), [sum(_SIZES)], *case)
    for step, (found, expected) in enumerate(zip(ours, reference, strict=True), 1):
        for key in expected:
            if wrong := int((found[key] != expected[key]).sum()):
                return f"{key} differs in {wrong} bytes at step {step}"
    return None


def is_compiled(device: torch.device) -> Iterator[Finding]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kernel = kernels.select(device)
    if kernel is kernels.REFERENCE:
        yield verdict(f"{device} kernel", False, f"no compiled kernel runs: {kernels.why_not_compiled(device)}")
    else:
        yield Finding(f"{device} kernel", kernel.name)


def against_the_reference(device: torch.device) -> Iterator[Finding]:
    if kernels.select(device) is kernels.REFERENCE:
        return
    cases = [(algorithm, *storage) for algorithm, storage in itertools.product(ALGORITHMS.values(), _STORAGES)]
    cases = [case for case in cases if case[1] in case[0].modes]
    faults = [
        f"{algorithm.name} {mode} on {_name(dtype)}: {difference}"
        for algorithm, mode, dtype in cases
        if (difference := _first_difference(device, algorithm, mode, dtype))
    ]
    summary = f"equal to the reference in {len(cases)} combinations of mode and optimizer, over {STEPS} steps"
    yield verdict(f"{device} bits", not faults, "; ".join(faults) or summary)


def roots_and_quotients(device: torch.device) -> Iterator[Finding]:
    """Tries every significand. NVIDIA's stated error bounds would let its GPUs round three of them the wrong way."""
    if (kernel := kernels.select(device)) is kernels.REFERENCE:
        return
    squares = torch.arange(0x3F800000, 0x40800000, dtype=torch.int32).view(torch.float32)  # from 1 to 4
    group = {"lr": 1, "betas": (0.5, 0.5), "eps": 0, "weight_decay": 0, "mode": "exact"}
    wrong = 0
    for numerator, part in itertools.product((1.0, 1.4), squares.split(1 << 20)):
        # Without a gradient, this step halves both moments, and takes a weight from 0 to -m / √v.
        weight, moments = torch.zeros_like(part, device=device), (torch.full_like(part, 2 * numerator), 2 * part)
        state = {key: moment.to(device) for key, moment in zip(ADAMW.moments, moments, strict=True)}
        kernel.update(Batch(ADAMW, group, 1000, None, [weight], [state], [torch.zeros_like(weight)]))
        expected = np.float32(-numerator) / np.sqrt(part.numpy())
        wrong += int((weight.cpu().numpy() != expected).sum())
    text = (
        f"{wrong} are rounded wrongly" if wrong else "roots and quotients are correctly rounded for every significand"
    )
    yield verdict(f"{device} rounding", not wrong, text)


def _measured_step(kernel: kernels.Kernel, device: torch.device, algorithm: Algorithm, mode: str) -> Tensor:
    """Returns the metrics' sums, at a rate at which some modes lose updates."""
    generator = torch.Generator().manual_seed(0)
    weight, grad = (_values(torch.bfloat16, scale, generator).to(device) for scale in (0.02, 1.0))
    dtypes = algorithm.state_dtypes(mode, torch.bfloat16, algorithm.moments)
    state = {key: torch.zeros_like(weight, dtype=dtype) for key, dtype in dtypes.items()}
    group, sums = {**_GROUP, "lr": 1e-7, "mode": mode}, metrics.new_sums(device)
    for step in (1, 2):
        kernel.update(Batch(algorithm, group, step, None, [weight], [state], [grad], sums=sums))
    return sums.cpu()


def metric_sums(device: torch.device) -> Iterator[Finding]:
    if (kernel := kernels.select(device)) is kernels.REFERENCE:
        return
    cases, faults = [*((ADAMW, mode) for mode in _MOST_ERROR), (MUON, "compact8")], []
    for algorithm, mode in cases:
        expected = _measured_step(kernels.REFERENCE, torch.device("cpu"), algorithm, mode)
        if not torch.allclose(found := _measured_step(kernel, device, algorithm, mode), expected, rtol=1e-4, atol=0):
            faults.append(f"{algorithm.name} {mode} gives the sums {found.tolist()}, not {expected.tolist()}")
    yield verdict(
        f"{device} metrics", not faults, "; ".join(faults) or f"equal to the reference's in {len(cases)} modes"
    )


def norm(device: torch.device) -> Iterator[Finding]:
    generator, faults = torch.Generator().manual_seed(0), []
    for dtype in (torch.bfloat16, torch.float16, torch.float32):
        values = _values(dtype, 1.0, generator)
        exact, on_device = values[1:].double().square().sum().item(), values.to(device)
        pieces = list(on_device[1:].split(_SIZES))
        if not math.isclose(found := kernels.sum_of_squares(pieces).item(), exact, rel_tol=1e-10):
            faults.append(f"the squares of {_name(dtype)} add up to {found!r}, not {exact!r}")
        for bad in (math.inf, math.nan):
            on_device[-1] = bad
            if kernels.sum_of_squares(pieces).isfinite():
                faults.append(f"{bad} in {_name(dtype)} goes unnoticed")
    yield verdict(f"{device} norm", not faults, "; ".join(faults) or "equal to fp64's, and it shows an overflow")


def against_fp64(device: torch.device) -> Iterator[Finding]:
    """Compares with fp64 AdamW, on updates that are mostly too small for bf16 alone."""
    errors = {}
    for mode in _MOST_ERROR:
        generator = torch.Generator().manual_seed(0)
        start = torch.randn(4099, generator=generator).bfloat16()
        param, exact = torch.nn.Parameter(start.to(device, copy=True)), torch.nn.Parameter(start.double())
        ours, stock = CollageAdamW([param], mode=mode), torch.optim.AdamW([exact])
        for _ in range(STEPS):
            grad = torch.randn(4099, generator=generator).bfloat16()
            param.grad, exact.grad = grad.to(device), grad.double()
            ours.step()
            stock.step()
        errors[mode] = float((ours.full_precision(param).cpu() - exact.data).norm() / (exact.data - start).norm())
    listed = ", ".join(f"{mode} {error:.1e}" for mode, error in errors.items())
    yield verdict(
        f"{device} accuracy", all(errors[mode] < _MOST_ERROR[mode] for mode in errors), f"against fp64 AdamW: {listed}"
    )


ALL = (is_compiled, against_the_reference, roots_and_quotients, metric_sums, norm, against_fp64)
