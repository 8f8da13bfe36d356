"""Holds prices, limits and forecasts as time series, and resamples them to a plan's periods."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from optimizer.signal import Signal
from optimizer.timegrid import DAY_S, MAX_PERIODS, TimeGrid
from protocols.errors import InputError


@dataclass(frozen=True)
class Series:
    """A table of named columns with evenly spaced rows, which supplies the values of the site file's signals.

    Prices and learned forecasts come from other sources with other times, so each is a nested series of its own.
    """

    zone: ZoneInfo
    start_s: float = 0.0
    step_s: float = 900.0
    rows: int = 0
    columns: dict[str, list[float]] = field(default_factory=dict)
    limits: frozenset[str] = frozenset()  # the columns that are limits, and so are never averaged
    prices: "Series | None" = None  # the price column from a feed or a price file
    forecasts: "Series | None" = None  # the columns that are learned
    fallbacks: tuple["Series", ...] = ()  # for the columns that the series file does not supply at present

    @property
    def end_s(self) -> float:
        return self.start_s + self.rows * self.step_s

    def row_at(self, time_s: float) -> int:
        """Return the index of the row for a moment. Outside the table, the same time on the nearest day is used."""
        if not self.rows:
            return 0
        if time_s >= self.end_s:
            time_s -= (math.floor((time_s - self.end_s) / DAY_S) + 1) * DAY_S
            return int((time_s - self.start_s) // self.step_s) if time_s >= self.start_s else self.rows - 1
        if time_s < self.start_s:
            time_s += math.ceil((self.start_s - time_s) / DAY_S) * DAY_S
        return int((time_s - self.start_s) // self.step_s) if time_s < self.end_s else 0

    def value(self, signal: Signal, time_s: float) -> float:
        """Return a signal's value at a moment."""
        local = datetime.fromtimestamp(time_s, self.zone)
        return signal.at(local, lambda name: (layer := self._layer_with(name)).columns[name][layer.row_at(time_s)])

    def covers(self, signal: Signal, time_s: float) -> bool:
        """Return whether a signal's value at a moment is known, rather than taken from another day."""
        return all(layer.start_s <= time_s < layer.end_s for layer in map(self._layer_with, signal.columns))

    def _layer_with(self, column: str) -> "Series":
        """Return the series that has a column: a nested one, or this one."""
        return next((layer for layer in self._nested if layer and column in layer.columns), self)

    @property
    def _nested(self) -> tuple["Series | None", ...]:
        return self.prices, self.forecasts, *self.fallbacks

    def to_come(self, signal: Signal, time_s: float) -> list[float]:
        """Return every value that a signal may take from a moment on.

        The table's last day always counts, because it is repeated beyond the table's end.
        """
        first = (
            self.row_at(min(time_s, self.end_s - DAY_S))
            if time_s > self.start_s and self.rows * self.step_s > DAY_S
            else 0
        )
        return signal.possible(
            lambda name: self.columns[name][first:] if name in self.columns else self._layer_with(name).columns[name]
        )

    def on(self, grid: TimeGrid) -> dict[str, list[float]]:
        """Resample every column, with those of the nested series, to the periods of a grid."""
        parts = [list(self._row_shares(*edges)) for edges in pairwise(grid.edges_s)] if self.columns else []
        columns = {name: [self._combine(name, part) for part in parts] for name in self.columns}
        for layer in self._nested:
            columns |= layer.on(grid) if layer else {}
        return columns

    def mean(self, column: str, start_s: float, end_s: float) -> float:
        """Return a column's mean over a span of time, or its lowest value if it is a limit."""
        return self._combine(column, self._row_shares(start_s, end_s))

    def _combine(self, column: str, pieces: Iterable[tuple[int, float]]) -> float:
        """Combine the rows that a period spans into their weighted mean, or their lowest value if they are a limit."""
        values = self.columns[column]
        if column in self.limits:
            return min(values[row] for row, _ in pieces)
        return sum(values[row] * share for row, share in pieces)

    def _row_shares(self, start_s: float, end_s: float) -> Iterable[tuple[int, float]]:
        """Yield each row that a span of time touches, with its share of that span."""
        from_s = start_s
        while from_s < end_s:
            until_s = min(end_s, from_s + self.step_s - (from_s - self.start_s) % self.step_s)
            yield self.row_at(from_s), (until_s - from_s) / (end_s - start_s)
            from_s = until_s

    def whole_grid(self, path: Path, step_minutes: int | None, remedy: str = "set planning.step_minutes") -> TimeGrid:
        """Return the time grid of a plan over all rows. Raise InputError, naming `path`, if the rows do not fit one."""
        minutes = step_minutes or self.step_s / 60
        if minutes != int(minutes) or 60 % minutes:
            raise InputError.at(path, None, f"its rows are {minutes:g} minutes apart; {remedy}")
        periods, rest_s = map(int, divmod(self.rows * self.step_s, 60 * minutes))
        if rest_s:
            raise InputError.at(path, None, f"its last rows fill only part of a period of {minutes:g} minutes")
        if periods > MAX_PERIODS:
            raise InputError.at(path, None, f"covers {periods} periods; a plan has at most {MAX_PERIODS}")
        start = datetime.fromtimestamp(self.start_s, self.zone)
        return TimeGrid(start=start, step_minutes=int(minutes), periods=periods, timezone=self.zone.key)
