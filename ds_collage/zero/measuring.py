"""The metrics of an engine's step: added up over all ranks, and sent to DeepSpeed's monitors."""

import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from deepspeed import comm
from torch import Tensor

from ds_collage.optim import metrics
from ds_collage.zero.engine import Engine

if TYPE_CHECKING:
    from ds_collage.zero.wrapper import Wrapper


def over_all_ranks(engine: Engine, sums: Iterable[Tensor]) -> Tensor:
    """Each element is counted on one rank only, so one sum over the world is right for every parallel layout."""
    total = sum((part.to(engine.device) for part in sums), metrics.new_sums(engine.device))
    comm.all_reduce(total)
    return total


def to_monitors(engine: Engine, latest: Mapping[str, float], samples: int) -> None:
    if engine.monitor.enabled:
        engine.monitor.write_events([(f"Train/Collage/{key}", latest[key], samples) for key in latest if key != "step"])


class Measurer:
    def __init__(self, engine: Engine) -> None:
        self._engine = weakref.ref(engine)

    @contextmanager
    def watching(self, stage: "Wrapper") -> Iterator[None]:
        engine, optimizer = self._engine(), stage.optimizer
        if engine is None or stage.overflow:
            yield
            return
        earlier, groups = optimizer.metrics, optimizer.param_groups
        with optimizer._meter.watching(engine.global_steps + 1, groups, lambda s: over_all_ranks(engine, s.values())):
            yield
        if optimizer.metrics and optimizer.metrics is not earlier:
            to_monitors(engine, optimizer.metrics, engine.global_samples + engine.train_batch_size())
