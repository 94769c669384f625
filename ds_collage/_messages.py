"""Wording and plain-text tables for messages and reports."""

import difflib
from collections.abc import Iterable, Sequence

TURN_IT_OFF = 'turn ds-collage off: remove the "collage" key or the Collage optimizer type, and unset DS_COLLAGE'


def closest(word: object, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    matches = difflib.get_close_matches(str(word).lower(), list(choices), n=1, cutoff=cutoff)
    return matches[0] if matches else None


def unknown(what: str, word: object, choices: Iterable[str]) -> str:
    """Returns a message such as: unknown mode 'pluss'. Did you mean 'plus'? Choose from: light, plus."""
    choices = list(choices)
    match = closest(word, choices)
    suggestion = f" Did you mean {match!r}?" if match else ""
    return f"unknown {what} {word!r}.{suggestion} Choose from: {', '.join(choices)}."


def one_line(error: BaseException, most: int = 300) -> str:
    """Shortens another library's error, which may run to pages, to one line."""
    text = " ".join(str(error).split()) or type(error).__name__
    text = f"{type(error).__name__}: {text}" if isinstance(error, LookupError | ArithmeticError) else text
    return text if len(text) <= most else f"{text[:most]}..."


def gib(size: float) -> str:
    return f"{size / 2**30:.2f}"


def table(rows: Sequence[Sequence[object]]) -> str:
    """Formats rows with the first column flush left and the others flush right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join("  ".join(line).rstrip() for line in lines)
