"""Interleaved timing: each round runs every contender once, so that a noisy moment slows them all alike."""

import statistics
import time
from collections.abc import Callable, Collection, Iterable, Mapping

from deepspeed.accelerator import get_accelerator

from ds_collage.experiments.bench.results import Timings

WARM_UP_ROUNDS = 2


def interleaved(
    contenders: Mapping[str, Callable[[], object]], rounds: int, prepare: Callable[[str], object] = lambda _: None
) -> Timings:
    timings: Timings = {name: [] for name in contenders}
    for round_number in range(WARM_UP_ROUNDS + rounds):
        for name, run in contenders.items():
            prepare(name)
            get_accelerator().synchronize()
            started = time.perf_counter()
            run()
            get_accelerator().synchronize()
            if round_number >= WARM_UP_ROUNDS:
                timings[name].append(1e3 * (time.perf_counter() - started))
    return timings


def ratio(slower: list[float], faster: list[float]) -> float:
    """Returns the median of the rounds' own ratios."""
    return statistics.median(a / b for a, b in zip(slower, faster, strict=True))


def speeds(timings: Timings, names: Collection[str], others: Iterable[str]) -> dict[str, float]:
    """Returns the speed of each of `names` against each of the `others` that ran."""
    return {
        f"{name}: speed against {other.removeprefix(f'{name}, ')}": ratio(timings[other], timings[name])
        for other in others
        if other in timings
        for name in names
    }
