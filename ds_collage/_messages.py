"""Wording shared by error messages."""

import difflib
from collections.abc import Iterable


def closest(word: object, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    matches = difflib.get_close_matches(str(word).lower(), list(choices), n=1, cutoff=cutoff)
    return matches[0] if matches else None


def unknown(what: str, word: object, choices: Iterable[str]) -> str:
    """For example: unknown mode 'pluss'. Did you mean 'plus'? Choose from: light, plus."""
    choices = list(choices)
    match = closest(word, choices)
    suggestion = f" Did you mean {match!r}?" if match else ""
    return f"unknown {what} {word!r}.{suggestion} Choose from: {', '.join(choices)}."


def one_line(error: BaseException, most: int = 300) -> str:
    """Another library's error, which may run to pages."""
    text = " ".join(str(error).split()) or type(error).__name__
    text = f"{type(error).__name__}: {text}" if isinstance(error, LookupError | ArithmeticError) else text
    return text if len(text) <= most else f"{text[:most]}..."
