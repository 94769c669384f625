"""Saves and loads FSDP2's bf16 shards together with their δ, as the fp32 that it would have held."""

import contextlib
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ds_collage.optim import dtensors
from ds_collage.state import deltas


@contextmanager
def fp32_weights(models: Iterable[nn.Module], is_wanted: Callable[[Tensor, deltas.Holder], bool]) -> Iterator[None]:
    """Makes the models' state dicts hold weight + δ, in host memory, for the parameters that are wanted."""
    made = weakref.WeakValueDictionary[int, Tensor]()  # tied weights must stay one tensor

    def widen(module: nn.Module, state_dict: dict[str, Any], prefix: str, _metadata: Any) -> None:
        for name, param in module.named_parameters(recurse=False, remove_duplicate=False):
            holder = deltas.holder_of(param)
            if holder and is_wanted(param, holder) and state_dict.get(prefix + name, param) is not param:  # keep_vars
                wide = made.get(id(param))
                state_dict[prefix + name] = made[id(param)] = deltas.whole_value(param) if wide is None else wide

    with contextlib.ExitStack() as hooks:
        for module in {module for model in models for module in model.modules()}:
            hooks.enter_context(module.register_state_dict_post_hook(widen))
        yield


class DirectCopies(TorchFunctionMode):
    """Sets δ when a shard is overwritten by `copy_`, which is how FSDP2 loads a full state dict."""

    def __init__(self, models: Iterable[nn.Module]) -> None:
        super().__init__()
        params = (param for model in models for param in model.parameters() if deltas.holder_of(param))
        self._by_address = {part.data_ptr(): param for param in params if (part := dtensors.local(param)).numel()}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_copy = func is Tensor.copy_ and type(args[0]) is Tensor and type(args[1]) is Tensor
        if is_copy and (param := self._by_address.get(args[0].data_ptr())) is not None:
            is_whole = args[0].shape == args[1].shape == dtensors.local(param).shape
            if is_whole and deltas.write(param, args[1]):
                return args[0]
        return func(*args, **(kwargs or {}))
