"""The GPU op: one source for CUDA and for ROCm."""

import os
import shlex
import shutil
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import torch
from deepspeed.ops.op_builder.builder import CUDAOpBuilder

from . import toolkit
from .cache import CSRC, EXACT_CXX_ARGS, BuildError, CollageOpBuilder

EXACT_NVCC_ARGS = ["-std=c++20", "--fmad=false", "--ftz=false", "--prec-div=true", "--prec-sqrt=true"]
EXACT_HIPCC_ARGS = [*EXACT_CXX_ARGS, "-fno-gpu-flush-denormals-to-zero", "-fhip-fp32-correctly-rounded-divide-sqrt"]


def _host_compiler() -> str | None:
    """Returns the compiler in CXX, which may begin with ccache and end with flags."""
    words = [word for word in shlex.split(os.environ.get("CXX", "")) if not word.startswith("-")]
    return words[-1] if words else None


class CollageCUDABuilder(CollageOpBuilder, CUDAOpBuilder):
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
            self._architectures = toolkit.architectures(for_visible_gpus)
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
        return [*super().include_paths(), *map(str, [] if torch.version.hip else toolkit.header_folders())]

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
        if problem := toolkit.problem():
            raise BuildError(problem)
        super().check_toolchain()
