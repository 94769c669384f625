"""The peak of all CPU tensors, from torch's allocator itself. Loading it changes torch for good, so only ranks do."""

import ctypes
import gc
from pathlib import Path

import torch

from support import libraries


def library():
    return libraries.built(Path(__file__).with_suffix(".cpp"))


class Meter:
    def __init__(self):
        torch.backends.mkldnn.enabled = False  # on a CPU with bf16 instructions, its scratch memory would be counted
        self._counter = ctypes.CDLL(library())
        self._counter.live_bytes.restype = self._counter.peak_bytes.restype = ctypes.c_int64
        gc.collect()
        self._before = self._counter.live_bytes()
        self.peak()

    def peak(self):
        """Since the last call, of what has been made since the meter was."""
        return self._counter.peak_bytes() - self._before
