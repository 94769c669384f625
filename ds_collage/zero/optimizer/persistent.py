"""Refreshes stage 3's persistent parameters, the small ones that every rank keeps whole, after a step.

DeepSpeed frees each of them and gathers it again, in a collective of its own. Here they stay in one buffer, which one
collective fills.
"""

import collections
import itertools
from typing import Any

import torch
from deepspeed import comm
from deepspeed.runtime.zero.partition_parameters import ZeroParamStatus
from torch import Tensor

# Bounds the temporaries of a refresh. Beyond this many elements, DeepSpeed gathers the largest ones itself.
_MOST_ELEMENTS = 1 << 26
_ALIGNED_ELEMENTS = 8  # so that each parameter starts at a multiple of 16 bytes, as fast matrix products need


class _Bucket:
    """Persistent parameters of one dtype and one process group."""

    def __init__(self, params: list[Any], device: str) -> None:
        self._params, self._device, self._ranks = params, device, params[0].ds_process_group
        self._sizes, self._world_size = [param.partition_numel() for param in params], comm.get_world_size(self._ranks)
        self.free()

    def free(self) -> None:
        self._by_rank: list[Tensor] = []  # each parameter's place in the buffer, with a row for each rank's partition
        self._addresses: list[int] = []

    def _point_at_buffer(self) -> None:
        if not self._by_rank:
            rooms = [-(-size * self._world_size // _ALIGNED_ELEMENTS) * _ALIGNED_ELEMENTS for size in self._sizes]
            places = torch.empty(sum(rooms), dtype=self._params[0].dtype, device=self._device).split(rooms)
            for place, size in zip(places, self._sizes, strict=True):
                self._by_rank.append(place[: size * self._world_size].view(-1, size))
        for param, place in zip(self._params, self._by_rank, strict=True):
            param.data = place.view(-1)[: param.ds_numel].view(param.ds_shape)
            param.ds_status = ZeroParamStatus.AVAILABLE
        self._addresses = list(map(Tensor.data_ptr, self._params))

    @torch.no_grad()
    def gather(self) -> None:
        if self._addresses != list(map(Tensor.data_ptr, self._params)):  # something has partitioned or moved one
            self._point_at_buffer()
        partitions = [param.ds_tensor for param in self._params]
        if len({partition.is_cpu for partition in partitions}) > 1:
            partitions = [partition.to(self._device) for partition in partitions]
        own = torch.cat(partitions).to(self._device)
        gathered = own.new_empty(self._world_size * len(own))
        comm.all_gather_into_tensor(gathered, own, group=self._ranks)
        torch.split_with_sizes_copy(gathered.view(self._world_size, -1), self._sizes, dim=1, out=self._by_rank)


class PersistentParams:
    """Keeps persistent parameters gathered. All ranks must pass the same ones in the same order, none on NVMe."""

    def __init__(self, params: list[Any], device: str) -> None:
        plain = (param for param in params if param.ds_numel and param.ds_tensor.dtype == param.dtype)  # not quantized
        by_size = sorted(plain, key=lambda param: param.ds_numel)
        by_kind, self._unsplit = collections.defaultdict(list), []
        for param, total in zip(by_size, itertools.accumulate(param.ds_numel for param in by_size), strict=True):
            if comm.get_world_size(param.ds_process_group) == 1:
                self._unsplit.append(param)
            elif total <= _MOST_ELEMENTS:
                by_kind[param.ds_process_group, param.dtype].append(param)
        self._split = [param for members in by_kind.values() for param in members]
        self._buckets = [_Bucket(members, device) for members in by_kind.values()]

    def keep(self) -> set[int]:
        """Returns the `id` of each parameter that stays gathered in a step, and marks it as used by no module."""
        # On one rank, a gathered parameter is usually its own partition.
        aliases = [param for param in self._unsplit if param.data_ptr() == param.ds_tensor.data_ptr()]
        available, kept = ZeroParamStatus.AVAILABLE, set()
        for param in (*self._split, *aliases):
            if param.ds_status is available:
                param.ds_active_sub_modules.clear()
                kept.add(id(param))
        return kept

    def gather(self) -> None:
        for bucket in self._buckets:
            bucket.gather()

    def free(self) -> None:
        """Lets go of the buffers, when DeepSpeed releases every parameter."""
        for bucket in self._buckets:
            bucket.free()
