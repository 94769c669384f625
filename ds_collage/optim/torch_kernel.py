"""The fused arithmetic in PyTorch operations, for machines without a compiler. Equal to the kernels bit for bit."""

import math
from typing import Any

import torch
from torch import Tensor

from ds_collage.optim import dither, metrics
from ds_collage.optim.algorithms import AdamWScalars, store
from ds_collage.optim.batch import Batch
from ds_collage.storage import codes, formats
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, chunks, value_of


def _compact_adamw(
    stored: dict[str, Tensor], grad: Tensor, scale: Any, batch: Batch, root_threshold: Tensor, ratio_threshold: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns the direction with error feedback and without. compact.h gives the reasons."""
    s, feedback, width = batch.scalars(), batch.compact_scalars(), codes.width_of(stored)
    r = codes.read_root(stored)
    m = s.beta1 * (codes.read_ratio(stored) * r) + s.one_minus_beta1 * scale * grad
    v = s.beta2 * r.square() + (s.root_one_minus_beta2 * scale * grad).square()
    root = v.double().sqrt().float().nan_to_num(0, math.inf).clamp(min=codes.LEAST_ROOT)
    r = codes.root_from(root_code := codes.round_root(root, width, root_threshold))
    exact_ratio = m.abs() / torch.where(root > width.top_root, root, r)
    size = codes.within_ratio_range(exact_ratio, width)
    ratio_code = codes.round_ratio(size, width, ratio_threshold)
    codes.write(stored, root_code, ratio_code, m < 0)

    binade = size.clamp(min=codes.LEAST_NORMAL_RATIO).view(torch.int32) & 0x7F800000
    gain = (feedback.limit * (2.0 ** (23 - width.ratio_shift) / binade.view(torch.float32))).clamp(max=feedback.gain)
    correction = (gain * (exact_ratio - codes.ratio_from(ratio_code))).nan_to_num(feedback.limit).clamp(
        max=feedback.limit
    ) * r
    return (m + torch.where(m < 0, -correction, correction)) / (root + s.eps), m / (root + s.eps)


def _update_compact(batch: Batch, s: AdamWScalars, scale: Any) -> None:
    for stored, grad, rng_offset, sums in batch.chunked():
        assert rng_offset is not None
        threshold, *of_moments = dither.thresholds(rng_offset, grad, batch.step)
        old, direction, intended = value_of(stored, WEIGHT), grad, grad
        if not batch.algorithm.orthogonalizes:
            direction, intended = _compact_adamw(stored, grad, scale, batch, *of_moments)
        new = old - (s.step_size * direction + s.decay * old)
        with metrics.measured(stored, -(s.step_size * intended + s.decay * old), sums):
            if (delta := stored.get(WEIGHT_DELTA)) is None:
                stored[WEIGHT].copy_(formats.round_at(new, threshold))
            else:
                stored[WEIGHT][:], delta[:] = formats.split_at(new, delta.dtype, threshold)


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
    for grad in grads:
        for part in chunks(grad.numel()):
            total += grad.view(-1)[part].double().square().sum()
    return total
