"""The doctor's checks, in order."""

import importlib.metadata
import platform
import shutil
import subprocess
import warnings
from collections.abc import Callable, Iterable, Iterator

import torch
from deepspeed.accelerator import get_accelerator
from torch.utils import cpp_extension

import ds_collage
from ds_collage.entry import patches
from ds_collage.experiments.doctor import Finding, kernel_checks, training_checks, verdict


def _tool_version(command: str, line: int) -> str:
    path = shutil.which(command.split()[0])
    if not path:
        return f"{command} not found"
    output = subprocess.run([path, "--version"], capture_output=True, text=True, timeout=60).stdout.splitlines()
    return output[line] if output else path


def _deepspeed_hooks() -> Iterator[Finding]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patches.activate.cache_clear()
        patches.activate()
    yield verdict("DeepSpeed hooks", True, str(caught[0].message) if caught else "a tested version, and all in place")


def _machine(device: str) -> Iterator[Finding]:
    yield Finding("ds-collage", ds_collage.__version__)
    yield Finding("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    for package in ("torch", "deepspeed", "transformers"):
        yield Finding(package, importlib.metadata.version(package))
    if device == "cuda":
        yield Finding("device", f"{torch.cuda.device_count()} × {torch.cuda.get_device_name()}")
        yield Finding("nvcc", _tool_version(f"{cpp_extension.CUDA_HOME}/bin/nvcc", -1))
    else:
        yield Finding("device", f"{device}, {torch.get_num_threads()} threads")
    yield Finding("compiler", _tool_version(cpp_extension.get_cxx_compiler(), 0))


def _caught(subject: str, check: Callable[..., Iterable[Finding]], *arguments: object) -> Iterator[Finding]:
    """Runs a check, and turns a crash into a finding so that the report goes on."""
    try:
        yield from check(*arguments)
    except Exception as error:
        yield verdict(subject, False, f"{type(error).__name__}: {error}")


def _before_training(accelerator: str) -> Iterator[Finding]:
    yield from _caught("machine", _machine, accelerator)
    yield from _caught("DeepSpeed hooks", _deepspeed_hooks)
    for device in map(torch.device, dict.fromkeys([accelerator, "cpu"])):  # offload uses the CPU kernel
        for check in kernel_checks.ALL:
            yield from _caught(f"{device} kernel", check, device)


def findings() -> Iterator[Finding]:
    healthy = True
    for finding in _before_training(get_accelerator().device_name()):
        healthy &= finding.healthy
        yield finding
    if healthy:
        yield from _caught("training", training_checks.on_ranks)
    else:
        yield Finding("training", "not tried, since a check above failed")
