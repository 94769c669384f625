"""Gradient accumulation at stages 1 and 2, in place.

DeepSpeed copies each micro-batch's reduced gradients into a new buffer and adds that to the sum after backward, so it
holds the shard's gradient twice. Here each gradient is added as soon as it has been reduced.
"""

import torch
from torch import Tensor

from ds_collage.state.stage import Fragment, Shard


class GradientSums:
    """This rank's part of one parameter group's gradients, summed over the micro-batches of a step.

    Args:
        shard: the rank's partition of the group.
        dtype: of the sums.
        contiguous: keep all sums in one buffer, allocated with the first. Otherwise each is allocated as it arrives.
        host_buffer: under optimizer offload, the zeroed buffer of the shard's size that holds the sums.
    """

    def __init__(self, shard: Shard, dtype: torch.dtype, contiguous: bool, host_buffer: Tensor | None = None) -> None:
        self._fragments = {fragment.param: fragment for fragment in shard.fragments if fragment.size}
        self._size, self._sum_dtype = shard.size, dtype
        self._contiguous, self._host_buffer = contiguous, host_buffer
        self.clear()

    def clear(self) -> None:
        """Frees the sums on the device, so that the next gradients start new ones."""
        self._sums: dict[Tensor, Tensor] = {}
        self._buffer = self._host_buffer

    def _allocate(self, fragment: Fragment, device: torch.device | str) -> Tensor:
        if self._buffer is None and self._contiguous:
            self._buffer = torch.empty(self._size, dtype=self._sum_dtype, device=device)
        if self._buffer is None:
            return torch.empty(fragment.size, dtype=self._sum_dtype, device=device)
        return self._buffer[fragment.in_shard].data  # unlike a view, it lets go of the buffer when it is moved

    def add(self, param: Tensor, grad: Tensor) -> Tensor:
        """Adds this rank's part of a reduced gradient, and returns the sum so far on the gradient's device."""
        fragment = self._fragments[param]
        total = grad.detach().reshape(-1)[fragment.in_param]
        if param in self._sums:
            total = self._sums[param].to(grad.device, non_blocking=True).add_(total)
        else:
            self._sums[param] = self._allocate(fragment, grad.device)
        self._sums[param].copy_(total, non_blocking=True)  # does nothing if they are one tensor
        return total

    def pieces(self, device: torch.device | str) -> list[Tensor]:
        """Returns tensors that cover the shard, as in DeepSpeed's `averaged_gradients`: the sums, and any padding."""
        pieces, end = [], 0
        for param, fragment in self._fragments.items():
            if param not in self._sums:
                self._sums[param] = self._allocate(fragment, device).zero_()
            pieces += [*self._padding(fragment.shard_start - end, device), self._sums[param]]
            end = fragment.in_shard.stop
        self._buffer = self._host_buffer  # only the pieces now hold the memory, so offload_states can free it
        return pieces + self._padding(self._size - end, device)

    def _padding(self, size: int, device: torch.device | str) -> list[Tensor]:
        if not size:
            return []
        zeros = torch.zeros(size, dtype=self._sum_dtype, device=device)
        vars(zeros)["_zero_padding"] = True
        return [zeros]
