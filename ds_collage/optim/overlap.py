"""Two parameters on one memory must be updated in turn: a kernel's threads would each overwrite the other's result."""

import itertools

from torch import Tensor


def _extent(weight: Tensor) -> tuple[int, int]:
    elements = 1 + sum((size - 1) * stride for size, stride in zip(weight.shape, weight.stride(), strict=True))
    return weight.data_ptr(), weight.data_ptr() + elements * weight.element_size()


class Overlaps:
    _REMEMBERED = 256

    def __init__(self) -> None:
        self._known: dict[int, bool] = {}

    def among(self, weights: list[Tensor]) -> bool:
        addresses = hash(tuple(map(Tensor.data_ptr, weights)))
        if addresses not in self._known:
            if len(self._known) >= self._REMEMBERED:
                self._known.clear()
            extents = sorted(_extent(weight) for weight in weights if weight.numel())
            self._known[addresses] = any(start < end for (_, end), (start, _) in itertools.pairwise(extents))
        return self._known[addresses]
