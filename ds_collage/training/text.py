"""Streams a text or JSON Lines file into a cache of tokens, so that memory does not grow with the file."""

import codecs
import hashlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from ds_collage import _atomic, _encoding
from ds_collage.op_builder import locking
from ds_collage.training.tokenizing import Tokenizer

_CHUNK_CHARACTERS = 1 << 16
MAX_RECORD_CHARACTERS = 1 << 26


def _is_json_lines(path: Path, file: TextIO) -> bool:
    if path.suffix.lower() in (".jsonl", ".ndjson"):
        return True
    first = file.read(1 << 20).lstrip("\ufeff \t\n").partition("\n")[0]
    file.seek(0)
    if path.suffix.lower() == ".json" and (first.startswith("[") or first.strip() == "{"):
        raise ValueError(f"{path} is one JSON document. Write one object a line (JSON Lines), or plain text.")
    try:
        return first.startswith("{") and isinstance(json.loads(first), dict)
    except (ValueError, RecursionError):
        return False


def _records(path: Path, file: TextIO, key: str) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: file.readline(MAX_RECORD_CHARACTERS), ""), 1):
        if len(line) == MAX_RECORD_CHARACTERS:
            raise ValueError(
                f"{path}, line {number}, is longer than the limit of {MAX_RECORD_CHARACTERS:,} characters."
            )
        if not (line := line.lstrip("\ufeff").strip()):
            continue
        try:
            record = json.loads(line)
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f"{path}, line {number}, is not JSON ({error}). JSON Lines has one object a line."
            ) from None
        if not isinstance(record, dict) or not isinstance(record.get(key), str):
            keys = f" Its keys are: {', '.join(record)}." if isinstance(record, dict) else ""
            raise ValueError(f"{path}, line {number}, has no text under {key!r}.{keys} Name the key with --text-key.")
        yield record[key].replace("\r\n", "\n").removesuffix("\n") + "\n"


def read(path: Path, encoding: str | None = None, key: str = "text") -> Iterator[str]:
    """Yields the text in pieces, cut at the same places in any encoding, so that the tokens are the same."""
    if encoding is None:
        encoding = _encoding.detect(path, "Pass --encoding with its name, such as cp1251, or save it as UTF-8.")
        if encoding == "cp1252":
            print(f"{path} is not UTF-8. Reading it as Windows-1252; --encoding names another.", file=sys.stderr)
    try:
        codecs.lookup(encoding)
        with open(path, encoding=encoding) as file:
            plain = iter(lambda: file.read(_CHUNK_CHARACTERS), "")
            parts = _records(path, file, key) if _is_json_lines(path, file) else plain
            pending = next(parts, "").removeprefix("\ufeff")
            for part in parts:
                pending += part
                while len(pending) > _CHUNK_CHARACTERS:
                    # Tokenizers join a space to the word after it.
                    cut = max(pending.rfind(" ", 0, _CHUNK_CHARACTERS), 0) or _CHUNK_CHARACTERS
                    yield pending[:cut]
                    pending = pending[cut:]
            if pending:
                yield pending.removesuffix("\n") + "\n"
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is not a text encoding that Python knows.") from None
    except UnicodeError as error:
        raise ValueError(f"{path} is not in the encoding {encoding}: {error}") from None


def _cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ds-collage"
    return Path(os.environ.get("DS_COLLAGE_CACHE") or default)


def tokens(path: Path, tokenizer: Tokenizer, encoding: str | None = None, key: str = "text") -> np.ndarray:
    """Returns the tokens, memory-mapped from the cache, which the first rank to arrive fills."""
    if not path.is_file():
        raise ValueError(f"The text {path} {'is not a regular file' if path.exists() else 'does not exist'}.")
    status, dtype = path.stat(), np.min_scalar_type(tokenizer.size - 1)
    identity = str(path.resolve()), status.st_size, status.st_mtime_ns, tokenizer.identity, encoding, key
    cached = _cache_folder() / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}.tokens"
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        with locking.locked(cached.with_suffix(".lock")):
            if not cached.exists():
                for abandoned in locking.abandoned(cached.parent.glob(f".{cached.name}.*")):
                    abandoned.unlink()
                with _atomic.replacing(cached, mark=locking.node_mark()) as partial, open(partial, "wb") as file:
                    for piece in read(path, encoding, key):
                        file.write(np.asarray(tokenizer.encode(piece), dtype).tobytes())
    except OSError as error:
        raise ValueError(
            f"Cannot cache the tokens of {path}: {error}. DS_COLLAGE_CACHE names another folder."
        ) from error
    if not cached.stat().st_size:
        raise ValueError(f"The text {path} is empty.")
    return np.memmap(cached, dtype, "r")
