"""Detects a text file's encoding, and warns or raises when that is uncertain."""

import codecs
import re
from pathlib import Path

from charset_normalizer import from_bytes

from ds_collage._errors import warn

_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLOCK = 1 << 20
_SAMPLE = 1 << 16
# Western text has an accent or a curly quote here and there. Cyrillic, Greek or CJK text is mostly such bytes.
# This rule decides, because charset-normalizer finds fault with about one Western file in seventy.
_WESTERN_SHARE_IN_RUNS = 0.2


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with open(path, encoding=encoding) as file:
            while file.read(_BLOCK):
                pass
    except UnicodeError:
        return False
    return True


def _why_not_western(path: Path) -> str | None:
    high = in_runs = in_utf8 = 0
    with open(path, "rb") as file:
        while block := file.read(_BLOCK):
            runs = re.findall(rb"[\x80-\xff]+", block)
            high += sum(map(len, runs))
            in_runs += sum(len(run) for run in runs if len(run) > 2)
            in_utf8 += sum(len(run) for run in runs if "\ufffd" not in run.decode("utf-8", "replace"))
    if in_utf8 > 0.02 * high:
        return "it is partly UTF-8, so it is damaged or mixes encodings"
    if in_runs > max(3, _WESTERN_SHARE_IN_RUNS * high) or not _decodes(path, "cp1252"):
        return "it is not UTF-8, and several legacy code pages would fit it"
    return None


def _likelier_than_western(path: Path) -> str | None:
    sample = bytearray()
    with open(path, "rb") as file:
        while len(sample) < _SAMPLE and (line := file.readline(_SAMPLE)):
            sample += b"" if line.isascii() else line
    guesses = from_bytes(sample)
    best, western = guesses.best(), [guess for guess in guesses if "cp1252" in guess.could_be_from_charset]
    if best is None or (western and best.coherence <= western[0].coherence + 0.02):
        return None
    return best.encoding


def detect(path: Path, remedy: str) -> str:
    """Returns the name of the file's encoding. `remedy` ends each error message."""
    with open(path, "rb") as file:
        head = file.read(4096)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            if not _decodes(path, encoding):
                raise ValueError(f"{path} is marked as {encoding.removesuffix('-sig')} but is damaged. {remedy}")
            return encoding
    if b"\0" in head:
        guess = from_bytes(
            head, cp_isolation=["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"], threshold=0.5
        ).best()
        if guess is None or "\0" in str(guess) or not _decodes(path, guess.encoding):
            raise ValueError(f"{path} has NUL bytes, so it is binary or in an unusual encoding. {remedy}")
        return guess.encoding
    if _decodes(path, "utf-8"):
        return "utf-8"
    likelier = _likelier_than_western(path)
    if reason := _why_not_western(path):
        guessed = f" (perhaps {likelier})" if likelier and "legacy" in reason else ""
        raise ValueError(f"Cannot tell the encoding of {path}: {reason}{guessed}. {remedy}")
    if likelier:
        warn(f"{path} is read as Windows-1252, but may be in {likelier}. If so: {remedy}")
    return "cp1252"
