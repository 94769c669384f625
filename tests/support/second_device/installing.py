"""Makes "sim" this process's device: for torch, for the collectives, for DeepSpeed and for our kernels."""

import contextlib
import dataclasses
import functools
import math
import types

import torch
import torch.distributed as dist
from deepspeed.accelerator import get_accelerator
from deepspeed.accelerator.cpu_accelerator import CPU_Accelerator
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._pytree import tree_map_only

from ds_collage.optim import kernels
from support import second_device

COLLECTIVES = (
    *("all_reduce", "broadcast", "reduce", "all_to_all_single", "send", "recv", "isend", "irecv"),
    *("all_gather", "all_gather_into_tensor", "all_gather_single"),
    *("reduce_scatter", "reduce_scatter_tensor", "reduce_scatter_single"),
)


def _nothing(*_, **__):
    pass


def _no_context(*_, **__):
    return contextlib.nullcontext()


def _wait(*_, **__):
    torch.ops.sim.wait()


class Event:
    __init__ = record = wait = _nothing
    synchronize = _wait

    def query(self):
        return True

    def elapsed_time(self, end):
        return 0.0


class Stream(torch.Stream):
    wait_stream = wait_event = _nothing
    synchronize = _wait

    def __new__(cls, *_, **__):
        return super().__new__(cls, stream_id=0, device_index=0, device_type=20)  # PrivateUse1

    def record_event(self, event=None):
        return event or Event()


class Accelerator(CPU_Accelerator):
    Stream, Event = Stream, Event
    device, synchronize = _no_context, _wait
    _pinned = {}

    def device_name(self, device_index=None):
        return "sim" if device_index is None else "sim:0"

    def current_device_name(self):
        return "sim:0"

    def current_device(self):
        return 0

    def on_accelerator(self, tensor):
        return tensor.device.type == "sim"

    def current_stream(self, device_index=None):
        return Stream()

    default_stream = current_stream

    def is_synchronized_device(self):
        return False

    resolves_data_dependency = handles_memory_backpressure = is_synchronized_device

    def is_fp16_supported(self):
        return True

    def empty_cache(self):
        second_device.live_when_emptied.append(second_device.live())

    def is_pinned(self, tensor):
        return StorageWeakRef(tensor.untyped_storage()) in self._pinned

    def pin_memory(self, tensor, *_, **__):
        """It copies, as on CUDA."""
        if not tensor.is_cpu:
            raise RuntimeError("only CPU tensors can be pinned")
        pinned = tensor if self.is_pinned(tensor) else tensor.clone()
        self._pinned[StorageWeakRef(pinned.untyped_storage())] = pinned.nbytes
        return pinned

    def bytes_lost_to_rounding(self):
        """Of the pinned memory that is alive. CUDA's host allocator rounds each buffer up to a power of two."""
        sizes = [size for storage, size in self._pinned.items() if size and not storage.expired()]
        return sum(2 ** math.ceil(math.log2(size)) - size for size in sizes)

    def _torch_empty_pinned(self, tensor, shape):
        return self.pin_memory(tensor.new_empty(shape))


for _name, _dtype in {"Byte": torch.uint8, "Int": torch.int32, "Long": torch.int64, "Float": torch.float32}.items():
    setattr(Accelerator, f"{_name}Tensor", staticmethod(functools.partial(torch.tensor, dtype=_dtype, device="sim")))


def _device_module():
    module = types.ModuleType("torch.sim")
    vars(module).update(
        dict.fromkeys(["is_available", "is_initialized"], lambda: True),
        **dict.fromkeys(["manual_seed_all", "set_device", "empty_cache", "_is_in_bad_fork"], _nothing),
        **dict.fromkeys(["device", "stream"], _no_context),
        Stream=Stream,
        Event=Event,
        current_stream=Stream,
        synchronize=_wait,
        current_device=lambda: 0,
        device_count=lambda: 1,
        get_amp_supported_dtype=lambda: [torch.bfloat16, torch.float16],
        get_rng_state=lambda *_: torch.get_rng_state(),
        set_rng_state=lambda state, *_: torch.set_rng_state(state),
    )
    return module


def _readable(tensor, user):
    if tensor.is_cpu:
        raise RuntimeError(f"{user} got a tensor on the host, and takes only the device's")
    return torch.ops.sim.on_host(tensor.detach())


def _as_strict_as_nccl(name, gloo):
    def sendable(tensor):
        if tensor.dtype == torch.int16 or not tensor.is_contiguous():
            raise RuntimeError(f"{name} takes neither int16 nor strided tensors")
        return _readable(tensor, name)

    @functools.wraps(gloo)
    def collective(*args, **kwargs):
        args, kwargs = tree_map_only(torch.Tensor, sendable, (args, kwargs))
        return gloo(*args, **kwargs)

    return collective


def _barrier(group=None, async_op=False, **_):
    return dist.all_reduce(torch.zeros(1, device="sim"), group=group, async_op=async_op)


def _kernels(on_others, device_type):
    """The CPU's compiled kernel, on the device's memory and nothing else."""
    if device_type != "sim":
        return on_others(device_type)
    cpu = next(iter(on_others("cpu").values()))

    def readable(tensors):
        return tree_map_only(torch.Tensor, lambda tensor: _readable(tensor, "The device's kernel"), tensors)

    def update(batch):
        tensors = {name: readable(getattr(batch, name)) for name in ("weights", "grads", "grad_scale", "sums")}
        cpu.update(dataclasses.replace(batch, states=readable([dict(state) for state in batch.states]), **tensors))

    def sum_of_squares(grads):
        return torch.full((), cpu.sum_of_squares(readable(grads)).item(), dtype=torch.float64, device="sim")

    return {cpu.name: kernels.Kernel(cpu.name, update, sum_of_squares)}


def install():
    torch.ops.load_library(second_device.library())
    torch.utils.rename_privateuse1_backend("sim")
    torch._register_device_module("sim", _device_module())
    torch.utils.generate_methods_for_privateuse1_backend()
    torch.autograd.set_multithreading_enabled(False)
    for name in filter(functools.partial(hasattr, dist), COLLECTIVES):
        setattr(dist, name, _as_strict_as_nccl(name, getattr(dist, name)))
    dist.barrier = _barrier
    get_accelerator().__class__ = Accelerator
    kernels.available = functools.partial(_kernels, kernels.available)
