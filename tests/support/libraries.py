"""Builds a C++ file of the tests against torch, once."""

import hashlib
import os
import subprocess
from pathlib import Path

import torch
from torch.utils import cpp_extension

from ds_collage.op_builder import locking


def _compile(source, target):
    flags = ["-std=c++20", "-shared", "-fPIC", f"-D_GLIBCXX_USE_CXX11_ABI={torch._C._GLIBCXX_USE_CXX11_ABI:d}"]
    flags += [f"-I{folder}" for folder in cpp_extension.include_paths()]
    linked = [f"-L{folder}" for folder in cpp_extension.library_paths()] + ["-lc10", "-ltorch_cpu"]
    subprocess.run(["g++", *flags, source, *linked, "-o", target], check=True, timeout=600)


def built(source):
    digest = hashlib.sha256(source.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    folder = Path(os.environ.get("TORCH_EXTENSIONS_DIR") or cpp_extension.get_default_build_root())
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{source.stem}_{digest}.so"
    with locking.locked(path.with_suffix(".lock")):  # pytest's workers ask at the same time
        if not path.exists():
            _compile(source, partial := path.with_suffix(f".{os.getpid()}"))
            partial.rename(path)
    return path
