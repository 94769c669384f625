"""Inductor drops a cast to 16 bits and back, and δ is made of just those roundings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def never_compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    disabled = torch.compiler.disable(function)

    # torch.compile would unwrap a disabled function that it is given directly.
    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return disabled(*args, **kwargs)

    return call
