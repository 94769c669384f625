"""How far memory rises above its starting level while something runs."""

import ctypes
import re
from collections.abc import Callable
from pathlib import Path

import torch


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
