"""Predicts the gathered parameters that ZeRO-3 holds at each event: in use, prefetched, persistent or kept."""

import itertools
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ds_collage.memory.tracing.timeline import BACKWARD, END, FORWARD, LOSS, REFERENCE, START, Event
from ds_collage.memory.workload import PipelineStage
from ds_collage.memory.zero_settings import ZeroSettings


def _persistent(sizes: dict[str, int], settings: ZeroSettings) -> set[str]:
    small = [name for name, size in sizes.items() if size <= settings.persistence_threshold]
    totals = itertools.accumulate(sizes[name] for name in small)
    return {name for name, total in zip(small, totals, strict=True) if total <= settings.most_persistent}


def _kept(uses: list[tuple[int, str]], sizes: dict[str, int], distance: int) -> set[tuple[int, str]]:
    """Returns the uses after which a parameter stays gathered, because it is needed again soon."""
    kept, passed, last = set(), 0, dict[str, tuple[int, int]]()
    for index, name in uses:
        if name in last and passed - last[name][1] < distance:
            kept.add((last[name][0], name))
        passed += sizes[name]
        last[name] = index, passed
    return kept


def _inside(module: str, outer: str) -> bool:
    return not outer or f"{module}.".startswith(f"{outer}.")


def gathered_bytes(stage: PipelineStage, events: tuple[Event, ...], settings: ZeroSettings) -> np.ndarray:
    """Returns the bytes at each event, from the second step on, when DeepSpeed knows the order of the modules."""
    total = _of_one_model(stage, events, settings)
    if any(event.what == REFERENCE for event in events):  # it has an engine of its own, and only a forward pass
        as_it_sees_them = {REFERENCE: FORWARD, LOSS: LOSS, BACKWARD: END}
        own = tuple(Event(as_it_sees_them.get(what, START), name) for what, name in events)
        total += _of_one_model(stage, own, settings)
    return total


def _of_one_model(stage: PipelineStage, events: tuple[Event, ...], settings: ZeroSettings) -> np.ndarray:
    sizes = {name: weight.size for name, weight in stage.weights.items()}
    owned = defaultdict(tuple, stage.part.owned)  # a model may add modules while it runs, as BigBird does
    entered = {index: name for index, (what, name) in enumerate(events) if what in (FORWARD, BACKWARD)}
    uses = [(index, name) for index, module in entered.items() for name in owned[module]]
    kept, persistent = _kept(uses, sizes, settings.reuse_distance), _persistent(sizes, settings)
    live = dict.fromkeys(persistent, 0)  # with the last event that each was fetched for
    total, ahead, result = sum(sizes[name] for name in live), 0, np.zeros(len(events))
    active: list[int] = []
    in_fp32 = {name for name, weight in stage.weights.items() if weight.itemsize == 4}

    def fetch(wanted: Callable[[], bool]) -> None:
        nonlocal ahead, total
        new = []
        while ahead < len(uses) and wanted():
            index, name = uses[ahead]
            new += [] if name in live else [(index, stage.weights[name].bytes)]
            total += 0 if name in live else sizes[name]
            live[name], ahead = index, ahead + 1
        if len(new) > 1:  # they come in one buffer, are copied out when the first is needed, and free it with the last
            result[new[0][0] : new[-1][0] + 1] += sum(size for _, size in new)

    def leave(index: int) -> None:
        nonlocal total
        for name in owned[entered[index]]:
            if live.get(name) == index and name not in persistent and (index, name) not in kept:
                total -= sizes[name]
                del live[name]

    def has_frozen(index: int) -> bool:
        return any(not stage.weights[name].trains for name in owned[entered[index]])

    loss, recomputed = events.index(Event(LOSS)), list[int]()
    for index, (what, module) in enumerate(events):
        while what in (BACKWARD, END) and recomputed:
            leave(recomputed.pop())
        while active and (what == END or (index in entered and not _inside(module, entered[active[-1]]))):
            left = active.pop()
            # Frozen weights stay until their whole layer has been recomputed.
            (recomputed.append if left > loss and events[left].what == FORWARD and has_frozen(left) else leave)(left)
        if index in entered:
            active.append(index)
            fetch(lambda: uses[ahead][0] <= active[-1])
            # It prefetches another bucket at every module, and so runs ahead until it has the most that may be live.
            most = min(settings.most_live, total + settings.prefetch)
            fetch(lambda: total < most)  # noqa: B023
        result[index] += 2 * (total + sum(sizes[name] for name in in_fp32 & live.keys()))
    return result
