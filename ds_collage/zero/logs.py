"""DeepSpeed logs to stdout, even while it is imported, which would spoil the JSON that our commands print."""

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


def import_deepspeed() -> None:
    if "deepspeed" not in sys.modules:
        with redirect_stdout(sys.stderr):
            importlib.import_module("deepspeed")
        for handler in _handlers():
            handler.stream = sys.stdout  # as if DeepSpeed had been imported first
