"""A simulated second device, "sim". It cannot show stream races, real NCCL or the CUDA binary."""

import contextlib
import dataclasses
import hashlib
import os
import subprocess
from pathlib import Path

import torch
from torch.utils import cpp_extension

SOURCE = Path(__file__).with_name("device.cpp")
# What was alive each time the cache was emptied: a caching allocator could not have given it back.
live_when_emptied = []


def library():
    """Built once. Loading it changes torch for good, so only ranks do that."""
    digest = hashlib.sha256(SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    path = Path(os.environ.get("TORCH_EXTENSIONS_DIR") or cpp_extension.get_default_build_root()) / f"sim_{digest}.so"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        flags = ["-std=c++20", "-shared", "-fPIC", f"-D_GLIBCXX_USE_CXX11_ABI={torch._C._GLIBCXX_USE_CXX11_ABI:d}"]
        flags += [f"-I{folder}" for folder in cpp_extension.include_paths()]
        linked = [f"-L{folder}" for folder in cpp_extension.library_paths()] + ["-lc10", "-ltorch_cpu"]
        subprocess.run(["g++", *flags, SOURCE, *linked, "-o", partial], check=True, timeout=600)
        partial.rename(path)
    return path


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
