"""A table for the terminal."""

from collections.abc import Sequence


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """Format rows as a table, with the first column aligned left and the others right."""
    first_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (first.ljust(first_width) + "".join(map(str.rjust, rest, (w + 3 for w in widths))) for first, *rest in rows)
    return "\n".join(line.rstrip() for line in lines)
