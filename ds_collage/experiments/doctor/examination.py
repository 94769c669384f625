"""The doctor's checks, in order."""

import importlib.metadata
import itertools
import platform
import shutil
import subprocess
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import nullcontext

import torch
from deepspeed.accelerator import get_accelerator
from torch.utils import cpp_extension

import ds_collage
from ds_collage.entry import patches
from ds_collage.experiments.doctor import Finding, cost_checks, kernel_checks, training_checks, verdict
from ds_collage.op_builder import toolkit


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
        gpu = torch.cuda.get_device_properties(0)
        text = f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
        yield Finding("device", f"{torch.cuda.device_count()} × {text}")
        if problem := toolkit.problem():
            yield Finding("toolkit", problem)
        elif torch.version.hip:
            yield Finding("hipcc", _tool_version(f"{cpp_extension.ROCM_HOME}/bin/hipcc", 0))
        else:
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


def findings(chosen: Collection[str]) -> Iterator[Finding]:
    """Describes the machine, and runs the chosen CHECKS. One that fails does not stop the others."""
    devices = [*map(torch.device, dict.fromkeys([get_accelerator().device_name(), "cpu"]))]  # offload uses the CPU
    with cost_checks.fused_adam_building(devices[0]) if "speed" in chosen else nullcontext():
        yield from _caught("machine", _machine, devices[0].type)
        yield from _caught("DeepSpeed hooks", _deepspeed_hooks)
        for device, check in itertools.product(devices if "kernel" in chosen else (), kernel_checks.ALL):
            yield from _caught(f"{device} kernel", check, device)
        if on_ranks := [name for name in ("training", "races") if name in chosen]:
            yield from _caught("training", training_checks.on_ranks, on_ranks)
        # Several GPUs have already shown partitions under NCCL.
        if "shared-gpu" in chosen and torch.cuda.device_count() == 1:
            yield from _caught("shared GPU", training_checks.on_ranks, ["training"], True)
        if "memory" in chosen:
            yield from _caught("peak memory", cost_checks.peak, devices[0])
        for device in devices if "speed" in chosen else ():
            yield from _caught(f"{device} speed", cost_checks.speed, device)
