"""DTensor parameters, as FSDP2 and torch's tensor parallelism make them. The kernels see only the local part."""

import inspect
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, Shard, distribute_tensor

_CUTS_LOCALLY = "src_data_rank" in inspect.signature(distribute_tensor).parameters  # from torch 2.7


class Sharding(NamedTuple):
    """The mesh dimensions along which ranks hold different parts. Along the others they hold replicas."""

    mesh: Any
    sharded: tuple[int, ...]

    def coordinates(self) -> list[int]:
        return [self.mesh.get_local_rank(dimension) for dimension in self.sharded]


def sharding_of(param: Tensor) -> Sharding | None:
    if not isinstance(param, DTensor):
        return None
    return Sharding(param.device_mesh, tuple(i for i, place in enumerate(param.placements) if not place.is_replicate()))


def flat_offset(param: Any) -> int:
    """Returns where the local part starts in the flattened parameter. Only sharding by rows, as in FSDP2, counts."""
    start, rows = 0, len(param) if param.dim() else 1
    for dimension, placement in enumerate(getattr(param, "placements", ())):
        if type(placement) is Shard and placement.dim == 0:
            part = math.ceil(rows / param.device_mesh.size(dimension))
            before = min(rows, part * param.device_mesh.get_local_rank(dimension))
            start, rows = start + before, min(part, rows - before)
    return start * math.prod(param.shape[1:])


def local(tensor: Any) -> Any:
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


def flat(tensor: Tensor) -> Tensor:
    """Returns the local part as a flat view, or as a copy if it is not contiguous."""
    return local(tensor.detach()).reshape(-1)


def local_like(param: Tensor, tensor: Any) -> Any:
    """Returns the part of a gradient or a saved state that goes with this rank's part of the parameter."""
    if not isinstance(param, DTensor) or not isinstance(tensor, Tensor) or tensor.shape != param.shape:
        return tensor
    if not isinstance(tensor, DTensor):
        if _CUTS_LOCALLY:
            return distribute_tensor(tensor, param.device_mesh, param.placements, src_data_rank=None).to_local()
        tensor = DTensor.from_local(tensor, param.device_mesh)  # a replica, so cutting it sends nothing
    return (tensor if tensor.placements == param.placements else tensor.redistribute(None, param.placements)).to_local()


def like(param: Tensor, part: Tensor) -> Tensor:
    """Wraps a local part in a DTensor like `param`. DTensor.from_local would move an offloaded one to the device."""
    if not isinstance(param, DTensor):
        return part
    sharding = torch.empty_like(param, dtype=part.dtype, requires_grad=False)
    local(sharding).copy_(part)
    return sharding


def on_host_like(param: Tensor, dtype: torch.dtype) -> Tensor:
    """Returns uninitialized, contiguous host memory with the parameter's shape and sharding."""
    return torch.empty_like(param.detach(), dtype=dtype, device="cpu", memory_format=torch.contiguous_format)


def total(sums: Mapping[tuple[torch.device, Any], Tensor]) -> Tensor | None:
    """Sums the metrics over the ranks that hold different parts, so that no replica counts twice."""
    parts = []
    for (_, sharding), part in sums.items():
        if sharding:
            part = part.to(sharding.mesh.device_type)
            for dimension in sharding.sharded:
                torch.distributed.all_reduce(part, group=sharding.mesh.get_group(dimension))
        parts.append(part.cpu())
    return torch.stack(parts).sum(0) if parts else None
