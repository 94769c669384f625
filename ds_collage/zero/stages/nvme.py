"""Optimizer offload to NVMe. DeepSpeed's swapper knows one dtype, so δ and the moments travel under the weight's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ds_collage.optim.algorithms import ADAMW
from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.state import steps_taken
from ds_collage.storage.modes import SLOTS, WEIGHT, WEIGHT_DELTA, state_dtypes
from ds_collage.zero.releases.stage3 import Stage3
from ds_collage.zero.shards import Shard, Stored
from ds_collage.zero.wrapper import Wrapper

# The weight, at most four state tensors, and a gradient. In 16 bits that is less than the default four of fp32.
_BUFFERS = 6


class Stage3Nvme(Wrapper, Stage3):
    def __init__(self, module: torch.nn.Module, optimizer: CollageOptimizer, *args: Any, **kwargs: Any) -> None:
        if (offload := kwargs.get("offload_optimizer_config")) and offload.device == "nvme":
            for mode in (group["mode"] for group in optimizer.param_groups):
                if any(dtype.itemsize != 2 for dtype in state_dtypes(mode, torch.bfloat16, ADAMW.moments).values()):
                    raise ValueError(f"NVMe offload needs 16-bit state, which mode {mode} lacks. Offload to the CPU.")
            changes = {"buffer_count": max(offload.buffer_count, _BUFFERS)}
            changes |= {"pipeline_read": False, "pipeline_write": False, "pipeline": False}  # three times the buffers
            kwargs["offload_optimizer_config"] = offload.model_copy(update=changes)
        super().__init__(module, optimizer, *args, **kwargs)

    def _swappable_optimizer_subgroup(self, sub_group_id: int) -> bool:
        """The few parameters kept in fp32 stay in memory."""
        kept_in_fp32 = self.fp16_groups[sub_group_id][0].ds_tensor.dtype == torch.float32
        return not kept_in_fp32 and super()._swappable_optimizer_subgroup(sub_group_id)

    def _true_dtypes(self, shard: Shard) -> dict[str, torch.dtype]:
        mode, moments = self.group_of(shard)["mode"], self.optimizer._algorithm.moments
        return {WEIGHT: shard.dtype, **state_dtypes(mode, shard.dtype, moments)}

    def _state_tensors(self, shard: Shard) -> dict[str, Tensor]:
        state = {**self.optimizer.state[shard.weight], WEIGHT_DELTA: self.optimizer._delta_of(shard.weight)}
        return {key: state[key] for key in SLOTS if state.get(key) is not None}

    @contextmanager
    def resident(self, shard: Shard, write: bool = False) -> Iterator[None]:
        if not self._swappable_optimizer_subgroup(shard.index):
            yield
            return
        weight, dtypes = shard.weight, self._true_dtypes(shard)
        weight.data = weight.data.to(shard.dtype)  # the swapper empties a tensor by making it fp32, and trusts that
        self.optimizer_swapper.swap_in_optimizer_state(parameter=weight, async_parameter=None)
        for key, tensor in self._state_tensors(shard).items():
            tensor.data = tensor.data.view(dtypes[key])
        try:
            yield
        finally:
            if write:
                for tensor in self._state_tensors(shard).values():
                    tensor.data = tensor.data.view(shard.dtype)
                self.optimizer_swapper.swap_out_optimizer_state(parameter=weight, async_swap=False)
            else:
                self.optimizer_swapper.release_swap_buffers(parameter=weight)
            weight.grad = None

    def saveable(self, shard: Shard) -> Stored:
        if not self._swappable_optimizer_subgroup(shard.index):
            return self.stored(shard)
        if not getattr(self.optimizer.state[shard.weight], "in_order", False):
            with self.resident(shard, write=True):
                self.create_state(shard)
        swapped, dtypes = self.optimizer_swapper.swap_params_info[vars(shard.weight)["ds_id"]], self._true_dtypes(shard)
        paths = dict(zip(swapped.get_compute_tensors(), swapped.get_swap_paths(), strict=True))
        stored: Stored = {"step": steps_taken(self.optimizer.state[shard.weight])}
        for key, tensor in {WEIGHT: shard.weight, **self._state_tensors(shard)}.items():
            if tensor in paths:  # mapped, since the whole state need not fit in memory
                stored[key] = torch.from_file(paths[tensor], shared=False, size=shard.size, dtype=dtypes[key])
            else:  # a moment that was made in mid-run
                stored[key] = tensor.view(dtypes[key])
        return stored
