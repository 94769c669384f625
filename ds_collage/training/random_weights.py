"""Draws a new model's random weights on the device. The host would take minutes for a few billion."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from deepspeed.accelerator import get_accelerator
from torch.utils._python_dispatch import TorchDispatchMode

_DRAWS = torch.ops.aten.normal_.default, torch.ops.aten.uniform_.default


class _DrawnForTheHost(TorchDispatchMode):
    """Fills each host tensor with the numbers that it would have got on the device."""

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function not in _DRAWS or not args[0].is_cpu:
            return function(*args, **(kwargs or {}))
        on_device = torch.empty_like(args[0], device=get_accelerator().current_device_name())
        return args[0].copy_(function(on_device, *args[1:], **(kwargs or {})))


def on_device(keep_on_host: bool) -> AbstractContextManager[Any]:
    """Returns the context to build a model in. Keep one on the host if it may not fit the device until it is split."""
    if get_accelerator().device_name() == "cpu":
        return nullcontext()
    return _DrawnForTheHost() if keep_on_host else torch.device(get_accelerator().current_device_name())
