"""The cells of an xlsx workbook, as the text that a CSV file would hold."""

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
_LAST_ROW = 1_048_576  # of any sheet
Rows = Iterator[tuple[int, list[str]]]
_Row = TypeVar("_Row", bound=Sized)


@dataclass
class CellCounter:
    """Counts rows and cells, since short or empty ones take far more memory than they take room in a file."""

    path: Path
    times: int = 1  # the limits
    rows: int = 0
    cells: int = 0

    def counted(self, row: _Row) -> _Row:
        self.rows, self.cells = self.rows + 1, self.cells + len(row)
        most_rows, most_cells = self.times * MAX_ROWS, self.times * MAX_CELLS
        if self.rows > most_rows or self.cells > most_cells:
            limit = f"{most_rows:,} rows" if self.rows > most_rows else f"{most_cells:,} cells"
            raise InputError.at(self.path, None, f"has more than {limit}, empty ones included")
        return row


def is_workbook(path: Path) -> bool:
    with suppress(OSError):  # reading it as text will say why
        if path.is_file():  # a look into a pipe would use up its start
            with path.open("rb") as file:
                return file.read(4) == b"PK\x03\x04"
    return False


def sheets(path: Path) -> list[Rows]:
    """The rows of each sheet, with their numbers."""
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
                raise InputError.at(path, None, f"unpacks to more than {MAX_UNPACKED_MEGABYTES} MB")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            # Formatting may reach far beyond the values, and openpyxl makes up every empty cell on the way there.
            found, passed, kept = [], CellCounter(path, times=2), CellCounter(path)
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = _filled(path, map(passed.counted, sheet.iter_rows(values_only=True)))
                found.append(iter([(number, kept.counted(row)) for number, row in rows]))
            return found
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever the damage leads to
        raise InputError.at(path, None, f"cannot be read as an xlsx workbook ({type(error).__name__})") from None


def _filled(path: Path, rows: Iterable[Sequence[object]]) -> Rows:
    for number, row in enumerate(rows, 1):
        if number > _LAST_ROW:
            raise InputError.at(path, None, f"has a sheet of more than {_LAST_ROW:,} rows, so it is damaged")
        if row.count(None) < len(row):
            yield number, _texts(row)


def _texts(row: Sequence[object]) -> list[str]:
    last = next(place for place in reversed(range(len(row))) if row[place] is not None)
    return list(map(_text, row[: last + 1]))


def _text(cell: object) -> str:
    if isinstance(cell, datetime):
        # Times are stored as fractions of a day, so 10:15 may come back as 10:14:59.997.
        return (cell + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(cell, float):
        return f"{cell:.15e}"  # which no one can take for thousands
    return "" if cell is None else str(cell).strip()
