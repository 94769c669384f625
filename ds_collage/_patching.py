"""Strict monkey-patching. A name that does not exist is an error, so a rename in DeepSpeed cannot disable a patch."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

Original = Callable[..., Any]  # the function that a patch wraps


def require(owner: Any, name: str) -> None:
    if not hasattr(owner, name):
        raise RuntimeError(
            f"ds-collage cannot patch {getattr(owner, '__name__', type(owner).__name__)}.{name}, which the installed "
            "version does not have. Run `ds-collage doctor` to see which versions are supported."
        )


@functools.cache
def first_signature(owner: Any, name: str) -> inspect.Signature:
    """Returns a function's signature as first seen, since a script may later wrap it in (*args, **kwargs)."""
    return inspect.signature(getattr(owner, name))


def wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    """Makes `owner.name(...)` call `wrapper(original, ...)` from now on."""
    require(owner, name)
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    setattr(owner, name, wrapped)


@contextmanager
def replaced(owner: Any, **values: Any) -> Iterator[None]:
    """Replaces attributes of a module or an instance within the block."""
    for name in values:
        require(owner, name)
    previous = {name: vars(owner)[name] for name in values if name in vars(owner)}
    vars(owner).update(values)
    try:
        yield
    finally:
        for name in values:
            del vars(owner)[name]
        vars(owner).update(previous)


def replaced_if_present(owner: Any, **values: Any) -> AbstractContextManager[None]:
    """Like `replaced`, for attributes that only some of the possible owners have."""
    return replaced(owner, **{name: value for name, value in values.items() if hasattr(owner, name)})
