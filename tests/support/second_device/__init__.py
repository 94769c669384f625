"""A simulated second device, "sim". It cannot show stream races, real NCCL or the CUDA binary."""

import contextlib
import dataclasses
from pathlib import Path

import torch

from support import libraries

SOURCE = Path(__file__).with_name("device.cpp")
# What was alive each time the cache was emptied: a caching allocator could not have given it back.
live_when_emptied = []


def library():
    """Loading it changes torch for good, so only ranks do that."""
    return libraries.built(SOURCE)


def take_it_for_a_gpu(distributed=True):
    """On a rank that has the device, lets Accelerate, the Trainer, DDP and FSDP2 use it."""
    if hasattr(torch, "sim"):
        from support.second_device import as_gpu  # which needs peft

        as_gpu.install(distributed)


@dataclasses.dataclass
class Counts:
    live: int = 0
    peak: int = 0
    uploaded: int = 0
    downloaded: int = 0
    waits: int = 0


def live():
    return Counts(*torch.ops.sim.counts()).live


@contextlib.contextmanager
def counted():
    """Afterwards, `live` and `peak` are the rise in device bytes, and the others what happened meanwhile."""
    torch.ops.sim.forget_peak()
    counts, before = Counts(), torch.ops.sim.counts()
    yield counts
    counts.__init__(*(after - first for first, after in zip(before, torch.ops.sim.counts(), strict=True)))
