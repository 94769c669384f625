"""Provokes races between a GPU's streams, under accumulation and overlap_comm.

A job that never waits for the device must give the bits of one that waits after every gradient. To widen any gap, each
of its streams is in turn held back by matrix products.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from deepspeed import DeepSpeedEngine
from deepspeed.accelerator import get_accelerator
from torch import Tensor

from ds_collage.experiments.doctor import Finding, small_job, verdict

_STEPS, _MICRO_BATCHES = 3, 3
_PRODUCT_SIZE = 4096  # in fp32, a few milliseconds on a GPU: far longer than the host needs to queue a layer


def _reducing_stream(engine: DeepSpeedEngine) -> Any:
    """Returns the stream on which DeepSpeed reduces gradients, or None on a device without streams."""
    optimizer = engine.optimizer
    return optimizer.reduce_and_partition_stream if optimizer.stage == 3 else optimizer.reduction_stream


def _trained(stage: int, offload: bool, at_each_gradient: Callable[[DeepSpeedEngine], None]) -> Tensor:
    zero: dict[str, Any] = {"overlap_comm": True, "stage3_param_persistence_threshold": 1000}
    with small_job.engine(stage, offload, "compact8", accumulation=_MICRO_BATCHES, **zero) as engine:
        for param in engine.module.parameters():
            param.register_hook(lambda _: at_each_gradient(engine))
        # Made first, since a copy to the device waits for it.
        batches = [small_job.batch(engine, number) for number in range(_STEPS * _MICRO_BATCHES)]
        for batch in batches:
            engine.backward(engine(batch))
            engine.step()
        return small_job.weights(engine)


def _hold_back(matrix: Tensor, reducing: bool, engine: DeepSpeedEngine) -> None:
    on_stream: AbstractContextManager[Any] = get_accelerator().stream(_reducing_stream(engine) if reducing else None)
    with on_stream:
        torch.mm(matrix, matrix)


def check(stage: int, offload: bool) -> Finding:
    accelerator = get_accelerator()
    has_streams = not accelerator.resolves_data_dependency()
    size = _PRODUCT_SIZE if has_streams else 1
    matrix = torch.zeros(size, size, device=accelerator.current_device_name())
    expected = _trained(stage, offload, lambda _: accelerator.synchronize())
    faults = [
        f"{differing} weights differ when {name} lags"
        for name, reducing in [("backward", False), ("the reduction", True)][: 1 + has_streams]
        if (
            differing := int(
                (_trained(stage, offload, functools.partial(_hold_back, matrix, reducing)) != expected).sum()
            )
        )
    ]
    passed = (
        "the same bits when either stream lags" if has_streams else "the same bits twice; this device has no streams"
    )
    return verdict(f"races, {small_job.name(stage, offload)}", not faults, "; ".join(faults) or passed)
