"""The one reader of tables, CSV or xlsx: finds the header, the separator and the decimal mark by itself."""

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
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}


class NoSuchColumn(InputError):
    pass


def name_key(name: str) -> str:
    """What is compared when a name in a table is matched: not its case, spaces or Unicode form."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


@dataclass(frozen=True)
class Table:
    path: Path
    header_line: int
    header: list[str]
    lines: list[int]
    rows: list[list[str]]
    separator: str

    @classmethod
    def of_columns(cls, name: str, columns: Mapping[str, Iterable[object]]) -> "Table":
        """Values from a program get the same checks as a file's. Lines count rows, from 1."""
        cells = {str(column): list(map(str, values)) for column, values in columns.items()}
        if len(lengths := set(map(len, cells.values()))) > 1:
            counts = ", ".join(f"{column} has {len(values)}" for column, values in cells.items())
            raise InputError.at(name, None, f"its columns differ in length: {counts}")
        lines = list(range(1, max(lengths, default=0) + 1))
        return cls(Path(name), 0, list(cells), lines, list(map(list, zip(*cells.values(), strict=True))), "")

    def error(self, row: int, cause: str) -> InputError:
        return InputError.at(self.path, self.lines[row], cause)

    def has(self, column: str) -> bool:
        return name_key(column) in self._places

    def only(self, rows: list[int]) -> "Table":
        return replace(self, lines=[self.lines[row] for row in rows], rows=[self.rows[row] for row in rows])

    def rewritten(self, column: str, change: Callable[[str], str]) -> "Table":
        """That column alone, with each cell changed."""
        return replace(self, header=[column], rows=[[change(text)] for text in self.texts(column)])

    def texts(self, column: str) -> list[str]:
        places = self._places.get(name_key(column), [])
        if len(places) != 1:
            cause = f"no column is called {column!r}{suggestion(column, self.header)}"
            raise (InputError if places else NoSuchColumn).at(
                self.path, self.header_line, f"{column!r} heads two columns" if places else cause
            )
        return [row[places[0]] if places[0] < len(row) else "" for row in self.rows]

    def numbers(self, column: str, lowest: float = -math.inf, highest: float = math.inf) -> list[float]:
        """A column that has nothing but flags may have them as true and false."""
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
        """Times without an offset are local to `zone`."""
        count = len(self.rows)
        try:
            moments = read_moments([text for c in columns for text in self.texts(c)], zone, rising=rising)
        except MomentError as error:
            raise self.error(error.index % count, f"{columns[error.index // count]}: {error}") from None
        return [moments[i * count : (i + 1) * count] for i in range(len(columns))]

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.header):
            places.setdefault(name_key(name), []).append(place)
        return places

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell uses in a way that cannot be a thousands separator."""
        cells = {cell for row in self.rows for cell in row}
        marks = {"," for c in cells if _DECIMAL_COMMA.fullmatch(c) and not _GROUPED[","].fullmatch(c)}
        marks |= {"." for c in cells if re.fullmatch(r"[+-]?[\d,]*\.\d+", c) and not _GROUPED["."].fullmatch(c)}
        if not marks and self.separator == ";" and any("," in cell for cell in cells):
            return {","}
        return marks

    def _number(self, written: str) -> float:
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
    """The header is the first row that has every required column."""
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
    """In CSV with any separator, or on any sheet of a workbook. Titles, remarks and empty rows do not count.

    Given `text`, no file is opened.
    """
    if text is None and is_workbook(path):
        candidates = (("", rows) for rows in sheets(path))
    else:
        text = read_text(path, MAX_MEGABYTES) if text is None else text
        candidates = ((separator, _csv_rows(path, text, separator)) for separator in ",;\t|")
    for separator, every_row in candidates:
        rows = ((line, cells) for line, cells in every_row if any(cells) and not _is_remark(cells))
        for line, header in islice(rows, _MAX_TITLE_ROWS):
            if is_header(header):
                body = list(rows)
                for row_line, row in body if separator else ():
                    if any(row[len(header) :]):
                        cause = f"has {len(row)} cells for {len(header)} columns; is a decimal comma unquoted?"
                        raise InputError.at(path, row_line, cause)
                return Table(path, line, header, [n for n, _ in body], [row for _, row in body], separator)
    return None


def _is_remark(cells: list[str]) -> bool:
    return cells[0].startswith("#") and (cells[0].startswith("# ") or not any(cells[1:]))


def _csv_rows(path: Path, text: str, separator: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in map(CellCounter(path).counted, reader):
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError.at(path, reader.line_num, f"is not a table: {error}") from None
