"""The CUDA op."""

import os
import shlex
from pathlib import Path
from types import ModuleType
from unittest import mock

import torch
from deepspeed.ops.op_builder.builder import CUDAOpBuilder, installed_cuda_version
from torch.utils import cpp_extension

from .cache import CSRC, EXACT_CXX_ARGS, BuildError, CachedOpBuilder

EXACT_NVCC_ARGS = ["-std=c++20", "--fmad=false", "--ftz=false", "--prec-div=true", "--prec-sqrt=true"]


def _host_compiler() -> str | None:
    """Returns the compiler in CXX, which may begin with ccache and end with flags."""
    words = [word for word in shlex.split(os.environ.get("CXX", "")) if not word.startswith("-")]
    return words[-1] if words else None


def toolkit_problem() -> str | None:
    """Returns why no CUDA op can be compiled here, ds-collage's or DeepSpeed's, or None."""
    if torch.version.hip:
        return f"torch {torch.__version__} is a ROCm build, and the compiled kernel is for NVIDIA's GPUs only."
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

    def sources(self) -> list[str]:
        return [str(CSRC / "cuda_bindings.cpp"), str(CSRC / "cuda_kernels.cu")]

    def cxx_args(self) -> list[str]:
        return [*EXACT_CXX_ARGS]

    def nvcc_args(self) -> list[str]:
        kept = [arg for arg in super().nvcc_args() if not arg.startswith(("--use_fast_math", "-std="))]
        host = _host_compiler()
        return [*kept, *EXACT_NVCC_ARGS, *([f"-ccbin={host}"] if host else [])]

    def include_paths(self) -> list[str]:
        in_conda = Path(cpp_extension.CUDA_HOME or "/").glob("targets/*/include")
        return [*super().include_paths(), *map(str, in_conda)]

    def jit_load(self, verbose: bool = False) -> ModuleType:
        with mock.patch.dict(os.environ):
            if _host_compiler():
                os.environ.pop("CC", None)  # torch would give nvcc that one
            return super().jit_load(verbose)

    def target(self) -> list[object]:
        gpus = sorted({torch.cuda.get_device_capability(index) for index in range(torch.cuda.device_count())})
        return [*super().target(), torch.version.cuda, os.environ.get("TORCH_CUDA_ARCH_LIST") or gpus]

    def check_toolchain(self) -> None:
        if problem := toolkit_problem():
            raise BuildError(problem)
        super().check_toolchain()
