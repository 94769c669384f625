"""Counts the tensor memory that is alive in this process, on any device, without asking the optimizer."""

import gc
import warnings

import torch
from torch._subclasses.fake_tensor import is_fake


def live_tensor_bytes() -> int:
    """What some object holds. So not a local variable, nor a finished collective's buffer that gloo has yet to drop."""
    gc.collect()
    storages = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of reading .grad on a tensor that is no leaf
        for found in gc.get_referents(*gc.get_objects()):
            if not issubclass(type(found), torch.Tensor):
                continue
            for tensor in (found, found.grad):
                if tensor is not None and tensor.layout == torch.strided and not (tensor.is_meta or is_fake(tensor)):
                    storage = tensor.untyped_storage()
                    storages[tensor.device, storage.data_ptr()] = storage.nbytes()
    return sum(storages.values())
