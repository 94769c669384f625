"""DeepSpeed's optimizer for stage 3, made to behave alike in every release."""

from typing import Any

from deepspeed.ops.adam import FusedAdam
from deepspeed.runtime.zero.stage3 import DeepSpeedZeroOptimizer_Stage3
from torch import Tensor
from torch.distributed import ProcessGroup

from ds_collage.zero.hooks.patching import replaced

_ZEROES_MISSING_GRADIENTS = hasattr(DeepSpeedZeroOptimizer_Stage3, "_fill_missing_grad_partitions")


class Stage3(DeepSpeedZeroOptimizer_Stage3):
    def gradient_partitions(self) -> dict[int, Tensor]:
        """By ds_id: where backward accumulates, with or without offload."""
        return self._DeepSpeedZeroOptimizer_Stage3__param_id_to_grad_partition

    def ranks_of_sub_group(self, index: int) -> ProcessGroup:
        return (
            self.sub_group_process_groups[index] if hasattr(self, "sub_group_process_groups") else self.dp_process_group
        )

    def leave_aliasing_to_us(self) -> None:
        """From 0.20, offload_states would make one tensor of a sub-group and its master."""
        getattr(self, "aliased_fp32_sub_groups", set()).clear()

    def forget_accumulation(self) -> None:
        if not _ZEROES_MISSING_GRADIENTS:  # or a parameter without a gradient would get its last one again
            for buffer in getattr(self, "grad_partitions_flat_buffers", {0: self.grad_partitions_flat_buffer}).values():
                buffer.zero_()

    def offload_states(self, *args: Any, **kwargs: Any) -> None:
        """0.18 insists on FusedAdam, even when it is not to move the optimizer's state."""
        with replaced(self, optimizer=object.__new__(FusedAdam)):
            super().offload_states(*args, **kwargs)

    def has_one_flat_buffer(self) -> bool:
        return hasattr(self, "lp_param_buffer") and len(getattr(self, "lp_param_buffers", [None])) == 1
