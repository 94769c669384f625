"""The fused arithmetic in PyTorch operations, for machines without a compiler. Equal to the kernels bit for bit."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ds_collage.optim import dither, metrics
from ds_collage.optim.algorithms import AdamWScalars, store
from ds_collage.optim.batch import Batch, chunk_size
from ds_collage.storage import codes, formats
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, chunks, value_of


def _fp32(number: float) -> float:
    return float(np.float32(number))


def fused(a: Tensor | float, b: Tensor, c: Tensor | float) -> Tensor:
    """Returns a × b + c, rounded once to fp32, which torch's own operations do not promise.

    The product is exact in fp64. A sum that is not gets an odd last bit, so that it cannot be taken for a tie.
    """
    product = b.double() * (a if isinstance(a, Tensor) else _fp32(a))
    total = product + c
    of_c = total - product
    error = (product - (total - of_c)) + (c - of_c)
    nudged = (error.abs() > 0) & (total.view(torch.int64) & 1 == 0)
    return torch.where(nudged, total.nextafter(error * math.inf), total).float()


def _compact_adamw(
    stored: dict[str, Tensor], grad: Tensor, scale: Any, batch: Batch, root_threshold: Tensor, ratio_threshold: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns the direction with error feedback and without, times RATIO_SCALE. compact.h gives the reasons."""
    s, c, width = batch.scalars(), batch.compact_scalars(), codes.width_of(stored)
    r, scaled = codes.read_root(stored), s.root_one_minus_beta2 * scale * grad
    previous = codes.read_ratio(stored) * codes.RATIO_SCALE * r
    m = fused(s.beta1, previous, s.one_minus_beta1 * scale * codes.RATIO_SCALE * grad)
    v = fused(s.beta2 * r, r, fused(scaled, scaled, _fp32(1 - _fp32(s.beta2)) * codes.LEAST_ROOT**2))

    root = v.double().sqrt().float().nan_to_num(0, math.inf).clamp(min=codes.LEAST_ROOT)
    r = codes.root_from(root_code := codes.round_root(root, width, root_threshold))
    kept = codes.within(m.where(root <= width.top_root, m * (root.reciprocal() * width.top_root)), c.largest_ratio * r)
    ratio = codes.within(kept * r.reciprocal(), width.top_ratio * codes.RATIO_SCALE)
    rounded = codes.round_ratio(ratio, width, ratio_threshold)
    codes.write(stored, root_code, rounded)

    binade = (ratio.view(torch.int32) & 0x7F800000).view(torch.float32)
    gain, inverse = (c.gain_times_ratio * binade.reciprocal()).clamp(max=c.gain), (root + s.eps).reciprocal()
    return fused(gain, kept - rounded * r, m) * inverse, m * inverse


def _update_compact(batch: Batch, s: AdamWScalars, scale: Any) -> None:
    for stored, grad, rng_offset, sums in batch.chunked():
        assert rng_offset is not None
        threshold, *of_moments = dither.thresholds(rng_offset, grad, batch.step)
        old = value_of(stored, WEIGHT)
        if batch.algorithm.orthogonalizes:
            descent = intended = s.step_size * grad + s.decay * old
        else:
            direction, without_feedback = _compact_adamw(stored, grad, scale, batch, *of_moments)
            descent = fused(s.step_size / codes.RATIO_SCALE, direction, s.decay * old)
            intended = s.step_size / codes.RATIO_SCALE * without_feedback + s.decay * old
        with metrics.measured(stored, -intended, sums):
            if stored[WEIGHT].dtype == torch.float32:
                store(stored, WEIGHT, old - descent)
            elif (delta := stored.get(WEIGHT_DELTA)) is None:
                stored[WEIGHT].copy_(formats.round_at(old - descent, threshold))
            else:
                stored[WEIGHT][:], delta[:] = formats.split_at(old - descent, delta.dtype, threshold)


def update(batch: Batch) -> None:
    s, scale = batch.scalars(), 1.0 if batch.grad_scale is None else batch.grad_scale
    if batch.is_compact:
        return _update_compact(batch, s, scale)
    for stored, grad, rng_offset, sums in batch.chunked():
        old = value_of(stored, WEIGHT)
        descent = s.step_size * batch.algorithm.reference_step(stored, grad, scale, s) + s.decay * old
        with metrics.measured(stored, -descent, sums):
            if rng_offset is None:
                store(stored, WEIGHT, old - descent)
            else:
                stored[WEIGHT].copy_(formats.round_stochastically(old - descent, rng_offset))


def sum_of_squares(grads: list[Tensor]) -> Tensor:
    total = torch.zeros((), dtype=torch.float64, device=grads[0].device)
    at_once = chunk_size(grads)
    for grad in grads:
        for part in chunks(grad.numel(), at_once):
            total += grad.view(-1)[part].double().square().sum()
    return total
