"""The fused arithmetic in PyTorch operations, for machines without a compiler. Equal to element.h bit for bit."""

import math
from typing import Any

import torch
from torch import Tensor

from ds_collage.optim import metrics
from ds_collage.optim.algorithms import ADAMW, MOMENT_FLOOR, AdamWScalars, SgdScalars
from ds_collage.optim.batch import Batch
from ds_collage.storage import formats
from ds_collage.storage.modes import WEIGHT, assign, chunks, value_of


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


def update(batch: Batch) -> None:
    s, scale = batch.scalars(), 1.0 if batch.grad_scale is None else batch.grad_scale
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
