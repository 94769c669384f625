"""Moves DeepSpeed's log off stdout, where it goes even during the import and would spoil the commands' JSON."""

import importlib
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any


def _handlers() -> list[Any]:
    return [handler for handler in logging.getLogger("DeepSpeed").handlers if type(handler) is logging.StreamHandler]


@contextmanager
def on_stderr() -> Iterator[None]:
    streams = {handler: handler.stream for handler in _handlers()}
    for handler in streams:
        handler.stream = sys.stderr
    try:
        yield
    finally:
        for handler, stream in streams.items():
            handler.stream = stream


@contextmanager
def without_scheduler_warning() -> Iterator[None]:
    """Hides a warning that DeepSpeed's schedulers cause themselves, by reading their learning rate while built."""

    def keep(record: logging.LogRecord) -> bool:
        return "scheduler before it has started" not in record.getMessage()

    logger = logging.getLogger("DeepSpeed")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)


def import_deepspeed() -> None:
    if "deepspeed" not in sys.modules:
        with redirect_stdout(sys.stderr):
            importlib.import_module("deepspeed")
        for handler in _handlers():
            handler.stream = sys.stdout  # as if DeepSpeed had been imported first
