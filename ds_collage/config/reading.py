"""Reads a ds_config in JSON or Hjson, in any common encoding."""

import json
from pathlib import Path
from typing import Any

import hjson

from ds_collage import _encoding

MAX_BYTES = 1 << 20
MAX_DEPTH = 32


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"the key {key!r} appears twice in one block; keep one")
        result[key] = value
    return result


def _check_depth(value: Any, depth: int = 1) -> None:
    if isinstance(value, dict | list):
        if depth > MAX_DEPTH:
            raise RecursionError
        for child in value.values() if isinstance(value, dict) else value:
            _check_depth(child, depth + 1)


def _parse(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError:
        pass
    if "\u201c" in text and '"' not in text:
        raise ValueError('it has typographic quotes, as a word processor writes them; use plain " quotes')
    try:
        return hjson.loads(text, object_pairs_hook=_without_duplicates)
    except IndexError as error:
        raise ValueError("it ends in the middle of a comment or value") from error


def read(path: Path, max_bytes: int = MAX_BYTES) -> dict[str, Any]:
    return parse(read_text(path, max_bytes), path)


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    if not path.is_file():
        raise ValueError(f"The config {path} {'is not a regular file' if path.exists() else 'does not exist'}.")
    if path.stat().st_size > max_bytes:
        raise ValueError(f"The config {path} is larger than the limit of {max_bytes >> 20} MiB. Is it the right file?")
    return path.read_text(_encoding.detect(path, "Save it as UTF-8."))


def parse(text: str, path: Path) -> dict[str, Any]:
    """Parses JSON or Hjson. `path` is for the messages."""
    try:
        config = _parse(text)
        _check_depth(config)
    except RecursionError:
        raise ValueError(f"The config {path} nests deeper than the limit of {MAX_DEPTH} levels.") from None
    except ValueError as error:
        raise ValueError(f"The config {path} is not valid JSON or Hjson: {error}") from error
    if not isinstance(config, dict) or not config:
        raise ValueError(f"The config {path} is empty or is not a {{...}} block of settings.")
    return config


def read_or_leave_to_deepspeed(path: Path) -> dict[str, Any] | None:
    """Like `read`, but returns None for an unreadable file that does not name ds-collage."""
    try:
        return read(path)
    except ValueError:
        with open(path, "rb") as file:
            if b"collage" in file.read(MAX_BYTES).replace(b"\0", b"").lower():
                raise
    return None
