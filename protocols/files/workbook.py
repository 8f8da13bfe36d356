"""The cells of an xlsx workbook, as the text that a CSV file would hold."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

from protocols.errors import InputError

MAX_UNPACKED_MEGABYTES = 256
_MAX_COLUMNS = 2000
Rows = Iterator[tuple[int, list[str]]]


def is_workbook(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError:
        return False  # reading it as text will say why


def sheets(path: Path) -> list[Rows]:
    """The rows of each sheet, with their numbers."""
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
                raise InputError.at(path, None, f"unpacks to more than {MAX_UNPACKED_MEGABYTES} MB")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            found = []
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = enumerate(sheet.iter_rows(values_only=True), 1)
                found.append(iter([(n, [_text(cell) for cell in row[:_MAX_COLUMNS]]) for n, row in rows if any(row)]))
            return found
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever the damage leads to
        raise InputError.at(path, None, f"cannot be read as an xlsx workbook ({type(error).__name__})") from None


def _text(cell: object) -> str:
    if isinstance(cell, datetime):
        # Times are stored as fractions of a day, so 10:15 may come back as 10:14:59.997.
        return (cell + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(cell, float):
        return f"{cell:.15e}"  # which no one can take for thousands
    return "" if cell is None else str(cell).strip()
