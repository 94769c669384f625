"""Runs the CUDA op without a GPU: the real bindings and launcher, and an interpreter for the PTX that nvcc emits.

It cannot show what ptxas, the driver, streams or the silicon do.
"""

import collections
import ctypes
import importlib.util
import re
import sysconfig
from pathlib import Path

import numpy as np
from torch.utils import cpp_extension
from torch.utils._python_dispatch import TorchDispatchMode

from ds_collage.op_builder.cache import CSRC
from ds_collage.op_builder.cuda import CollageCUDABuilder
from ds_collage.optim import kernels
from support import processes
from support.ptx.kernel import Kernel
from support.ptx.memory import Memory

_RUN_KERNEL = ctypes.CFUNCTYPE(
    ctypes.c_bool, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint, ctypes.POINTER(ctypes.c_void_p)
)
_STORED = ("weights", "weight_deltas", "first_moments", "second_moments", "second_moment_deltas")


class Build:
    """The op, compiled with the op builder's flags for the architectures in TORCH_CUDA_ARCH_LIST."""

    def __init__(self, nvcc, folder):
        flags = [*cpp_extension.COMMON_NVCC_FLAGS, *CollageCUDABuilder().nvcc_args(), "-Xcompiler=-fPIC", "-Xptxas=-v"]
        self.report = processes.run(nvcc, *flags, "--keep", "-c", CSRC / "cuda_kernels.cu", cwd=folder)
        texts = [path.read_text() for path in folder.glob("*.ptx")]
        self.ptx = dict(re.search(r"(?s)\.target (\w+)(.*)", text).groups() for text in texts)

        (headers := folder / "c10" / "cuda").mkdir(parents=True)
        for name in re.findall(r"<c10/cuda/(.*)>", (CSRC / "cuda_bindings.cpp").read_text()):
            (headers / name).touch()
        includes = [folder, CSRC, sysconfig.get_path("include")]
        processes.run(
            *(nvcc, "-std=c++20", "-shared", "-cudart=none", "-nodlink", "-Xcompiler=-fPIC", "-Xlinker=-Bsymbolic"),
            "-DTORCH_EXTENSION_NAME=on_ptx",
            *(f"-I{path}" for path in [*includes, *cpp_extension.include_paths()]),
            *(Path(__file__).with_name("runtime.cpp"), "cuda_kernels.o", "-o", "on_ptx.so"),
            *(f"-L{cpp_extension.TORCH_LIB_PATH}", "-lc10", "-ltorch_cpu", "-ltorch_python"),
            cwd=folder,
        )
        spec = importlib.util.spec_from_file_location("on_ptx", folder / "on_ptx.so")
        self.op, self.library = importlib.util.module_from_spec(spec), ctypes.CDLL(folder / "on_ptx.so")
        spec.loader.exec_module(self.op)


class _Allocations(TorchDispatchMode):
    """Lets the kernels use the tensors that the bindings make."""

    def __init__(self, memory):
        super().__init__()
        self._memory = memory

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.__name__.startswith("zeros"):
            self._memory.add(result, writable=True)
        return result


class Gpu:
    """Runs one text of PTX. `kernel` takes the place of ds-collage's own, and the rest tells of its last call."""

    def __init__(self, build, ptx):
        self._build, self._parsed = build, {}
        self._texts = {re.match(r"\w+", text)[0]: text for text in ptx.split(".entry ")[1:]}
        self.kernel = kernels.Kernel("ptx", self._update, self._sum_of_squares)
        self.last_blocks_only = 0  # if set, only so many thread blocks at the end of each grid run

    def never_run(self):
        return self._texts.keys() - self._parsed.keys()

    def _update(self, batch):
        arguments = batch.kernel_arguments()
        inputs = [*arguments.grads, *([] if arguments.grad_scale is None else [arguments.grad_scale])]
        outputs = [tensor for name in _STORED for tensor in getattr(arguments, name)]
        self._call(self._build.op.update, arguments, inputs, outputs)

    def _sum_of_squares(self, grads):
        return self._call(self._build.op.sum_of_squares, grads, grads, [])

    def _call(self, function, argument, inputs, outputs):
        self.memory, self.launches, self.executed, self._error = Memory(), 0, collections.Counter(), None
        for writable, tensors in enumerate([inputs, outputs]):
            for tensor in tensors:
                self.memory.add(tensor, writable)
        callback = _RUN_KERNEL(self._launch)
        ctypes.c_void_p.in_dll(self._build.library, "run_kernel").value = ctypes.cast(callback, ctypes.c_void_p).value
        try:
            with _Allocations(self.memory):
                return function(argument)
        except RuntimeError as error:
            raise self._error or error from None

    def _launch(self, name, grid_size, block_size, arguments):
        try:
            if (name := name.decode()) not in self._parsed:
                self._parsed[name] = Kernel(self._texts[name])
            kernel, blocks = self._parsed[name], range(grid_size)[-self.last_blocks_only :]
            sizes = enumerate(kernel.parameter_sizes)
            parameters = [np.frombuffer(ctypes.string_at(arguments[i], size), dtype="u1") for i, size in sizes]
            self.memory.start_launch()
            self.executed += kernel.launch(blocks, grid_size, block_size, parameters, self.memory)
            self.memory.finish_launch()
        except Exception as error:  # it cannot pass through C++
            self._error = error
            return False
        self.launches += 1
        return True
