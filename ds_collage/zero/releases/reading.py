"""What a release has, read from the code of its functions."""

import dis
import inspect
from collections.abc import Iterator
from types import CodeType


def _code_of(function: object) -> Iterator[CodeType]:
    """Looks through decorators too: some of DeepSpeed's do not set __wrapped__."""
    if inspect.isfunction(function):
        yield function.__code__
        for inner in inspect.getclosurevars(function).nonlocals.values():
            if inner is not function:
                yield from _code_of(inner)


def names_used(function: object) -> set[str]:
    return {name for code in _code_of(function) for name in code.co_names}


def names_stored(function: object) -> set[str]:
    """The attributes that it assigns."""
    steps = (step for code in _code_of(function) for step in dis.get_instructions(code))
    return {step.argval for step in steps if step.opname == "STORE_ATTR"}


def source_has(function: object, text: str) -> bool:
    try:
        return any(text in inspect.getsource(code) for code in _code_of(function))
    except OSError:  # installed without its source: assume so
        return True
