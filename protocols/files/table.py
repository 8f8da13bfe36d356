"""Reads tables from CSV or xlsx files, detecting the header row, the separator and the decimal mark."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from functools import cached_property
from itertools import islice
from pathlib import Path

from protocols.errors import InputError, excerpt, suggestion
from protocols.files.moments import MomentError, read_moments
from protocols.files.text import read_text
from protocols.files.workbook import CellCounter, Rows, is_workbook, sheets

MAX_MEGABYTES = 64
_MAX_TITLE_ROWS = 30
_FLAGS = {"true": 1.0, "false": 0.0}
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*|\d{1,3}([. ]\d{3})+),\d+(e[+-]?\d+)?", re.IGNORECASE)
# By mark: a whole number that uses it as a thousands separator.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}


class NoSuchColumn(InputError):
    """A table lacks a column that was asked for."""


def name_key(name: str) -> str:
    """Normalise a name for matching, so that case, Unicode form and spaces versus underscores do not matter."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


@dataclass(frozen=True)
class Table:
    """A table of text cells. Its methods parse a column, and raise InputError with the line of a bad cell."""

    path: Path
    header_line: int
    header: list[str]
    lines: list[int]  # the line number of each row
    rows: list[list[str]]
    separator: str  # empty unless the table is from a CSV file
    open_ended: bool = False  # no line break follows the last row

    @classmethod
    def of_columns(cls, name: str, columns: Mapping[str, Iterable[object]]) -> "Table":
        """Build a table from Python values, so that they get the same checks as a file. Lines count rows from 1."""
        cells = {str(column): list(map(str, values)) for column, values in columns.items()}
        if len(lengths := set(map(len, cells.values()))) > 1:
            counts = ", ".join(f"{column} has {len(values)}" for column, values in cells.items())
            raise InputError.at(name, None, f"its columns differ in length: {counts}")
        lines = list(range(1, max(lengths, default=0) + 1))
        return cls(Path(name), 0, list(cells), lines, list(map(list, zip(*cells.values(), strict=True))), "")

    def error(self, row: int, cause: str) -> InputError:
        return InputError.at(self.path, self.lines[row], cause)

    def has(self, column: str) -> bool:
        return name_key(column) in self._column_indices

    def only(self, rows: list[int]) -> "Table":
        """Return a table of only the rows with these indices."""
        return replace(self, lines=[self.lines[row] for row in rows], rows=[self.rows[row] for row in rows])

    def rewritten(self, column: str, change: Callable[[str], str]) -> "Table":
        """Return a table of only this column, with `change` applied to each cell."""
        return replace(self, header=[column], rows=[[change(text)] for text in self.texts(column)])

    def texts(self, column: str) -> list[str]:
        """Return a column's cells. Raises InputError unless exactly one column has that name."""
        indices = self._column_indices.get(name_key(column), [])
        if len(indices) != 1:
            cause = f"no column is called {column!r}{suggestion(column, self.header)}"
            raise (InputError if indices else NoSuchColumn).at(
                self.path, self.header_line, f"{column!r} heads two columns" if indices else cause
            )
        return [row[indices[0]] if indices[0] < len(row) else "" for row in self.rows]

    def numbers(self, column: str, lowest: float = -math.inf, highest: float = math.inf) -> list[float]:
        """Parse a column as numbers within a range. A column of only 0 and 1 may also use true and false."""
        numbers, texts = [], self.texts(column)
        flags = all(text.lower() in _FLAGS or re.fullmatch(r"[01]([.,]0+)?", text) for text in texts)
        for row, text in enumerate(texts):
            try:
                numbers.append(_FLAGS[text.lower()] if flags and text.isalpha() else self._number(text))
            except ValueError as error:
                raise self.error(row, f"{column}: {error}") from None
            if not lowest <= numbers[-1] <= highest:
                raise self.error(row, f"{column}: {text} is not between {lowest:g} and {highest:g}")
        return numbers

    def moments(self, *columns: str, zone: tzinfo, rising: bool = False) -> list[list[datetime]]:
        """Parse columns as times, with one list for each column. Times without an offset are local to `zone`."""
        count = len(self.rows)
        try:
            moments = read_moments([text for c in columns for text in self.texts(c)], zone, rising=rising)
        except MomentError as error:
            raise self.error(error.index % count, f"{columns[error.index // count]}: {error}") from None
        return [moments[i * count : (i + 1) * count] for i in range(len(columns))]

    @cached_property
    def _column_indices(self) -> dict[str, list[int]]:
        indices: dict[str, list[int]] = {}
        for index, name in enumerate(self.header):
            indices.setdefault(name_key(name), []).append(index)
        return indices

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks in use, judged by the cells in which the mark cannot be a thousands separator."""
        cells = {cell for row in self.rows for cell in row}
        marks = {"," for c in cells if _DECIMAL_COMMA.fullmatch(c) and not _GROUPED[","].fullmatch(c)}
        marks |= {"." for c in cells if re.fullmatch(r"[+-]?[\d,]*\.\d+", c) and not _GROUPED["."].fullmatch(c)}
        if not marks and self.separator == ";" and any("," in cell for cell in cells):
            return {","}
        return marks

    def _number(self, written: str) -> float:
        """Parse a number with either decimal mark and optional digit grouping. Raises ValueError if it is ambiguous."""
        text = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3})", "", written).replace("\u2212", "-")
        if "," in text and "." in text:
            thousands, decimals = sorted(",.", key=text.index)
            whole, _, fraction = text.partition(decimals)
            if _GROUPED[thousands].fullmatch(whole):
                text = f"{whole.replace(thousands, '')}.{fraction}"
        elif _GROUPED[","].fullmatch(text) or (_GROUPED["."].fullmatch(text) and "," in self._decimal_marks):
            mark = "," if "," in text else "."
            if len(self._decimal_marks) != 1:
                raise ValueError(f"the {mark!r} in {written} could mark decimals or thousands")
            text = text if mark in self._decimal_marks else text.replace(mark, "")
        try:
            number = float(text.replace(",", ".").replace("_", "?"))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise ValueError(f"{excerpt(written)} is not a number" if written else "the cell is empty")
        return number


Source = Path | Table


def path_of(source: Source) -> Path:
    return source.path if isinstance(source, Table) else source


def read_table(path: Source, required: Sequence[str]) -> Table:
    """Read a table whose header is the first row that has every required column. Raises InputError."""
    if isinstance(path, Table):
        for name in required:
            path.texts(name)
        return path
    wanted, seen = {name_key(name) for name in required}, []

    def complete(header: list[str]) -> bool:
        seen.append(header)
        return wanted <= set(map(name_key, header))

    if table := find_table(path, complete):
        return table
    if not seen:
        raise InputError.at(path, None, f"is empty; it needs the columns {', '.join(required)}")
    header = max(seen, key=lambda row: (len(wanted & set(map(name_key, row))), len(row)))
    missing = next(name for name in required if name_key(name) not in map(name_key, header))
    cause = f"no column is called {missing!r} (found: {excerpt(', '.join(header))})"
    raise NoSuchColumn.at(path, None, f"{cause}; the header must be among the first {_MAX_TITLE_ROWS} rows")


def find_table(path: Path, is_header: Callable[[list[str]], bool], text: str | None = None) -> Table | None:
    """Find the first table whose header satisfies `is_header`, trying each CSV separator or each sheet.

    Title rows above the header, comments and empty rows are skipped. If `text` is given, no file is opened.
    """
    if text is None and is_workbook(path):
        candidates = (("", rows) for rows in sheets(path))
    else:
        text = read_text(path, MAX_MEGABYTES) if text is None else text
        candidates = ((separator, _csv_rows(path, text, separator)) for separator in ",;\t|")
    for separator, every_row in candidates:
        rows = ((line, cells) for line, cells in every_row if any(cells) and not _is_comment(cells))
        for line, header in islice(rows, _MAX_TITLE_ROWS):
            if is_header(header):
                body = list(rows)
                if separator:
                    _refuse_extra_cells(path, header, body)
                open_ended = bool(text and body and body[-1][0] > text.count("\n"))
                return Table(path, line, header, [n for n, _ in body], [row for _, row in body], separator, open_ended)
    return None


def _refuse_extra_cells(path: Path, header: list[str], body: list[tuple[int, list[str]]]) -> None:
    """Raise InputError for a CSV row with values beyond the last column, since its cells may have shifted."""
    for line, row in body:
        if any(row[len(header) :]):
            cause = f"has {len(row)} cells for {len(header)} columns; is a decimal comma unquoted?"
            raise InputError.at(path, line, cause)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and (cells[0].startswith("# ") or not any(cells[1:]))


def _csv_rows(path: Path, text: str, separator: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in map(CellCounter(path).counted, reader):
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError.at(path, reader.line_num, f"is not a table: {error}") from None
