"""Finds the CUDA or ROCm toolkit, and the GPUs to compile for."""

import importlib.util
import os
import re
import shutil
import subprocess
from pathlib import Path
from unittest import mock

import torch
from deepspeed.ops.op_builder.builder import installed_cuda_version
from torch.utils import cpp_extension

from .cache import BuildError


def header_folders() -> list[Path]:
    """Returns the folders of the CUDA toolkit that hold the runtime's headers. conda keeps them under targets/."""
    home = Path(cpp_extension.CUDA_HOME or os.devnull)
    folders = [home / "include", *home.glob("targets/*/include")]
    return [folder for folder in folders if (folder / "cuda_runtime.h").exists()]


def torch_header_folders() -> list[Path]:
    """Returns the headers that come with pip's torch, which include libraries that a small toolkit lacks."""
    packages = importlib.util.find_spec("nvidia")
    roots = packages.submodule_search_locations if packages else None
    return [folder for root in roots or () for folder in sorted(Path(root).glob("*/include"))]


def _follow_nvcc_wrapper() -> None:
    """Corrects torch's CUDA_HOME if that has no headers.

    torch takes the folder above the nvcc on PATH, which is wrong if that is a script or a link. nvcc knows its own.
    """
    if not cpp_extension.CUDA_HOME or header_folders():
        return
    is_chosen = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    if nvcc := shutil.which("nvcc", path=str(Path(cpp_extension.CUDA_HOME, "bin")) if is_chosen else None):
        command = [nvcc, "--dryrun", "-E", "-x", "cu", os.devnull]
        settings = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=60).stderr
        if found := re.search(r"^#\$ _HERE_=(.*)$", settings, re.MULTILINE):
            cpp_extension.CUDA_HOME = str(Path(found[1], "nvcc").resolve().parents[1])


def problem() -> str | None:
    """Returns why no GPU op can be compiled here, ds-collage's or DeepSpeed's, or None. Call it before a build."""
    if torch.version.hip:
        if not cpp_extension.ROCM_HOME or not Path(cpp_extension.ROCM_HOME, "bin", "hipcc").exists():
            return "hipcc was not found. Install ROCm's development packages and set ROCM_HOME."
        return None if architectures() else "no GPU is visible. Name yours in PYTORCH_ROCM_ARCH, such as gfx942."
    if not torch.version.cuda:
        return f"torch {torch.__version__} is not a CUDA build. Install one that is."
    _follow_nvcc_wrapper()
    remedy = f"Install the CUDA {torch.version.cuda} toolkit and set CUDA_HOME."
    if not cpp_extension.CUDA_HOME or not Path(cpp_extension.CUDA_HOME, "bin", "nvcc").exists():
        return f"nvcc was not found. {remedy}"
    if not header_folders():
        return f"the CUDA toolkit in {cpp_extension.CUDA_HOME} has no cuda_runtime.h. {remedy}"
    major, minor = installed_cuda_version()
    if major != int(torch.version.cuda.split(".")[0]) and os.environ.get("DS_SKIP_CUDA_CHECK") != "1":
        return f"nvcc is from CUDA {major}.{minor}, and torch was built with {torch.version.cuda}. {remedy}"
    return None


def _gencode_flags(arch_list: str) -> set[str]:
    """Returns torch's flags for a TORCH_CUDA_ARCH_LIST, or for the visible GPUs if that is empty."""
    with mock.patch.dict(os.environ, TORCH_CUDA_ARCH_LIST=arch_list):
        try:
            return set(cpp_extension._get_cuda_arch_flags())
        except ValueError as error:
            raise BuildError(f"{error}. Check TORCH_CUDA_ARCH_LIST, or install a newer torch.") from error


def _cuda_architectures(for_visible_gpus: bool) -> list[str]:
    arch_list = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    flags = _gencode_flags(arch_list) if arch_list else set()
    if for_visible_gpus and torch.cuda.device_count():
        own = _gencode_flags("")
        if any("code=sm_" in flag for flag in own - flags):  # else a cache filled without a GPU serves this node too
            flags |= own
    return sorted(flags) or ["-arch=all-major"]


def _rocm_architectures() -> list[str]:
    names = set(os.environ.get("PYTORCH_ROCM_ARCH", "").replace(";", " ").split())
    gpus = map(torch.cuda.get_device_properties, range(torch.cuda.device_count()))
    return [f"--offload-arch={name}" for name in sorted(names | {gpu.gcnArchName.split(":")[0] for gpu in gpus})]


def architectures(for_visible_gpus: bool = True) -> list[str]:
    """Returns the compiler flags that name the GPUs to compile for."""
    return _rocm_architectures() if torch.version.hip else _cuda_architectures(for_visible_gpus)
