"""The GPU op: one source for CUDA and for ROCm."""

import os
import shlex
import shutil
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import torch
from deepspeed.ops.op_builder.builder import CUDAOpBuilder, installed_cuda_version
from torch.utils import cpp_extension

from .cache import CSRC, EXACT_CXX_ARGS, BuildError, CachedOpBuilder

EXACT_NVCC_ARGS = ["-std=c++20", "--fmad=false", "--ftz=false", "--prec-div=true", "--prec-sqrt=true"]
EXACT_HIPCC_ARGS = [*EXACT_CXX_ARGS, "-fno-gpu-flush-denormals-to-zero", "-fhip-fp32-correctly-rounded-divide-sqrt"]


def _host_compiler() -> str | None:
    """Returns the compiler in CXX, which may begin with ccache and end with flags."""
    words = [word for word in shlex.split(os.environ.get("CXX", "")) if not word.startswith("-")]
    return words[-1] if words else None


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


def toolkit_problem() -> str | None:
    """Returns why no GPU op can be compiled here, ds-collage's or DeepSpeed's, or None."""
    if torch.version.hip:
        if not cpp_extension.ROCM_HOME or not Path(cpp_extension.ROCM_HOME, "bin", "hipcc").exists():
            return "hipcc was not found. Install ROCm's development packages and set ROCM_HOME."
        return None if _rocm_architectures() else "no GPU is visible. Name yours in PYTORCH_ROCM_ARCH, such as gfx942."
    if not torch.version.cuda:
        return f"torch {torch.__version__} is not a CUDA build. Install one that is."
    remedy = f"Install the CUDA {torch.version.cuda} toolkit and set CUDA_HOME."
    if not cpp_extension.CUDA_HOME or not Path(cpp_extension.CUDA_HOME, "bin", "nvcc").exists():
        return f"nvcc was not found. {remedy}"
    major, minor = installed_cuda_version()
    if major != int(torch.version.cuda.split(".")[0]) and os.environ.get("DS_SKIP_CUDA_CHECK") != "1":
        return f"nvcc is from CUDA {major}.{minor}, and torch was built with {torch.version.cuda}. {remedy}"
    return None


class CollageCUDABuilder(CachedOpBuilder, CUDAOpBuilder):
    NAME = "collage_cuda"
    _architectures: list[str] | None = None

    def sources(self) -> list[str]:
        return [str(self.source_folder / "cuda_bindings.cpp"), str(self.source_folder / "cuda_kernels.cu")]

    def prepare_sources(self, build_folder: Path) -> None:
        if torch.version.hip:  # torch's hipify writes its translations beside the sources
            self.source_folder = shutil.copytree(CSRC, build_folder.resolve() / "csrc", dirs_exist_ok=True)

    def architectures(self, for_visible_gpus: bool = True) -> list[str]:
        """Returns the flags that name the GPUs to compile for, which are also the cache's key.

        They are worked out here, once. DeepSpeed's choice differs between its versions, and torch drops its own if any
        other flag contains "arch", as the path of an aarch64 compiler does.
        """
        if self._architectures is None:
            self._architectures = _rocm_architectures() if torch.version.hip else _cuda_architectures(for_visible_gpus)
        return self._architectures

    def cxx_args(self) -> list[str]:
        return [*EXACT_CXX_ARGS]

    def nvcc_args(self) -> list[str]:
        if torch.version.hip:
            return [*EXACT_HIPCC_ARGS, *self.architectures()]
        host = _host_compiler()
        threads = f"--threads={min(os.cpu_count() or 1, 8)}"
        return ["-O3", threads, *EXACT_NVCC_ARGS, *self.architectures(), *([f"-ccbin={host}"] if host else [])]

    def include_paths(self) -> list[str]:
        in_conda = Path(cpp_extension.CUDA_HOME or "/").glob("targets/*/include")
        return [*super().include_paths(), *map(str, [] if torch.version.hip else in_conda)]

    def builder(self) -> Any:
        """Returns the extension for setup.py, which must also run on other GPUs than this machine's."""
        self.architectures(for_visible_gpus=False)
        self.prepare_sources(Path("build"))
        return super().builder()

    def jit_load(self, verbose: bool = False) -> ModuleType:
        with mock.patch.dict(os.environ):
            if _host_compiler():
                os.environ.pop("CC", None)  # torch would give nvcc that one
            return super().jit_load(verbose)

    def target(self) -> list[object]:
        return [*super().target(), torch.version.cuda or torch.version.hip, self.architectures()]

    def check_toolchain(self) -> None:
        if problem := toolkit_problem():
            raise BuildError(problem)
        super().check_toolchain()
