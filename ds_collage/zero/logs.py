"""DeepSpeed logs to stdout, even while it is imported, which would spoil the JSON that our commands print."""

import contextlib
import importlib
import logging
import sys
from typing import TextIO


def send_to(stream: TextIO) -> None:
    for handler in logging.getLogger("DeepSpeed").handlers:
        if isinstance(handler, logging.StreamHandler):
            handler.stream = stream


def import_deepspeed() -> None:
    if "deepspeed" not in sys.modules:
        with contextlib.redirect_stdout(sys.stderr):
            importlib.import_module("deepspeed")
        send_to(sys.stdout)
