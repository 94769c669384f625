"""Makes Accelerate and the Trainer take "sim" for a GPU, since they offer FSDP only on an accelerator."""

import functools
import os

import accelerate.accelerator
import peft
import torch
import transformers.training_args
from accelerate.state import PartialState
from accelerate.utils import DistributedType
from torch.utils._pytree import tree_map_only

# DDP and DTensor call these from C++, past the functions of torch.distributed.
_COLLECTIVES = "allreduce_ broadcast_ allgather_ _allgather_base_ allgather_into_tensor_coalesced_ scatter_ gather_"
_LIBRARIES = []


def _on_the_host(operation, *args):
    return operation(*tree_map_only(torch.Tensor, lambda tensor: torch.ops.sim.on_host(tensor.detach()), args))


@functools.cache
def _patch():
    _LIBRARIES.extend([torch.library.Library("c10d", "IMPL"), torch.library.Library("_", "IMPL")])
    for name in _COLLECTIVES.split():
        _LIBRARIES[0].impl(name, functools.partial(_on_the_host, getattr(torch.ops.c10d, name)), "PrivateUse1")
    _LIBRARIES[1].fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    torch.distributed.ProcessGroup._device_types = [torch.device("sim")]
    torch.accelerator.empty_cache, torch.accelerator.current_stream = torch.sim.empty_cache, torch.sim.current_stream
    torch.Tensor.is_pinned = lambda tensor, *_: tensor.is_cpu  # else FSDP2 would copy an offloaded shard at each load
    peft.peft_model.infer_device = lambda: "cpu"  # safetensors does not know the device
    accelerate.accelerator.is_bf16_available = transformers.training_args.is_torch_bf16_gpu_available = lambda *_: True


def install(distributed):
    _patch()
    backend = ("gloo", DistributedType.MULTI_GPU) if distributed else (None, DistributedType.NO)
    PartialState._prepare_backend = lambda *_: backend
    os.environ.update(ACCELERATE_TORCH_DEVICE="sim:0", PYTORCH_DDP_USE_SIDE_STREAM="0")
