"""The fused arithmetic in PyTorch operations, for machines without a compiler. Equal to element.h bit for bit."""

import math

import torch
from torch import Tensor

from ds_collage.optim.batch import MOMENT_FLOOR, Batch
from ds_collage.optim.modes import WEIGHT, assign, chunks, value_of


def adamw(batch: Batch) -> None:
    s = batch.scalars()
    scale = 1.0 if batch.grad_scale is None else batch.grad_scale
    into_m, into_root_v = s.one_minus_beta1 * scale, s.root_one_minus_beta2 * scale
    for stored, grad in batch.pieces():
        m = s.beta1 * value_of(stored, "exp_avg") + into_m * grad
        m.masked_fill_(m.abs() < MOMENT_FLOOR, 0)
        v = s.beta2 * value_of(stored, "exp_avg_sq") + (into_root_v * grad).square()
        v.masked_fill_(v < MOMENT_FLOOR, 0)
        root = v.double().sqrt().float()  # torch's fp32 root is not always the nearest
        weight = value_of(stored, WEIGHT)
        weight -= s.step_size * (m / (root + s.eps)) + s.decay * weight
        for key, value in ((WEIGHT, weight), ("exp_avg", m), ("exp_avg_sq", v)):
            assign(stored, key, value)
            stored[key].masked_fill_(value.isnan(), math.nan)


def sum_of_squares(grads: list[Tensor]) -> Tensor:
    total = torch.zeros((), dtype=torch.float64, device=grads[0].device)
    for grad in grads:
        for part in chunks(grad.numel()):
            total += grad.view(-1)[part].double().square().sum()
    return total
