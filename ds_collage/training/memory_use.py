"""Counts the tensor memory that is alive in this process, on any device, without asking the optimizer."""

import ctypes
import gc
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch._subclasses.fake_tensor import is_fake


def live_tensor_bytes() -> int:
    """What some object holds. So not a local variable, nor a finished collective's buffer that gloo has yet to drop."""
    gc.collect()
    storages = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of reading .grad on a tensor that is no leaf
        for found in gc.get_referents(*gc.get_objects()):
            if not issubclass(type(found), torch.Tensor):
                continue
            for tensor in (found, found.grad):
                if tensor is not None and tensor.layout == torch.strided and not (tensor.is_meta or is_fake(tensor)):
                    storage = tensor.untyped_storage()
                    storages[tensor.device, storage.data_ptr()] = storage.nbytes()
    return sum(storages.values())


def _status_bytes(key: str) -> int:
    match = re.search(rf"{key}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    if not match:
        raise OSError(f"/proc/self/status has no {key}")
    return 1024 * int(match[1])


def extra_peak_bytes(run: Callable[[], object]) -> int | None:
    """The allocator's peak on a GPU, the process's on Linux, and None where neither can be had."""
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        run()
        return torch.cuda.max_memory_allocated() - before
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or a temporary could hide in memory that malloc has kept
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = _status_bytes("VmRSS")
    except (AttributeError, OSError):
        run()
        return None
    run()
    return max(0, _status_bytes("VmHWM") - before)
