"""Stops a job whose ranks ask for different things, which would otherwise hang. DS_COLLAGE may reach only some nodes.

This uses the job's key-value store, because a rank without ds-collage would not join a collective.
"""

import itertools
import json
import uuid
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from ds_collage._errors import warn

_REMEDY = "Install ds-collage on every node, and give all the same config, DS_COLLAGE and DS_COLLAGE_AUTOLOAD."
_WARN_AFTER = timedelta(seconds=30)
_engine_numbers = itertools.count()


def post(request: dict[str, Any] | None) -> Any:
    """Records this rank's request before the model is broadcast, without waiting. Returns the store, if any."""
    if not dist.is_initialized() or dist.get_world_size() == 1 or dist.get_backend() == "mpi":  # MPI has no store
        return None
    wish = "stock DeepSpeed" if request is None else f"ds-collage with {json.dumps(request, sort_keys=True)}"
    own = f"rank {dist.get_rank()} asks for {wish}"
    try:
        store = dist.PrefixStore(f"ds-collage/{next(_engine_numbers)}", dist.distributed_c10d._get_default_store())
        first = store.compare_set("first", "", own).decode()
        if first.partition(" asks for ")[2] != wish:
            store.set("dissent", f"{first}, and {own}")
        if store.add("votes", 1) == dist.get_world_size():
            store.set("complete", "")
    except Exception:
        if request is not None:
            raise
        return None  # a stock job must not depend on what its store can do
    return store


def timeout_for(engine: Any) -> timedelta:
    """Returns how long to wait. After the model's broadcast all have posted or never will; else some may be loading."""
    from deepspeed.accelerator import get_accelerator

    if engine.mpu is not None or any(hasattr(param, "ds_id") for param in engine.module.parameters()):
        return timedelta(minutes=10)
    if engine.device.type != "cpu":
        get_accelerator().synchronize()  # the broadcast has only been queued
    return timedelta(seconds=30)


def compare(store: Any, timeout: timedelta | None) -> None:
    """Raises if the ranks' requests differ. A stock job does not wait, since its other ranks may lack ds-collage."""
    try:
        if timeout:
            store.wait(["complete"], timeout)
    except RuntimeError as error:
        raise RuntimeError(f"The ranks disagree: some have not loaded ds-collage, or have died. {_REMEDY}") from error
    if store.check(["dissent"]):
        raise RuntimeError(f"The ranks disagree: {store.get('dissent').decode()}. {_REMEDY}")


def compare_without_engine(request: dict[str, Any] | None) -> str:
    """Waits for all ranks, for as long as the job's own time-out allows. Returns an id of this run that all share."""
    run = uuid.uuid4().hex
    if (store := post(request)) is None:
        return run
    timeout = store.underlying_store.timeout
    try:
        store.wait(["complete"], min(_WARN_AFTER, timeout))
    except RuntimeError:
        warn(f"ds-collage is waiting for the other ranks. They are slower, have died, or lack it. {_REMEDY}")
    compare(store, max(timeout - _WARN_AFTER, timedelta(seconds=1)))
    return store.compare_set("run", "", run).decode()
