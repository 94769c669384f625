"""Optimizer offload to NVMe. DeepSpeed's swapper knows one dtype, so δ and the moments are viewed as the weight's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ds_collage.compat.optimizers import VersionedStage3
from ds_collage.config import rules
from ds_collage.optim.base import CollageOptimizer
from ds_collage.optim.state import steps_taken
from ds_collage.state.stage import Shard, Stored
from ds_collage.storage.modes import SLOTS, WEIGHT, WEIGHT_DELTA, state_dtypes
from ds_collage.zero.optimizer.base import CollageMixin

# The weight, at most four state tensors, and a gradient. In 16 bits that is less than the default four of fp32.
_BUFFERS = 6


class Stage3Nvme(CollageMixin, VersionedStage3):
    def __init__(self, module: torch.nn.Module, optimizer: CollageOptimizer, *args: Any, **kwargs: Any) -> None:
        if (offload := kwargs.get("offload_optimizer_config")) and offload.device == "nvme":
            for group in optimizer.param_groups:
                rules.check_nvme_mode(group["mode"])
            changes = {"buffer_count": max(offload.buffer_count, _BUFFERS)}
            changes |= {"pipeline_read": False, "pipeline_write": False, "pipeline": False}  # three times the buffers
            kwargs["offload_optimizer_config"] = offload.model_copy(update=changes)
        super().__init__(module, optimizer, *args, **kwargs)

    def _swappable_optimizer_subgroup(self, sub_group_id: int) -> bool:
        """Whether a sub-group goes to NVMe. The few parameters that are kept in fp32 stay in memory."""
        kept_in_fp32 = self.fp16_groups[sub_group_id][0].ds_tensor.dtype == torch.float32
        return not kept_in_fp32 and super()._swappable_optimizer_subgroup(sub_group_id)

    def _stored_dtypes(self, shard: Shard) -> dict[str, torch.dtype]:
        group = self.group_of(shard)
        return {WEIGHT: shard.dtype, **state_dtypes(group["mode"], shard.dtype, self.updater.algorithm(group).moments)}

    def _state_tensors(self, shard: Shard) -> dict[str, Tensor]:
        state = {**self.optimizer.state[shard.weight], WEIGHT_DELTA: self.updater.delta(shard.weight)}
        return {key: state[key] for key in SLOTS if state.get(key) is not None}

    @contextmanager
    def swapped_in(self, shard: Shard, write: bool = False) -> Iterator[None]:
        if not self._swappable_optimizer_subgroup(shard.index):
            yield
            return
        weight, dtypes = shard.weight, self._stored_dtypes(shard)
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

    def stored_for_saving(self, shard: Shard) -> Stored:
        if not self._swappable_optimizer_subgroup(shard.index):
            return self.stored(shard)
        if not getattr(self.optimizer.state[shard.weight], "is_valid", False):
            with self.swapped_in(shard, write=True):
                self.ensure_state(shard)
        swapped = self.optimizer_swapper.swap_params_info[vars(shard.weight)["ds_id"]]
        dtypes = self._stored_dtypes(shard)
        paths = dict(zip(swapped.get_compute_tensors(), swapped.get_swap_paths(), strict=True))
        stored: Stored = {"step": steps_taken(self.optimizer.state[shard.weight])}
        for key, tensor in {WEIGHT: shard.weight, **self._state_tensors(shard)}.items():
            if tensor in paths:  # mapped, since the whole state need not fit in memory
                stored[key] = torch.from_file(paths[tensor], shared=False, size=shard.size, dtype=dtypes[key])
            else:  # a moment that was made in mid-run
                stored[key] = tensor.view(dtypes[key])
        return stored
