"""Checks how a job is split over ranks and batches, for `train`, `plan` and `probe` alike."""

from collections.abc import Callable, Iterable
from typing import TypeVar

_Item = TypeVar("_Item")

MAX_TOKENS, _MAX_TOKENS_IN_A_STEP = 1 << 24, 1 << 28  # the first is for a micro-batch


def check_micro_batch(samples: int, seq_len: int) -> None:
    if samples * seq_len > MAX_TOKENS:
        raise ValueError(f"--micro-batch times --seq-len is more than the limit of {MAX_TOKENS:,} tokens.")


def check_step(samples: int, seq_len: int) -> None:
    """Limits a step's tokens, since the built-in loop makes the whole batch at once on every rank."""
    if samples * seq_len > _MAX_TOKENS_IN_A_STEP:
        raise ValueError(
            f"A step of {samples:,} sequences of {seq_len:,} tokens is more than the limit of "
            f"{_MAX_TOKENS_IN_A_STEP:,} tokens. Lower --accumulation, or the config's train_batch_size."
        )


def check_ranks(ranks: int, tp: int, pp: int) -> None:
    if ranks % (tp * pp):
        raise ValueError(f"--tp {tp} and --pp {pp} need a multiple of {tp * pp} ranks or GPUs, and there are {ranks}.")


def check_stage(stage: int, pp: int, offload: bool) -> None:
    if pp > 1 and stage > 1:
        raise ValueError(f"--pp {pp} needs --zero 0 or 1: DeepSpeed's pipeline lacks stage {stage}. Pass --zero 1.")
    if offload and not stage:
        raise ValueError("--offload needs --zero 1, 2 or 3.")


def fill_groups(items: Iterable[_Item], size_of: Callable[[_Item], int], most: float) -> list[list[_Item]]:
    """Cuts the items into consecutive groups of at most `most` elements, where their sizes allow it."""
    groups: list[list[_Item]] = [[]]
    total = 0
    for item in items:
        if total and total + size_of(item) > most:
            groups.append([])
            total = 0
        groups[-1].append(item)
        total += size_of(item)
    return groups
