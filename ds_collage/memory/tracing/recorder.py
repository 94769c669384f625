"""Records the lifetime of every storage that an operation returns."""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from ds_collage.memory.tracing.timeline import ACTIVATIONS, FORWARD, GRADIENTS, KINDS, LOGITS, Event, Timeline
from ds_collage.memory.tracing.values import Values, storage_key

aten = torch.ops.aten


class TooManyOperations(Exception):
    """Raised when a model loops over its tokens, which would take too long to trace."""


@dataclass(slots=True)
class _Life:
    size: int
    kind: int
    born: int
    died: int | None = None
    watcher: object = None


def _described(value: Any, tensors: list[Tensor]) -> Any:
    """Returns a key of all that can decide the shapes of an operation's results. Also collects the tensors."""
    if isinstance(value, Tensor):
        tensors.append(value)
        return value.shape, value.stride(), value.dtype, value.is_meta
    if isinstance(value, list | tuple):
        return tuple([_described(item, tensors) for item in value])
    return type(value), value


def _needs_values(operation: Any, kwargs: dict[str, Any], inputs: list[Tensor]) -> bool:
    if operation is aten.index.Tensor:
        return any(index.dtype == torch.bool for index in inputs[1:])
    tags = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
    return kwargs.get("device") == torch.device("cpu") or not tags.isdisjoint(operation.tags)


def _remade(layouts: Any) -> Any:
    if isinstance(layouts, list):
        return tuple(map(_remade, layouts))
    return layouts and torch.empty_strided(layouts[0], layouts[1], dtype=layouts[2], device="meta")


def _layouts(result: Any) -> Any:
    if isinstance(result, list | tuple):
        return list(map(_layouts, result))
    return None if result is None else (result.shape, result.stride(), result.dtype)


class Recorder(TorchDispatchMode):
    def __init__(self, most_between_events: float) -> None:
        super().__init__()
        self.values = Values()
        self.forward_event = FORWARD  # what entering a module counts as
        # While set, these tell the logits, and the parts of a tied weight's gradient, from other activations.
        self.vocabulary: int | None = None
        self.gradient_shapes: set[torch.Size] = set()
        self._lives: list[_Life] = []
        self._alive: dict[int, _Life] = {}
        self._events: list[Event] = []
        self._starts: list[int] = []
        self._now = self._since_event = 0
        self._most = most_between_events
        # Most meta kernels are slow Python, and every layer calls them alike.
        self._results: dict[Any, Any] = {}

    def mark(self, event: Event) -> None:
        self._events.append(event)
        self._starts.append(self._now)
        self._now, self._since_event = self._now + 1, 0

    def label(self, tensor: Tensor | None, kind: int) -> None:
        """Counts a tensor's memory as that kind, whatever its shape suggested."""
        if tensor is not None and (life := self._alive.get(storage_key(tensor))):
            life.kind = kind

    def _ended(self, key: int) -> None:
        self._alive.pop(key).died = self._now
        self.values.forget(key)

    def _follow(self, tensor: Tensor) -> None:
        storage, key = tensor.untyped_storage(), storage_key(tensor)
        is_logits = tensor.dim() and tensor.shape[-1] == self.vocabulary
        kind = GRADIENTS if tensor.shape in self.gradient_shapes else LOGITS if is_logits else ACTIVATIONS
        life = self._alive[key] = _Life(storage.nbytes(), kind, self._now)
        life.watcher = weakref.ref(storage, lambda _: self._ended(key))
        self._lives.append(life)

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, self._since_event = kwargs or {}, self._since_event + 1
        if self._since_event > self._most:
            raise TooManyOperations
        if operation.is_view or torch.Tag.inplace_view in operation.tags:
            return operation(*args, **kwargs)
        inputs: list[Tensor] = []
        call = operation, _described((args, *kwargs.items()), inputs)
        if not any(tensor.is_meta for tensor in inputs) and kwargs.get("device") != torch.device("meta"):
            return operation(*args, **kwargs)
        if operation._schema.is_mutable:
            self.values.note_write(operation, args, kwargs, inputs)
            if call not in self._results:
                result = operation(*args, **kwargs)
                if result is not args[0]:
                    return result
                self._results[call] = None
            return args[0]
        computed = call not in self._results and _needs_values(operation, kwargs, inputs)
        if computed:
            result = self.values.compute(operation, args, kwargs, inputs)
            if "device" not in kwargs:
                result = tree_map_only(Tensor, lambda real: self.values.as_meta(real, inputs), result)
        else:
            result = _remade(self._results[call]) if call in self._results else operation(*args, **kwargs)
        outputs: list[Tensor] = []
        _described(result, outputs)
        shared = set(map(storage_key, inputs))
        made = [tensor for tensor in outputs if tensor.is_meta and storage_key(tensor) not in shared]
        if made and len(made) == len(outputs) and not computed:
            self._results.setdefault(call, _layouts(result))
            self.values.note(operation, args, kwargs, inputs, made)
        for tensor in made:
            self._follow(tensor)
        self._now += bool(made)
        return result

    def timeline(self) -> Timeline:
        changes = np.zeros((len(KINDS), self._now + 1))
        for life in self._lives:
            changes[life.kind, life.born] += life.size
            changes[life.kind, self._now if life.died is None else life.died] -= life.size
        return Timeline(tuple(self._events), np.array(self._starts), changes.cumsum(1)[:, :-1])
