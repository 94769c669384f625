"""What `ds-collage doctor` finds out."""

import importlib.metadata
import platform
import shutil
import subprocess
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from deepspeed.accelerator import get_accelerator
from torch.utils import cpp_extension

import ds_collage
from ds_collage.zero import internals


class Finding(NamedTuple):
    subject: str
    text: str
    healthy: bool = True


def _tool_version(command: str, line: int) -> str:
    path = shutil.which(command.split()[0])
    if not path:
        return f"{command} not found"
    output = subprocess.run([path, "--version"], capture_output=True, text=True, timeout=60).stdout.splitlines()
    return output[line] if output else path


def _deepspeed_hooks() -> Finding:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            internals.check()
        except RuntimeError as error:
            return Finding("DeepSpeed hooks", str(error), healthy=False)
    return Finding("DeepSpeed hooks", str(caught[0].message) if caught else "a tested version, and all are in place")


def _self_check(device: str) -> Iterator[Finding]:
    """One step whose updates are mostly too small for bf16 alone, beside AdamW in fp64."""
    generator = torch.Generator().manual_seed(0)
    start, grad = (torch.randn(4099, generator=generator).bfloat16() for _ in range(2))
    param, exact = torch.nn.Parameter(start.to(device, copy=True)), torch.nn.Parameter(start.double())
    param.grad, exact.grad = grad.to(device), grad.double()
    optimizer = ds_collage.CollageAdamW([param])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.step()
    torch.optim.AdamW([exact]).step()
    yield Finding(f"{device} kernel", " ".join([str(optimizer.kernel), *(f"\n{found.message}" for found in caught)]))
    error = float((optimizer.full_precision(param).cpu() - exact.data).norm() / (exact.data - start).norm())
    passed = error < 0.01
    verdict = f"{'passed' if passed else 'FAILED'}: one step is within {error:.1e} of fp64 AdamW"
    yield Finding(f"{device} self-check", verdict, passed)


def findings() -> Iterator[Finding]:
    yield Finding("ds-collage", ds_collage.__version__)
    yield Finding("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    for package in ("torch", "deepspeed", "transformers"):
        yield Finding(package, importlib.metadata.version(package))
    yield _deepspeed_hooks()
    device = get_accelerator().device_name()
    if device == "cuda":
        yield Finding("device", f"{torch.cuda.device_count()} × {torch.cuda.get_device_name()}")
        yield Finding("nvcc", _tool_version(f"{cpp_extension.CUDA_HOME}/bin/nvcc", -1))
    else:
        yield Finding("device", f"{device}, {torch.get_num_threads()} threads")
    yield Finding("compiler", _tool_version(cpp_extension.get_cxx_compiler(), 0))
    for name in dict.fromkeys([device, "cpu"]):  # offload uses the CPU kernel
        yield from _self_check(name)
