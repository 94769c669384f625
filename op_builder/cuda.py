"""The CUDA op."""

import os

import torch
from deepspeed.ops.op_builder.builder import CUDAOpBuilder
from torch.utils import cpp_extension

from .cache import CSRC, EXACT_CXX_ARGS, BuildError, CachedOpBuilder

EXACT_NVCC_ARGS = ["-std=c++20", "--fmad=false", "--ftz=false", "--prec-div=true", "--prec-sqrt=true"]


class CollageCUDABuilder(CachedOpBuilder, CUDAOpBuilder):
    NAME = "collage_cuda"

    def sources(self) -> list[str]:
        return [str(CSRC / "cuda_bindings.cpp"), str(CSRC / "cuda_kernels.cu")]

    def cxx_args(self) -> list[str]:
        return [*EXACT_CXX_ARGS]

    def nvcc_args(self) -> list[str]:
        kept = [arg for arg in super().nvcc_args() if not arg.startswith(("--use_fast_math", "-std="))]
        return kept + EXACT_NVCC_ARGS

    def target(self) -> list[object]:
        gpus = sorted({torch.cuda.get_device_capability(index) for index in range(torch.cuda.device_count())})
        return [*super().target(), torch.version.cuda, os.environ.get("TORCH_CUDA_ARCH_LIST") or gpus]

    def check_toolchain(self) -> None:
        super().check_toolchain()
        if not torch.version.cuda:
            raise BuildError(f"torch {torch.__version__} is not a CUDA build. Install one that is.")
        if not cpp_extension.CUDA_HOME:
            raise BuildError(f"nvcc was not found. Install the CUDA {torch.version.cuda} toolkit and set CUDA_HOME.")
