"""A failure on one rank must become the same error on all, or the others would wait for it for ever."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator

from ds_collage.optim.saved_state import CheckpointError


def from_all_ranks(value: Any) -> list[Any]:
    values = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(values, value)
    return values


@contextmanager
def on_all_ranks_or_none() -> Iterator[None]:
    """The body must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    failed = torch.tensor(int(failure is not None), device=get_accelerator().current_device_name())
    torch.distributed.all_reduce(failed)  # far quicker than gathering objects
    if not failed:
        return
    message = None
    if failure:
        message = str(failure) if isinstance(failure, ValueError) else f"{type(failure).__name__}: {failure}"
    raise CheckpointError(next(filter(None, from_all_ranks(message)), "A rank has failed.")) from failure
