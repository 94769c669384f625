"""Argument types, and tables."""

import argparse
import json
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from ds_collage.memory import cards

_BYTE_UNITS = {"": 1, "b": 1} | {
    f"{prefix}{infix}b": base**power
    for power, prefix in enumerate("kmgt", 1)
    for infix, base in (("", 1000), ("i", 1024))
}


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def up_to(most: int) -> Callable[[str], int]:
    def bounded(text: str) -> int:
        if (number := positive(text)) > most:
            raise argparse.ArgumentTypeError(f"{text} is more than the limit of {most:,}")
        return number

    return bounded


def byte_size(text: str) -> int:
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([a-z]*)\s*", text.lower())
    if not match or match[2] not in _BYTE_UNITS or not float(match[1]):
        raise argparse.ArgumentTypeError(f"cannot read {text!r} as a size; write it like 500MB, 40GB or 24GiB")
    return int(float(match[1]) * _BYTE_UNITS[match[2]])


def memory_size(text: str) -> int:
    """GB means GiB here."""
    try:
        return byte_size(re.sub(r"(?i)([kmgt])b?\s*$", r"\1ib", text) if not text.strip().isdecimal() else "?")
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"cannot read {text!r} as a size; write it like 40GB or 512MB") from None


def card(name: str) -> int:
    try:
        return cards.offered_bytes(name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def gib(size: float) -> str:
    return f"{size / 2**30:.2f}"


def table(rows: Sequence[Sequence[object]]) -> str:
    """The first column is flush left, the others flush right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(report: Any) -> str:
    """JSON has no NaN or infinity, so they become null."""
    return json.dumps(_finite(report), indent=2)
