"""The start-up line, which shows that ds-collage is active and what it saves."""

import sys
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import torch

from ds_collage._version import __version__
from ds_collage.optim import kernels, paper
from ds_collage.optim.algorithms import MUON, Algorithm
from ds_collage.optim.updater import Group, Updater


class TrainedWeight(NamedTuple):
    """A parameter or a flat shard on this rank. Bytes are per element."""

    group: Group
    size: int
    dtype: torch.dtype
    device: torch.device
    gradient_bytes: int
    stock_bytes: float  # weight, gradient and state of the same job without ds-collage


def show(updater: Updater, weights: Iterable[TrainedWeight], stock_name: str | None = None) -> None:
    """Prints the line. A logger's information would be hidden by the frameworks' default log levels."""
    count, ours, stock, shares = 0, 0, 0.0, Counter[Algorithm]()
    modes, names = dict[str, None](), dict[str, None]()
    for group, size, dtype, device, gradient_bytes, stock_bytes in weights:
        algorithm = updater.algorithm(group)
        held = algorithm.state_dtypes(group["mode"], dtype, algorithm.moments_for(group))
        state = sum(each.itemsize for each in held.values())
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
    print(
        f"ds-collage: {name} in mode {'+'.join(modes)} on the {'+'.join(names)} kernel: "
        f"{ours / count:.3g} bytes per parameter instead of {stock / count:.3g}, which {effect} on this rank"
        + (f", compared with {stock_name}" if stock_name else "")
        + f"{split} (version {__version__})",
        file=sys.stderr,
        flush=True,
    )


def _size(count: int) -> str:
    power = min(3, max(1, (count.bit_length() - 1) // 10))
    return f"{count / 1024**power:.1f} {'KMG'[power - 1]}iB"
