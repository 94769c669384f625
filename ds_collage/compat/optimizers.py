"""DeepSpeed's ZeRO optimizers, made to behave alike in every version."""

import functools
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import torch
from deepspeed.ops.adam import FusedAdam
from deepspeed.runtime.zero import stage_1_and_2
from deepspeed.runtime.zero.stage3 import DeepSpeedZeroOptimizer_Stage3
from deepspeed.runtime.zero.stage_1_and_2 import DeepSpeedZeroOptimizer
from torch import Tensor
from torch.distributed import ProcessGroup

from ds_collage._patching import replaced
from ds_collage.compat.requirements import is_before, names_stored, names_used

# Sets of parameters that backward fills and a step empties. Each version has more of them.
_SET_BY_A_STEP = names_stored(DeepSpeedZeroOptimizer.step)
_ZEROES_HOST_GRADIENTS = "zero_" in names_used(DeepSpeedZeroOptimizer.reset_cpu_buffers)
_HAS_FP32_BUFFER = hasattr(DeepSpeedZeroOptimizer, "_use_compact_grad_partition_buffer")


def _by_dtype(grads: list[Tensor]) -> list[list[Tensor]]:
    dtypes = sorted({grad.dtype for grad in grads}, key=str)  # the same order on every rank
    return [[grad for grad in grads if grad.dtype == dtype] for dtype in dtypes]


class VersionedStage12(DeepSpeedZeroOptimizer):
    def flatten_dense_tensors_aligned(self, *args: Any, **kwargs: Any) -> Tensor:
        """Detaches the flat weights, which 0.18.9 leaves in autograd's graph, where no collective may write to them."""
        return super().flatten_dense_tensors_aligned(*args, **kwargs).detach()

    @functools.cached_property
    def deepspeed_sums_gradients(self) -> bool:
        """Whether accumulation is left to DeepSpeed, which from 0.19.9 has an fp32 buffer for it.

        That beats GradientSums only if stage 2 also reduces in fp32: DeepSpeed gets each result before it is rounded.
        """
        reduces_in_fp32 = torch.float32 in self.ipg_buckets or self.sequence_parallel_size > 1
        sums_in_fp32 = self.gradient_accumulation_dtype == torch.float32 and self.dtype != torch.float32
        return _HAS_FP32_BUFFER and self.partition_gradients and sums_in_fp32 and reduces_in_fp32

    def _use_compact_grad_partition_buffer(self, group_idx: int) -> bool:
        return self.deepspeed_sums_gradients

    def get_gradient_for_reduction(self, param: Tensor) -> Tensor | None:
        """Returns the gradient itself. Up to 0.19.6, stage 1 reduces a 16-bit copy of an fp32 sum and then drops it."""
        return self.get_param_gradient_attribute(param)

    def setup_buckets(self) -> None:
        """Gives stage 1 buckets of the sums' dtype. Up to 0.19.6 they have 16 bits, which would round an fp32 sum."""
        if _HAS_FP32_BUFFER or self.ready_for_gradients or not self.use_grad_accum_attribute:
            super().setup_buckets()
            return
        with replaced(self, dtype=self.gradient_accumulation_dtype):
            super().setup_buckets()

    def buffered_reduce_fallback(self, *args: Any, **kwargs: Any) -> None:
        """Groups gradients by dtype. Up to 0.19.6, split_half_float_double matches no CPU tensor and drops them all."""
        with replaced(stage_1_and_2, split_half_float_double=_by_dtype) if is_before("0.19.9") else nullcontext():
            super().buffered_reduce_fallback(*args, **kwargs)

    def wants_norm(self) -> bool:
        return getattr(self, "compute_grad_norm", True)

    def accumulated_pieces(self, index: int) -> list[Tensor]:
        pieces = self.averaged_gradients[index]
        flat = getattr(pieces, "flat_partition", None)
        return pieces if flat is None else [flat.view(-1)]

    @staticmethod
    def with_their_parameters(pieces: list[Tensor], params: list[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        return zip((piece for piece in pieces if not getattr(piece, "_zero_padding", False)), params, strict=False)

    def clear_accumulation(self) -> None:
        for index, pieces in self.averaged_gradients.items():
            getattr(pieces, "release_grad_buffers", lambda: None)()
            self.averaged_gradients[index] = self.all_grad_tensors[index] = None
        if not self.cpu_offload:
            return
        self.reset_cpu_buffers()
        for name in _SET_BY_A_STEP:
            if isinstance(vars(self).get(name), set):
                setattr(self, name, set())
        if not _ZEROES_HOST_GRADIENTS:  # otherwise a parameter without a gradient would get its last one again
            for weight in self.single_partition_of_fp32_groups:
                weight.grad.zero_()


_ZEROES_MISSING_GRADIENTS = hasattr(DeepSpeedZeroOptimizer_Stage3, "_fill_missing_grad_partitions")


class VersionedStage3(DeepSpeedZeroOptimizer_Stage3):
    def gradient_partitions(self) -> dict[int, Tensor]:
        """Returns the tensors in which backward accumulates, with or without offload, by ds_id."""
        return self._DeepSpeedZeroOptimizer_Stage3__param_id_to_grad_partition

    def ranks_of_sub_group(self, index: int) -> ProcessGroup:
        groups = getattr(self, "sub_group_process_groups", None)
        return self.dp_process_group if groups is None else groups[index]

    def disable_master_aliasing(self) -> None:
        """Keeps offload_states, from 0.20, from making one tensor of a sub-group and its master weights."""
        getattr(self, "aliased_fp32_sub_groups", set()).clear()

    def clear_accumulation(self) -> None:
        if not _ZEROES_MISSING_GRADIENTS:  # otherwise a parameter without a gradient would get its last one again
            for buffer in getattr(self, "grad_partitions_flat_buffers", {0: self.grad_partitions_flat_buffer}).values():
                buffer.zero_()

    def offload_states(self, *args: Any, **kwargs: Any) -> None:
        """Passes the check for FusedAdam that 0.18 makes even when it is not to move the optimizer's state."""
        with replaced(self, optimizer=object.__new__(FusedAdam)) if is_before("0.19.6") else nullcontext():
            super().offload_states(*args, **kwargs)

    def has_one_flat_buffer(self) -> bool:
        return hasattr(self, "lp_param_buffer") and len(getattr(self, "lp_param_buffers", [None])) == 1
