"""The optimizers that users would otherwise train with. Each takes bf16 parameters, and returns its whole step."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ds_collage.op_builder import stock

ADAMW: dict[str, Any] = {"lr": 1e-4, "betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": 0.1}
Step = Callable[[], object]


class Peer(NamedTuple):
    name: str
    make: Callable[[list[Any]], Step]


def with_masters(make: Callable[[list[Tensor]], Any], params: list[Any]) -> Step:
    """Returns a step on fp32 master weights, with the copies of the gradients in and of the weights out."""
    masters = [torch.nn.Parameter(param.detach().float()) for param in params]
    for master in masters:
        master.grad = torch.empty_like(master)
    weights, grads = [param.data for param in params], [param.grad for param in params]
    wide_weights, wide_grads = [master.data for master in masters], [master.grad for master in masters]
    optimizer = make([*masters])

    def step() -> None:
        torch._foreach_copy_(wide_grads, grads)  # type: ignore[arg-type]
        optimizer.step()
        torch._foreach_copy_(weights, wide_weights)

    return step


def _deepspeeds_adam(params: list[Any]) -> Step:
    from deepspeed.ops.adam import DeepSpeedCPUAdam, FusedAdam

    op, optimizer = (stock.CPU_ADAM, DeepSpeedCPUAdam) if params[0].is_cpu else (stock.FUSED_ADAM, FusedAdam)
    if problem := stock.load(op):
        raise RuntimeError(problem)
    return with_masters(functools.partial(optimizer, **ADAMW), params)


def _of_library(module: str, name: str, **options: Any) -> Callable[[list[Any]], Step]:
    return lambda params: getattr(importlib.import_module(module), name)(params, **ADAMW, **options).step


def on(device: torch.device) -> dict[str, Peer]:
    """Returns a peer for each of PEERS."""
    fused = functools.partial(torch.optim.AdamW, **ADAMW, fused=True)
    deepspeeds = "DeepSpeedCPUAdam" if device.type == "cpu" else "FusedAdam"
    return {
        "deepspeed": Peer(f"{deepspeeds} on fp32 masters", _deepspeeds_adam),
        "torch-masters": Peer("torch fused AdamW on fp32 masters", functools.partial(with_masters, fused)),
        "torch-bf16": Peer("torch fused AdamW on bf16", _of_library("torch.optim", "AdamW", fused=True)),
        "flashoptim": Peer("FlashOptim AdamW", _of_library("flashoptim", "FlashAdamW")),
        "bitsandbytes": Peer("bitsandbytes 8-bit AdamW", _of_library("bitsandbytes.optim", "AdamW8bit")),
        "torchao": Peer("torchao 8-bit AdamW", _of_library("torchao.optim", "AdamW8bit")),
        "optimi": Peer("optimi Kahan AdamW", _of_library("optimi", "AdamW", kahan_sum=True)),
    }
