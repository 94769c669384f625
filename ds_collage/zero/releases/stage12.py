"""DeepSpeed's optimizer for stages 1 and 2, made to behave alike in every release."""

from collections.abc import Iterator
from typing import Any

from deepspeed.runtime.zero.stage_1_and_2 import DeepSpeedZeroOptimizer
from torch import Tensor

from ds_collage.zero.hooks.patching import replaced
from ds_collage.zero.releases import reading

# Sets of parameters that backward fills and a step empties. Each release has more of them.
_SET_BY_A_STEP = reading.names_stored(DeepSpeedZeroOptimizer.step)
_ZEROES_HOST_GRADIENTS = "zero_" in reading.names_used(DeepSpeedZeroOptimizer.reset_cpu_buffers)
_KEEPS_EVERY_MICRO_BATCH = "_offload_accumulated_param_ids" in _SET_BY_A_STEP


class Stage12(DeepSpeedZeroOptimizer):
    def flatten_dense_tensors_aligned(self, *args: Any, **kwargs: Any) -> Tensor:
        """0.18.9 leaves the flat weights in autograd's graph, where no collective may write to them."""
        return super().flatten_dense_tensors_aligned(*args, **kwargs).detach()

    def async_accumulate_grad_in_cpu_via_gpu(self, param: Tensor) -> None:
        """0.18 copies only the first micro-batch's sum to the host, and so loses all but the first and the last."""
        super().async_accumulate_grad_in_cpu_via_gpu(param)
        if not _KEEPS_EVERY_MICRO_BATCH and self.micro_step_id > 0:
            with replaced(self, micro_step_id=0):
                super().async_accumulate_grad_in_cpu_via_gpu(param)

    def keep_host_gradients_unrounded(self) -> None:
        """0.18 rounds them to the dtype of its master weights, which we have said are 16-bit."""
        self.master_weights_and_grads_dtype = self.gradient_accumulation_dtype

    def wait_for_host_gradients(self) -> None:
        """Before 0.19.9 no copy is still under way by now."""
        getattr(self, "_wait_for_offload_copies", lambda: None)()

    def wants_norm(self) -> bool:
        return getattr(self, "compute_grad_norm", True)

    def accumulated_pieces(self, index: int) -> list[Tensor]:
        pieces = self.averaged_gradients[index]
        flat = getattr(pieces, "flat_partition", None)
        if flat is not None:
            return [flat.view(-1)]
        return [piece.to(pieces[0].dtype) for piece in pieces]  # 0.18 may pad 16-bit gradients with fp32 zeros

    @staticmethod
    def with_their_parameters(pieces: list[Tensor], params: list[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Padding is marked, or comes last."""
        return zip((piece for piece in pieces if not getattr(piece, "_zero_padding", False)), params, strict=False)

    def forget_accumulation(self) -> None:
        for index, pieces in self.averaged_gradients.items():
            getattr(pieces, "release_grad_buffers", lambda: None)()
            self.averaged_gradients[index] = self.all_grad_tensors[index] = None
        if not self.cpu_offload:
            return
        self.reset_cpu_buffers()
        for name in _SET_BY_A_STEP:
            if isinstance(vars(self).get(name), set):
                setattr(self, name, set())
        for weight in () if _ZEROES_HOST_GRADIENTS else self.single_partition_of_fp32_groups:
            weight.grad.zero_()  # or a parameter without a gradient would get its last one again
