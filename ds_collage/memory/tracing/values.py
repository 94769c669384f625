"""Values for the meta tensors that a model looks at, such as positions, masks and a router's choices.

Each tensor that depends on no weight remembers how it was made, and is computed on the CPU only if someone asks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
_MOST_ELEMENTS = 1 << 27
_NEEDS_ONLY_A_SHAPE = (aten.zeros_like, aten.ones_like, aten.full_like, aten.new_zeros, aten.new_ones, aten.new_full)
_CHOOSERS = (aten.topk, aten.argmax, aten.max, aten.sort)
Memory = Callable[[], Tensor]  # any tensor on the storage


def storage_key(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


class _Strides(NamedTuple):
    shape: torch.Size
    strides: tuple[int, ...]
    offset: Any
    dtype: torch.dtype

    @classmethod
    def of(cls, tensor: Tensor) -> "_Strides":
        return cls(tensor.shape, tensor.stride(), tensor.storage_offset(), tensor.dtype)

    def holding(self, make: Callable[[], Tensor]) -> Tensor:
        if self.shape.numel() > _MOST_ELEMENTS:
            raise RuntimeError(f"it looks at the values of a tensor of {self.shape.numel():,} elements")
        return torch.empty_strided(self.shape, self.strides, dtype=self.dtype).copy_(make())

    def on(self, memory: Tensor) -> Tensor:
        return memory.new_empty(0, dtype=self.dtype).set_(memory.untyped_storage(), self.offset, *self[:2])


class _Deferred:
    """Stands for a meta tensor without keeping it alive. One whose values are unknown reads as zeros."""

    def __init__(self, tensor: Tensor, memory: Memory | None) -> None:
        self.layout, self.memory = _Strides.of(tensor), memory

    def real(self) -> Tensor:
        if self.memory:
            return self.layout.on(self.memory())
        return torch.zeros((), dtype=self.layout.dtype).expand(self.layout.shape)


def _run(operation: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    args, kwargs = tree_map(lambda leaf: leaf.real() if isinstance(leaf, _Deferred) else leaf, (args, kwargs))
    return operation(*args, **(kwargs | {"device": "cpu"} if "device" in kwargs else kwargs))


def _written(operation: Any, args: Any, kwargs: dict[str, Any]) -> Tensor:
    memory = args[0].memory()
    copied = memory.new_empty(0).set_(memory.untyped_storage().clone())
    return _run(operation, (args[0].layout.on(copied), *args[1:]), kwargs)


def _in_turn(shape: torch.Size, choices: int) -> Tensor:
    return (torch.arange(shape.numel()) % choices).view(shape)


class Values:
    def __init__(self) -> None:
        self._known: dict[int, Memory] = {}
        self.guessed = False  # a size depended on what the weights would have computed

    def forget(self, key: int) -> None:
        self._known.pop(key, None)

    def _knows(self, tensors: Sequence[Tensor]) -> bool:
        return all(not tensor.is_meta or storage_key(tensor) in self._known for tensor in tensors)

    def _deferred(self, arguments: Any) -> Any:
        def defer(leaf: Any) -> Any:
            is_meta = isinstance(leaf, Tensor) and leaf.is_meta
            return _Deferred(leaf, self._known.get(storage_key(leaf))) if is_meta else leaf

        return tree_map(defer, arguments)

    def _remember(self, tensor: Tensor, make: Callable[[], Tensor]) -> None:
        self._known[storage_key(tensor)] = functools.cache(functools.partial(_Strides.of(tensor).holding, make))

    def note(self, operation: Any, args: Any, kwargs: Any, inputs: list[Tensor], made: list[Tensor]) -> None:
        """Records how to compute an operation's new outputs, `made`, on the CPU."""
        if self._knows(inputs) or operation.overloadpacket in _NEEDS_ONLY_A_SHAPE:
            run = functools.cache(functools.partial(_run, operation, *self._deferred((args, kwargs))))
            for index, tensor in enumerate(made):
                self._remember(tensor, lambda index=index: tree_leaves(run())[index])  # type: ignore[misc]
        elif operation.overloadpacket in _CHOOSERS and made[-1].dtype == torch.int64 and made[-1].dim():
            # Every expert gets the same number of tokens.
            self._remember(made[-1], functools.partial(_in_turn, made[-1].shape, args[0].shape[-1]))

    def note_write(self, operation: Any, args: Any, kwargs: Any, inputs: list[Tensor]) -> None:
        if not isinstance(args[0], Tensor) or (key := storage_key(args[0])) not in self._known:
            return
        if self._knows(inputs):
            self._known[key] = functools.cache(functools.partial(_written, operation, *self._deferred((args, kwargs))))
        else:
            del self._known[key]

    def compute(self, operation: Any, args: Any, kwargs: Any, inputs: list[Tensor]) -> Any:
        """Returns the result, on the CPU, of an operation that needs values."""
        deciding = [tensor for tensor in inputs if not tensor.is_floating_point()]
        if torch.Tag.dynamic_output_shape in operation.tags and not self._knows(deciding):
            self.guessed = True
        return _run(operation, *self._deferred((args, kwargs)))

    def as_meta(self, real: Tensor, inputs: list[Tensor]) -> Tensor:
        tensor = torch.empty_like(real, device="meta")
        if self._knows(inputs):
            self._remember(tensor, lambda: real)
        return tensor
