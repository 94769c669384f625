"""The start-up line, which shows that ds-collage is active and what it saves."""

import sys
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import torch

from ds_collage._version import __version__
from ds_collage.optim import dtensors, kernels, paper
from ds_collage.optim.algorithms import MUON, Algorithm
from ds_collage.optim.updater import Group, Updater


class TrainedWeight(NamedTuple):
    """A parameter or a flat shard on this rank. Bytes are per element."""

    group: Group
    weight: torch.Tensor
    size: int
    dtype: torch.dtype
    gradient_bytes: int
    stock_bytes: float  # weight, gradient and state of the same job without ds-collage


def say(text: str) -> None:
    """A logger's information would be hidden by the frameworks' default log levels."""
    print(f"ds-collage: {text}", file=sys.stderr, flush=True)


def show(
    updater: Updater, weights: Iterable[TrainedWeight], stock_name: str | None = None, advises_bf16: bool = False
) -> None:
    count, ours, in_bf16, stock, shares = 0, 0, 0, 0.0, Counter[Algorithm]()
    modes, names = dict[str, None](), dict[str, None]()
    for group, weight, size, dtype, gradient_bytes, stock_bytes in weights:
        algorithm, device = updater.algorithm(group), dtensors.local(weight).device
        mode, moments, record = group["mode"], algorithm.moments_for(group), updater.records.get(weight)
        state = _bytes(algorithm.state_dtypes(mode, dtype, moments, bool(record and record.narrow)))
        in_bf16 += size * (4 + _bytes(algorithm.state_dtypes(mode, torch.bfloat16, moments)))
        shares[algorithm] += size
        count += size
        ours += size * (dtype.itemsize + gradient_bytes + state)
        stock += size * stock_bytes
        modes[group["mode"]] = names["paper" if paper.applies(group, dtype) else kernels.select(device).name] = None
    if not count:
        return
    saved = round(stock - ours)
    effect = f"saves {_size(saved)}" if saved > 0 else f"takes {_size(-saved)} more" if saved else "saves no memory"
    split = f". Muon trains {shares[MUON] / count:.1%} of the parameters, and AdamW the rest" if MUON in shares else ""
    name = (MUON if split else algorithm).optimizer_type
    advice = (
        ". Load the model in bf16 (dtype=torch.bfloat16, or TRL's --dtype bfloat16), and it takes "
        f"{in_bf16 / count:.3g} bytes, which saves {_size(ours - in_bf16)} more"
    )
    say(
        f"{name} in mode {'+'.join(modes)} on the {'+'.join(names)} kernel: "
        f"{ours / count:.3g} bytes per parameter instead of {stock / count:.3g}, which {effect} on this rank"
        + (f", compared with {stock_name}" if stock_name else "")
        + f"{split}{advice if advises_bf16 and in_bf16 < ours else ''} (version {__version__})"
    )


def _bytes(state: dict[str, torch.dtype]) -> int:
    return sum(dtype.itemsize for dtype in state.values())


def _size(count: int) -> str:
    power = min(3, max(1, (count.bit_length() - 1) // 10))
    return f"{count / 1024**power:.1f} {'KMG'[power - 1]}iB"
