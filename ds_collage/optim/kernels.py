"""Chooses and loads the kernel for a device: compiled if it can be, PyTorch operations if not."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import torch
from torch import Tensor

from ds_collage._errors import CollageWarning, warn
from ds_collage._messages import unknown
from ds_collage.op_builder.cache import BuildError
from ds_collage.op_builder.cpu import CollageCPUBuilder
from ds_collage.op_builder.cuda import CollageCUDABuilder
from ds_collage.optim import torch_kernel
from ds_collage.optim.batch import Batch

CHOICE_VARIABLE = "DS_COLLAGE_KERNEL"


class _SlowKernelWarning(CollageWarning, RuntimeWarning):
    """Matches filters for either class."""


@dataclass(frozen=True)
class Kernel:
    name: str
    update: Callable[[Batch], None]
    # A float64 scalar on the gradients' device, which is not finite if any of them is not. One dtype a call.
    sum_of_squares: Callable[[list[Tensor]], Tensor]
    # update's memory traffic alone, for the benchmark.
    stream: Callable[[Batch], None] | None = None


REFERENCE = Kernel("torch", torch_kernel.update, torch_kernel.sum_of_squares)


@functools.cache
def _op(device_type: str) -> ModuleType | BuildError:
    builders = {"cpu": CollageCPUBuilder, "cuda": CollageCUDABuilder}
    if device_type not in builders:
        return BuildError("only CPU and CUDA have one.")
    try:
        return builders[device_type]().load()
    except BuildError as error:
        return error


def _cpu_kernel(op: ModuleType, name: str) -> Kernel:
    return Kernel(
        name,
        lambda batch: op.update(name, batch.kernel_arguments()),
        lambda grads: torch.tensor(op.sum_of_squares(name, grads), dtype=torch.float64, device="cpu"),
        lambda batch: op.stream(name, batch.kernel_arguments()),
    )


@functools.cache
def available(device_type: str) -> dict[str, Kernel]:
    """Returns the kernels by name, fastest first. The first call compiles, or warns that it cannot."""
    op = _op(device_type)
    if isinstance(op, BuildError):
        warn(
            f"ds-collage has no compiled {device_type} kernel and uses PyTorch operations, which give the same "
            f"results many times slower. Cause: {op}",
            _SlowKernelWarning,
        )
        compiled = []
    elif device_type == "cpu":
        compiled = [_cpu_kernel(op, name) for name in op.instruction_sets()]
    else:
        compiled = [
            Kernel(
                "cuda",
                lambda batch: op.update(batch.kernel_arguments()),
                op.sum_of_squares,
                lambda batch: op.stream(batch.kernel_arguments()),
            )
        ]
    return {kernel.name: kernel for kernel in [*compiled, REFERENCE]}


def select(device: torch.device) -> Kernel:
    choice = os.environ.get(CHOICE_VARIABLE, "").strip().lower()
    if choice == REFERENCE.name:
        return REFERENCE
    kernels = available(device.type)
    # A job that offloads runs on both devices, and a name can belong to only one of them.
    if not choice or (device.type == "cpu") == (choice == "cuda"):
        return next(iter(kernels.values()))
    if choice not in kernels:
        raise ValueError(f"{CHOICE_VARIABLE}: on this machine, {unknown('kernel', choice, kernels)}")
    return kernels[choice]


def why_not_compiled(device: torch.device) -> str:
    if os.environ.get(CHOICE_VARIABLE, "").strip().lower() == REFERENCE.name:
        return f"{CHOICE_VARIABLE} asks for PyTorch operations."
    return str(_op(device.type))


def sum_of_squares(grads: list[Tensor], of_one_shard: bool = False) -> Tensor:
    """Sums the squares of gradients of any dtypes on one device, without copying contiguous ones.

    The pieces of a ZeRO shard are flat and have one dtype, which spares looking at thousands of them.
    """
    if of_one_shard:
        return select(grads[0].device).sum_of_squares(grads)
    by_dtype: dict[torch.dtype, list[Tensor]] = {}
    for grad in grads:
        by_dtype.setdefault(grad.dtype, []).append(grad.contiguous())
    return functools.reduce(torch.add, map(select(grads[0].device).sum_of_squares, by_dtype.values()))


def advise_huge_pages(state: Tensor) -> None:
    """Asks the system for huge pages, if it has them. Call it before the first write."""
    if state.is_cpu and select(state.device) is not REFERENCE and not isinstance(op := _op("cpu"), BuildError):
        op.advise_huge_pages(state)
