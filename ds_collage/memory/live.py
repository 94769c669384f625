"""Counts the tensor memory that is alive in this process, on any device, without asking the optimizer."""

import gc
import time
import warnings

import torch


def live_tensor_bytes() -> int:
    time.sleep(0.05)  # gloo's thread needs the GIL to let go of a finished collective's buffer
    gc.collect()
    storages = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of reading .grad on a tensor that is no leaf
        for found in gc.get_objects():
            if not issubclass(type(found), torch.Tensor):
                continue
            # A gradient that Python has not touched yet is known only to its parameter.
            for tensor in (found, found.grad):
                if tensor is not None and tensor.layout == torch.strided and not tensor.is_meta:
                    storage = tensor.untyped_storage()
                    storages[tensor.device, storage.data_ptr()] = storage.nbytes()
    return sum(storages.values())
