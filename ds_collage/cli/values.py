"""Argument types, and JSON output."""

import argparse
import contextlib
import json
import math
import re
from collections.abc import Callable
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


def not_negative(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 0")
    return int(text)


def seed(text: str) -> int:
    if not re.fullmatch(r"[-+]?\d+", text.strip()) or not -(2**63) <= int(text) < 2**64:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number that fits in 64 bits")
    return int(text)


def finite(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def length(text: str) -> int:
    """Parses a number of tokens, where 32k means 32,768 as in a model's context length."""
    if match := re.fullmatch(r"(\d+)([km])", text.lower()):
        return positive(match[1]) << (10 if match[2] == "k" else 20)
    return positive(text)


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
    """Parses a size in which GB means GiB."""
    try:
        return byte_size(re.sub(r"(?i)([kmgt])b?\s*$", r"\1ib", text) if not text.strip().isdecimal() else "?")
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"cannot read {text!r} as a size; write it like 40GB or 512MB") from None


def known_card(name: str) -> cards.Card:
    try:
        return cards.find(name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(report: Any) -> str:
    """Formats a report. JSON has no NaN or infinity, so they become null."""
    return json.dumps(_finite(report), indent=2)
