"""Plain-text tables."""

from collections.abc import Sequence


def gib(size: float) -> str:
    return f"{size / 2**30:.2f}"


def table(rows: Sequence[Sequence[object]]) -> str:
    """The first column is flush left, the others flush right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join("  ".join(line).rstrip() for line in lines)
