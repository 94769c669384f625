"""arithmetic="paper": Algorithm 2 of Yu et al. and its baselines, with every tensor operation rounded to bf16."""

from typing import Any

import torch
from torch import Tensor

from ds_collage import mcf
from ds_collage.optim import metrics
from ds_collage.optim.batch import Batch, Chunk
from ds_collage.storage import formats
from ds_collage.storage.modes import WEIGHT, WEIGHT_DELTA, assign, delta_of, value_of

# Where an update is larger than its weight, Fast2Sum leaves a term of up to two steps.
KAHAN_SLACK = 2


def _add_to_weight(piece: Chunk, mode: str, update: Tensor) -> None:
    stored, weight = piece.stored, piece.stored[WEIGHT]
    if piece.rng_offset is not None:
        weight.copy_(formats.round_stochastically(weight.float() + update, piece.rng_offset))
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
    for piece in batch.chunked():
        _drop_stale_deltas(piece.stored, batch.group["mode"])
        grad = piece.grad if batch.grad_scale is None else piece.grad * batch.grad_scale
        direction = batch.algorithm.paper_step(piece.stored, grad, batch.group, batch.step)
        change = (-float(batch.group["lr"]) * direction).bfloat16()
        with metrics.measured(piece.stored, change, piece.sums):
            _add_to_weight(piece, batch.group["mode"], change)


def applies(group: dict[str, Any], dtype: torch.dtype) -> bool:
    """Whether weights of this dtype in this group are updated here, and not by a kernel."""
    return dtype == torch.bfloat16 and (group["arithmetic"] == "paper" or group["mode"] == "kahan")
