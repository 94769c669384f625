"""Measures this process's memory, without asking the optimizer."""

import contextlib
import ctypes
import gc
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import psutil
import torch
from torch._subclasses.fake_tensor import is_fake


def live_tensor_bytes() -> int:
    """Returns the bytes of all tensors that some object holds. Local variables and gloo's buffers do not count."""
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


def free_bytes() -> int:
    """Returns the memory that is free on the GPU, or without one on the host."""
    if not torch.cuda.is_available():
        return psutil.virtual_memory().available
    gc.collect()
    torch.cuda.empty_cache()
    return torch.cuda.mem_get_info()[0]


def extra_peak_bytes(run: Callable[[], object]) -> int | None:
    """Returns how far memory rises while `run` runs: the allocator's on a GPU, the process's on Linux, else None."""
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        run()
        return torch.cuda.max_memory_allocated() - before
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or a temporary could hide in memory that malloc has kept
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = psutil.Process().memory_info().rss
    except (AttributeError, OSError):
        run()
        return None
    run()
    return max(0, peak_rss(psutil.Process()) - before)


def peak_rss(process: psutil.Process) -> int:
    """Returns the most memory that the process has had resident, if Linux remembers that, or else what it has now."""
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            return 1024 * int(found[1])
    return process.memory_info().rss
