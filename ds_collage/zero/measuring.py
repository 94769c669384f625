"""The metrics of an engine's step: added up over all ranks, and sent to DeepSpeed's monitors."""

from collections.abc import Iterable, Mapping
from typing import Any

from deepspeed import comm
from torch import Tensor

from ds_collage.optim import metrics


def over_all_ranks(engine: Any, sums: Iterable[Tensor]) -> Tensor | None:
    """Each element is counted on one rank only, so one sum over the world is right for every parallel layout."""
    total = sum((part.to(engine.device) for part in sums), metrics.new_sums(engine.device))
    comm.all_reduce(total)
    return total if engine.was_step_applied() else None


def to_monitors(engine: Any, latest: Mapping[str, float]) -> None:
    if engine.monitor.enabled:
        events = [(f"Train/Collage/{name}", latest[name], engine.global_samples) for name in latest if name != "step"]
        engine.monitor.write_events(events)


def take_model_step(stock: Any, engine: Any, *args: Any, **kwargs: Any) -> None:
    optimizer = engine.optimizer.optimizer
    earlier, number = optimizer.metrics, engine.global_steps + 1
    with optimizer._meter.watching(number, optimizer.param_groups, lambda sums: over_all_ranks(engine, sums.values())):
        stock(engine, *args, **kwargs)
    if optimizer.metrics is not earlier:
        to_monitors(engine, optimizer.metrics)
