"""Reads the cells of an xlsx workbook as the text that a CSV file would hold."""

import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import TypeVar

from protocols.errors import InputError

MAX_UNPACKED_MEGABYTES = 256
MAX_ROWS, MAX_CELLS = 2_000_000, 10_000_000
_LAST_ROW = 1_048_576  # the last row that an Excel sheet can have
Rows = Iterator[tuple[int, list[str]]]
_Row = TypeVar("_Row", bound=Sized)


@dataclass
class CellCounter:
    """Enforces the limits on rows and cells. Short or empty ones take far more space in memory than in a file."""

    path: Path
    limit_factor: int = 1  # multiplies MAX_ROWS and MAX_CELLS
    rows: int = 0
    cells: int = 0

    def counted(self, row: _Row) -> _Row:
        """Count a row and return it unchanged. Raises InputError once a limit is exceeded."""
        self.rows, self.cells = self.rows + 1, self.cells + len(row)
        max_rows, max_cells = self.limit_factor * MAX_ROWS, self.limit_factor * MAX_CELLS
        if self.rows > max_rows or self.cells > max_cells:
            limit = f"{max_rows:,} rows" if self.rows > max_rows else f"{max_cells:,} cells"
            raise InputError.at(self.path, None, f"has more than {limit}, empty ones included")
        return row


def is_workbook(path: Path) -> bool:
    """Tell whether a file starts with the ZIP signature, as every xlsx file does."""
    with suppress(OSError):  # reading it as text will say why
        if path.is_file():  # peeking into a pipe would consume its first bytes
            with path.open("rb") as file:
                return file.read(4) == b"PK\x03\x04"
    return False


def sheets(path: Path) -> list[Rows]:
    """Return the non-empty rows of each sheet, with their row numbers. Raises InputError."""
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
                raise InputError.at(path, None, f"unpacks to more than {MAX_UNPACKED_MEGABYTES} MB")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            # Formatting may reach far beyond the values, and openpyxl generates every empty cell up to there.
            found, scanned, kept = [], CellCounter(path, limit_factor=2), CellCounter(path)
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = _non_empty_rows(path, map(scanned.counted, sheet.iter_rows(values_only=True)))
                found.append(iter([(number, kept.counted(row)) for number, row in rows]))
            return found
    except InputError:
        raise
    except Exception as error:  # openpyxl raises all kinds of errors for a damaged file
        raise InputError.at(path, None, f"cannot be read as an xlsx workbook ({type(error).__name__})") from None


def _non_empty_rows(path: Path, rows: Iterable[Sequence[object]]) -> Rows:
    for number, row in enumerate(rows, 1):
        if number > _LAST_ROW:
            raise InputError.at(path, None, f"has a sheet of more than {_LAST_ROW:,} rows, so it is damaged")
        if row.count(None) < len(row):
            yield number, _texts(row)


def _texts(row: Sequence[object]) -> list[str]:
    """Convert a row to text, dropping its trailing empty cells."""
    last = next(index for index in reversed(range(len(row))) if row[index] is not None)
    return list(map(_text, row[: last + 1]))


def _text(cell: object) -> str:
    if isinstance(cell, datetime):
        # Times are stored as fractions of a day, so 10:15 may come back as 10:14:59.997.
        return (cell + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(cell, float):
        return f"{cell:.15e}"  # in this notation the point cannot be taken for a thousands separator
    return "" if cell is None else str(cell).strip()
