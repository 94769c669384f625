"""Builds DeepSpeed's own Adam ops, which the baselines of `train`, `probe`, `bench` and `doctor` run on.

They go through our cache. In torch's, a killed build leaves a lock on which every later one waits forever.
"""

import functools
import os
import sys
from unittest import mock

import deepspeed
import torch
from deepspeed.ops import op_builder
from deepspeed.ops.op_builder.builder import CUDAOpBuilder, OpBuilder

from . import toolkit
from .cache import BuildError, CachedOpBuilder

FUSED_ADAM, CPU_ADAM = "FusedAdam", "CPUAdam"


class _StockOpBuilder(CachedOpBuilder):
    def target(self) -> list[object]:
        versions = [str(torch.__version__), deepspeed.__version__, torch.backends.cpu.get_cpu_capability()]
        gpus = toolkit.architectures() if isinstance(self, CUDAOpBuilder) else None
        return [*super().target(), *versions, gpus]

    def check_toolchain(self) -> None:
        if isinstance(self, CUDAOpBuilder) and (problem := toolkit.problem()):
            raise BuildError(problem)
        super().check_toolchain()


def build_command(name: str) -> list[str]:
    """Returns a command that fills the cache with the op, and fails with the cause if it cannot."""
    return [sys.executable, "-c", f"import sys; from {__name__} import load; sys.exit(load({name!r}))"]


@functools.cache
def load(name: str) -> str | None:
    """Loads FUSED_ADAM or CPU_ADAM for this process's optimizers to use. Returns why that failed, or None."""
    builder = type(name, (_StockOpBuilder, getattr(op_builder, f"{name}Builder")), {})()
    # FusedAdam includes cusparse.h. The compiler looks here only for what the toolkit lacks.
    folders = filter(None, [os.environ.get("CPLUS_INCLUDE_PATH"), *map(str, toolkit.torch_header_folders())])
    try:
        with mock.patch.dict(os.environ, CPLUS_INCLUDE_PATH=os.pathsep.join(folders)):
            OpBuilder._loaded_ops[builder.name] = builder.load(verbose=False)
    except RuntimeError as error:
        return str(error)
    return None
