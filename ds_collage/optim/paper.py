"""arithmetic="paper": Algorithm 2 of Yu et al. and its baselines, with every tensor operation rounded to bf16."""

from typing import Any

import torch
from torch import Tensor

from ds_collage import mcf
from ds_collage.optim import metrics
from ds_collage.optim.algorithms import ADAMW
from ds_collage.optim.batch import Batch, Piece
from ds_collage.storage import formats
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, assign, delta_of, value_of

# Where an update is larger than its weight, Fast2Sum leaves a term of up to two steps.
KAHAN_SLACK = 2


def _decay_and_add(stored: dict[str, Tensor], key: str, beta: float, fresh: Tensor) -> Tensor:
    moment, delta = stored[key], delta_of(stored, key)
    if delta is None:
        moment.copy_(beta * moment + fresh)
    else:
        moment[:], delta[:] = mcf.grow(mcf.mul((moment, delta), mcf.split_scalar(beta)), fresh)
    return moment


def _adamw(stored: dict[str, Tensor], grad: Tensor, batch: Batch) -> Tensor:
    eps, decay, beta1, beta2 = map(float, (batch.group["eps"], batch.group["weight_decay"], *batch.group["betas"]))
    grad = grad.to(stored["exp_avg"].dtype)
    m = _decay_and_add(stored, "exp_avg", beta1, (1 - beta1) * grad)
    v = _decay_and_add(stored, "exp_avg_sq", beta2, (1 - beta2) * (grad * grad))
    # ε goes after the root, as in the authors' code, PyTorch and DeepSpeed; the paper prints it under the root.
    denominator = (v / (1 - beta2**batch.step)).sqrt() + eps
    return m / (1 - beta1**batch.step) / denominator + decay * stored[WEIGHT]


def _sgd(stored: dict[str, Tensor], grad: Tensor, batch: Batch) -> Tensor:
    s = batch.scalars()
    grad = grad.bfloat16() + s.l2 * stored[WEIGHT]
    if "momentum_buffer" not in stored:
        return grad
    buffer = _decay_and_add(stored, "momentum_buffer", s.momentum, s.one_minus_dampening * grad)
    return s.from_grad * grad + s.from_buffer * buffer


def _add_to_weight(piece: Piece, mode: str, update: Tensor) -> None:
    stored, weight = piece.stored, piece.stored[WEIGHT]
    if piece.counter is not None:
        weight.copy_(formats.round_stochastically(weight.float() + update, piece.counter))
    elif mode == "kahan":
        weight[:], stored[WEIGHT_DELTA][:] = mcf.fast_two_sum(weight, update + stored[WEIGHT_DELTA])
    elif mode == "exact":
        assign(stored, WEIGHT, value_of(stored, WEIGHT) + update)
    elif WEIGHT_DELTA in stored:
        weight[:], stored[WEIGHT_DELTA][:] = mcf.grow((weight, stored[WEIGHT_DELTA]), update)
    else:
        weight += update


def _drop_stale_deltas(stored: dict[str, Tensor], mode: str) -> None:
    slack = KAHAN_SLACK if mode == "kahan" else 0
    for key in stored:
        if (delta := delta_of(stored, key)) is not None:
            delta.copy_(formats.without_stale(stored[key], delta, slack))


def update(batch: Batch) -> None:
    rule = _adamw if batch.algorithm is ADAMW else _sgd
    for piece in batch.pieces():
        _drop_stale_deltas(piece.stored, batch.group["mode"])
        grad = piece.grad if batch.grad_scale is None else piece.grad * batch.grad_scale
        change = (-float(batch.group["lr"]) * rule(piece.stored, grad, batch)).bfloat16()
        with metrics.measured(piece.stored, change, piece.sums):
            _add_to_weight(piece, batch.group["mode"], change)


def applies(group: dict[str, Any], dtype: torch.dtype) -> bool:
    """Whether weights of this type in this group are updated here, and not by a kernel."""
    return dtype == torch.bfloat16 and (group["arithmetic"] == "paper" or group["mode"] == "kahan")
