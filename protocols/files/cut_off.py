"""Tells whether a table that another program writes was cut off within its last row.

A cut number is still a number, so nothing proves it. A last row without a line break is judged by the rows above it,
and by whether the file is still being written.
"""

import re
import time
from pathlib import Path

from protocols.files.table import Table

SETTLED_S = 5  # a file that has not changed for this long is no longer being written
_DECIMALS = re.compile(r"[+-]?\d*[.,](\d*)")
_BROKEN_OFF = re.compile(r"[+-]?\d+[.,]")
_ENOUGH_DECIMALS = 5  # a cut after this many changes nothing that matters


def without_cut_row(table: Table) -> tuple[Table, str | None]:
    """Return the table without its last row if that may be cut off, and then also a message that names the row."""
    if not table.open_ended or _ends_whole(table.rows) or (_has_settled(table.path) and not _breaks_off(table.rows)):
        return table, None
    cause = "may be cut off, so it is left out; if it is complete, end it with a line break"
    return table.only(list(range(len(table.rows) - 1))), str(table.error(-1, cause))


def _has_settled(path: Path) -> bool:
    try:
        return abs(time.time() - path.stat().st_mtime) >= SETTLED_S  # the writer's clock may be ahead
    except OSError:
        return False


def _breaks_off(rows: list[list[str]]) -> bool:
    """Return whether the last row lacks cells or ends in a decimal point, unlike every row above it."""
    *above, last = rows
    is_short = len(last) < min(map(len, above), default=0)
    return is_short or bool(_BROKEN_OFF.fullmatch(last[-1]) and not any(_BROKEN_OFF.fullmatch(r[-1]) for r in above))


def _ends_whole(rows: list[list[str]]) -> bool:
    """Return whether the last cell repeats one above it, or is written as fully as all of them."""
    *above, last = rows
    if not above or len(last) < min(map(len, above)):
        return False
    cell, others = last[-1], {row[len(last) - 1] for row in above if len(row) >= len(last)}
    if cell in others:
        return True
    decimals = [len(number[1]) for other in others if (number := _DECIMALS.fullmatch(other))]
    if own := _DECIMALS.fullmatch(cell):
        return len(own[1]) >= min(_ENOUGH_DECIMALS, max([1, *decimals]))
    return not decimals and len(cell.lstrip("+-")) >= max([1, *(len(other.lstrip("+-")) for other in others)])
