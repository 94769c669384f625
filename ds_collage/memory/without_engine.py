"""Predicts gradients and buffers at each event of the last micro-batch, for one device, DDP and Accelerate's FSDP2."""

import functools
import itertools
from collections import Counter
from typing import Any

import numpy as np

from ds_collage.config.launch_files import Fsdp
from ds_collage.memory.layout import Layout
from ds_collage.memory.reducing import Held
from ds_collage.memory.tracing.timeline import BACKWARD, END, FORWARD, GRADIENT, LOSS, Event
from ds_collage.memory.workload import PipelineStage

_ROOT, _TAIL = "", "the final norm and the head"


@functools.lru_cache(64)
def held(stage: PipelineStage, events: tuple[Event, ...], layout: Layout, fsdp: Fsdp, shard_bytes: int) -> Held:
    """`shard_bytes` is the size of an element of a trained weight's shard under FSDP2, and so of its gradient's."""
    return _sharded(stage, events, layout, fsdp, shard_bytes) if layout.zero else _replicated(stage, events, layout)


def _replicated(stage: PipelineStage, events: tuple[Event, ...], layout: Layout) -> Held:
    """Gradients stay where autograd puts them, and DDP's buckets hold a second copy of all."""
    whole = sum(weight.bytes for weight in stage.weights.values() if weight.trains)
    arriving = np.array([stage.weights[name].bytes if what == GRADIENT else 0 for what, name in events], float)
    after = np.full(len(events), float(whole)) if layout.accumulation > 1 else np.cumsum(arriving)
    at = after if layout.accumulation > 1 else after - arriving
    buckets = np.full(len(events), whole if layout.gpus > 1 else 0.0)
    return Held(np.stack([at, buckets]), np.stack([after, buckets]))


def _units(model: Any, wraps_layers: bool) -> dict[str, str]:
    """Maps each module's name to the FSDP unit that it is in, as Accelerate chooses them."""
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    is_tied = head is not None and head.weight is embedding.weight
    norms = [module for module in model.base_model.children() if "Norm" in type(module).__name__]
    layers = (model._no_split_modules or ()) if wraps_layers else ()
    units = {"": _ROOT}
    for name, module in itertools.islice(model.named_modules(), 1, None):
        if module is head or module in norms[-1:] or (module is embedding and is_tied):
            units[name] = _TAIL
        elif module is embedding or type(module).__name__ in layers:
            units[name] = name
        else:
            units[name] = units[name.rpartition(".")[0]]
    return units


def _sharded(stage: PipelineStage, events: tuple[Event, ...], layout: Layout, fsdp: Fsdp, shard_bytes: int) -> Held:
    """Replays FSDP2, which gathers and reduces in bf16."""
    unit_of_module = _units(stage.part.model, fsdp.wraps_layers)
    unit_of = {name: unit_of_module[module] for module, names in stage.part.owned.items() for name in names}
    size, trained = Counter[str](), Counter[str]()
    for name, weight in stage.weights.items():
        size[unit_of[name]] += 2 * weight.size
        trained[unit_of[name]] += 2 * weight.size * weight.trains
    loss, ranks = events.index(Event(LOSS)), layout.gpus // fsdp.replicas
    order = list(dict.fromkeys(unit_of_module.get(name, _ROOT) for what, name in events[:loss] if what == FORWARD))
    # While it accumulates, the Trainer turns the reduction off, so whole gradients wait for the last micro-batch.
    waiting = Counter(trained if layout.accumulation > 1 else {})
    missing, gathered = trained.copy(), set[str]()
    kept = incoming = outgoing = 0.0
    current, at, after = _ROOT, np.zeros((2, len(events))), np.zeros((2, len(events)))

    def now(more: float = 0) -> tuple[float, float]:
        return kept + waiting.total(), sum(size[unit] for unit in gathered) + incoming + outgoing + more

    for index, (what, name) in enumerate(events):
        unit, passing = unit_of[name] if what == GRADIENT else unit_of_module.get(name, _ROOT), 0.0
        if what == FORWARD and index < loss and unit != current:
            if fsdp.reshards and current not in (_ROOT, _TAIL):
                gathered.discard(current)
            current = unit
        if what == FORWARD and index < loss and unit not in gathered:  # its buffer lives until the next is gathered
            passing, incoming = incoming, size[unit]
            gathered.add(unit)
        elif what == LOSS:
            incoming = 0
        elif what == BACKWARD and unit not in (_ROOT, current):
            if current != _ROOT and not trained[current]:
                gathered.discard(current)
            earlier = order[order.index(unit) - 1] if unit in order else _ROOT
            current, incoming = unit, 0 if earlier in gathered else size[earlier]  # which is prefetched
            gathered.add(unit)
        at[:, index] = now(passing)
        if what == GRADIENT:
            waiting[unit] += 2 * stage.weights[name].size * (layout.accumulation == 1)
            missing[unit] -= 2 * stage.weights[name].size
        # A unit is reduced once it has all its gradients. The root's, and those that never come, wait for the end.
        for done in list(waiting) if what == END else [unit] if what == GRADIENT and not missing[unit] else []:
            if done != _ROOT or what == END:
                gathered.discard(done)
                outgoing, kept = trained[done], kept + trained[done] / 2 / ranks * shard_bytes * (not layout.offload)
                if sum(now()) > at[:, index].sum():
                    at[:, index] = now()
                del waiting[done]
        after[:, index] = now()
    return Held(at, after)
