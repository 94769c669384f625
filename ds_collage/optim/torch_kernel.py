"""The fused arithmetic in PyTorch operations, for machines without a compiler. Equal to the kernels bit for bit."""

import math
from typing import Any

import torch
from torch import Tensor

from ds_collage.optim import dither, metrics
from ds_collage.optim.algorithms import ADAMW, MOMENT_FLOOR, AdamWScalars, SgdScalars, amends
from ds_collage.optim.batch import Batch
from ds_collage.storage import codes, formats
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, assign, chunks, value_of


def _store(stored: dict[str, Tensor], key: str, value: Tensor) -> None:
    assign(stored, key, value)
    stored[key].masked_fill_(value.isnan(), math.nan)


def _floored(moment: Tensor) -> Tensor:
    return moment.masked_fill_(moment.abs() < MOMENT_FLOOR, 0)


def _adamw(stored: dict[str, Tensor], grad: Tensor, scale: Any, s: AdamWScalars) -> Tensor:
    m = _floored(s.beta1 * value_of(stored, "exp_avg") + s.one_minus_beta1 * scale * grad)
    v = s.beta2 * value_of(stored, "exp_avg_sq") + (s.root_one_minus_beta2 * scale * grad).square()
    v.masked_fill_(v < MOMENT_FLOOR, 0)
    _store(stored, "exp_avg", m)
    _store(stored, "exp_avg_sq", v)
    return m / (v.double().sqrt().float() + s.eps)  # torch's fp32 root is not always the nearest


def _sgd(stored: dict[str, Tensor], grad: Tensor, scale: Any, s: SgdScalars) -> Tensor:
    grad = scale * grad + s.l2 * value_of(stored, WEIGHT)
    kept = "momentum_buffer" in stored
    buffer = _floored(s.momentum * (value_of(stored, "momentum_buffer") if kept else 0) + s.one_minus_dampening * grad)
    if kept:
        _store(stored, "momentum_buffer", buffer)
    return s.from_grad * grad + s.from_buffer * buffer


def _compact_adamw(
    stored: dict[str, Tensor], grad: Tensor, scale: Any, batch: Batch, root_threshold: Tensor, ratio_threshold: Tensor
) -> tuple[Tensor, Tensor]:
    """The direction to move in, and AdamW's own. compact.h gives the reasons."""
    s, (most_gain, limit), width = batch.scalars(), amends(batch.group, batch.step), codes.width_of(stored)
    r = codes.read_root(stored)
    m = s.beta1 * (codes.read_ratio(stored) * r) + s.one_minus_beta1 * scale * grad
    v = s.beta2 * r.square() + (s.root_one_minus_beta2 * scale * grad).square()
    root = v.double().sqrt().float().nan_to_num(0, math.inf).clamp(min=codes.LEAST_ROOT)
    r = codes.root_from(root_code := codes.round_root(root, width, root_threshold))
    due = m.abs() / torch.where(root > width.top_root, root, r)
    size = codes.within_ratio_range(due, width)
    ratio_code = codes.round_ratio(size, width, ratio_threshold)
    codes.write(stored, root_code, ratio_code, m < 0)

    binade = size.clamp(min=codes.LEAST_NORMAL_RATIO).view(torch.int32) & 0x7F800000
    gain = (limit * (2.0 ** (23 - width.ratio_shift) / binade.view(torch.float32))).clamp(max=most_gain)
    made_good = (gain * (due - codes.ratio_from(ratio_code))).nan_to_num(limit).clamp(max=limit) * r
    return (m + torch.where(m < 0, -made_good, made_good)) / (root + s.eps), m / (root + s.eps)


def _update_compact(batch: Batch, s: AdamWScalars, scale: Any) -> None:
    for stored, grad, place, sums in batch.pieces():
        assert place is not None
        threshold, *of_moments = dither.thresholds(place, grad, batch.step)
        old, (direction, intended) = value_of(stored, WEIGHT), _compact_adamw(stored, grad, scale, batch, *of_moments)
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
    rule = _adamw if batch.algorithm is ADAMW else _sgd
    for stored, grad, counter, sums in batch.pieces():
        old = value_of(stored, WEIGHT)
        descent = s.step_size * rule(stored, grad, scale, s) + s.decay * old
        with metrics.measured(stored, -descent, sums):
            if counter is None:
                _store(stored, WEIGHT, old - descent)
            else:
                stored[WEIGHT].copy_(formats.round_stochastically(old - descent, counter))


def sum_of_squares(grads: list[Tensor]) -> Tensor:
    total = torch.zeros((), dtype=torch.float64, device=grads[0].device)
    for grad in grads:
        for part in chunks(grad.numel()):
            total += grad.view(-1)[part].double().square().sum()
    return total
