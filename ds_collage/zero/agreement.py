"""A failure on one rank must become the same error on all, or the others would wait for it for ever."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ds_collage.optim.saved_state import CheckpointError


@contextmanager
def on_all_ranks_or_none() -> Iterator[None]:
    """The body must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    message = None
    if failure:
        message = str(failure) if isinstance(failure, ValueError) else f"{type(failure).__name__}: {failure}"
    messages = [message]
    if torch.distributed.is_initialized():
        messages = [None] * torch.distributed.get_world_size()
        torch.distributed.all_gather_object(messages, message)
    if first := next(filter(None, messages), None):
        raise CheckpointError(first) from failure
