"""The Newton-Schulz iteration, which turns a matrix into one with the same singular vectors and values near 1."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

_RESTART_AFTER = 2  # iterations on the Gram matrix, whose rounding errors grow with each


def _times(first: Tensor, second: Tensor, plus: Tensor, by: float, product_by: float = 1) -> Tensor:
    """Returns by * plus + product_by * first @ second, rounded once."""
    if not product_by:  # for which a CPU's bf16 baddbmm can return garbage
        return by * plus
    return (torch.addmm if first.dim() == 2 else torch.baddbmm)(plus, first, second, beta=by, alpha=product_by)


def _standard(x: Tensor, steps: int, a: float, b: float, c: float) -> Tensor:
    for _ in range(steps):
        gram = x @ x.mT
        x = _times(_times(gram, gram, gram, b, c), x, x, a)
    return x


def _on_the_gram_matrix(x: Tensor, steps: int, a: float, b: float, c: float) -> Tensor:
    """The same in exact arithmetic. Each iteration multiplies x by a polynomial of x xᵀ, which is the smaller."""
    gram, product = x @ x.mT, None
    for step in range(steps):
        higher_terms = _times(gram, gram, gram, b, c)
        if product is None:
            product = higher_terms.clone()
            product.diagonal(dim1=-2, dim2=-1).add_(a)
        else:
            product = _times(higher_terms, product, product, a)
        if step + 1 < steps:
            half = _times(higher_terms, gram, gram, a)
            gram = _times(higher_terms, half, half, a)
    return x if product is None else product @ x


def direction(matrices: Tensor, group: Mapping[str, Any]) -> Tensor:
    """Returns Muon's bf16 update for a matrix or a batch of them, scaled by the group's rule for the shape."""
    rows, columns = matrices.shape[-2:]
    steps, coefficients, by_gram = group["ns_steps"], group["ns_coefficients"], group["ns_method"] == "gram"
    # The Gram matrix needs more precision than bf16 has, and a CPU has no fast fp16.
    dtype = torch.bfloat16 if not by_gram else torch.float32 if matrices.is_cpu else torch.float16
    x = matrices.mT if rows > columns else matrices
    norm = torch.linalg.vector_norm(x, dim=(-2, -1), keepdim=True, dtype=torch.float32)
    x = (x / norm.clamp(min=max(float(group["eps"]), 1e-30))).to(dtype)
    if by_gram and rows != columns:
        x = _on_the_gram_matrix(x, min(steps, _RESTART_AFTER), *coefficients)
        for done in range(_RESTART_AFTER, steps, _RESTART_AFTER + 1):
            x = _on_the_gram_matrix(x, min(steps - done, _RESTART_AFTER + 1), *coefficients)
    else:
        x = _standard(x, steps, *coefficients)
    matches_adamw = group["adjust_lr_fn"] == "match_rms_adamw"
    factor = 0.2 * math.sqrt(max(rows, columns)) if matches_adamw else math.sqrt(max(1, rows / columns))
    return torch.empty_like(matrices, dtype=torch.bfloat16).copy_((x.mT if rows > columns else x).mul_(factor))
