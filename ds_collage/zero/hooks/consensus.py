"""Ranks that ask for different things must stop, not hang. DS_COLLAGE may have reached only some nodes.

This uses the job's key-value store and no collective, which a rank without our package would not join.
"""

import itertools
import json
import pkgutil
from datetime import timedelta
from typing import Any

import torch
from torch.distributed import distributed_c10d

from ds_collage.config.request import Request
from ds_collage.zero.engine import Engine

_REMEDY = "Install ds-collage on every node, and give all the same config, DS_COLLAGE and DS_COLLAGE_AUTOLOAD."
_engine_numbers = itertools.count()


def _patience(engine: Engine) -> timedelta:
    """Once the model has been broadcast to all ranks, each has voted or never will. Else some may still be loading."""
    if engine.mpu is not None or any(hasattr(param, "ds_id") for param in engine.module.parameters()):
        return timedelta(minutes=10)
    if engine.device.type != "cpu":  # where the broadcast has only been queued
        pkgutil.resolve_name("deepspeed.accelerator:get_accelerator")().synchronize()
    return timedelta(seconds=30)


class Vote:
    def __init__(self, request: Request | None) -> None:
        """Before the model is broadcast. It does not wait."""
        self._store: Any = None
        self._asks = request is not None
        if not torch.distributed.is_initialized() or torch.distributed.get_world_size() == 1:
            return
        if torch.distributed.get_backend() == "mpi":  # which has no store
            return
        prefix = f"ds-collage/{next(_engine_numbers)}"
        self._store = store = torch.distributed.PrefixStore(prefix, distributed_c10d._get_default_store())
        wish = "stock DeepSpeed" if request is None else f"ds-collage with {json.dumps(request, sort_keys=True)}"
        own = f"rank {torch.distributed.get_rank()} asks for {wish}"
        first = store.compare_set("first", "", own).decode()
        if first.partition(" asks for ")[2] != wish:
            store.set("dissent", f"{first}, and {own}")
        if store.add("votes", 1) == torch.distributed.get_world_size():
            store.set("complete", "")

    def count(self, engine: Engine) -> None:
        """Only a rank that asks for us waits, since the other ranks of a stock job need not have our package."""
        if self._store is None:
            return
        try:
            if self._asks:
                self._store.wait(["complete"], _patience(engine))
        except RuntimeError as error:
            raise RuntimeError(f"The ranks disagree: some have not loaded ds-collage. {_REMEDY}") from error
        if self._store.check(["dissent"]):
            raise RuntimeError(f"The ranks disagree: {self._store.get('dissent').decode()}. {_REMEDY}")
