"""Prices, limits and forecasts over time."""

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
    zone: ZoneInfo
    start_s: float = 0.0
    step_s: float = 900.0
    rows: int = 0
    columns: dict[str, list[float]] = field(default_factory=dict)
    limits: frozenset[str] = frozenset()
    prices: "Series | None" = None  # one more column, with times of its own
    forecasts: "Series | None" = None  # likewise, for what is learned

    @property
    def end_s(self) -> float:
        return self.start_s + self.rows * self.step_s

    def row_at(self, time_s: float) -> int:
        """Outside the table, the same time on its nearest day stands in."""
        if not self.rows:
            return 0
        if time_s >= self.end_s:
            time_s -= (math.floor((time_s - self.end_s) / DAY_S) + 1) * DAY_S
            return int((time_s - self.start_s) // self.step_s) if time_s >= self.start_s else self.rows - 1
        if time_s < self.start_s:
            time_s += math.ceil((self.start_s - time_s) / DAY_S) * DAY_S
        return int((time_s - self.start_s) // self.step_s) if time_s < self.end_s else 0

    def value(self, signal: Signal, time_s: float) -> float:
        local = datetime.fromtimestamp(time_s, self.zone)
        return signal.at(local, lambda name: (holder := self._holding(name)).columns[name][holder.row_at(time_s)])

    def covers(self, signal: Signal, time_s: float) -> bool:
        """Whether its value at a moment is known, rather than taken from another day."""
        return all(layer.start_s <= time_s < layer.end_s for layer in map(self._holding, signal.columns))

    def _holding(self, column: str) -> "Series":
        return next((layer for layer in (self.prices, self.forecasts) if layer and column in layer.columns), self)

    def to_come(self, signal: Signal, time_s: float) -> list[float]:
        """Every value that a signal may take from a moment on."""
        first = (
            self.row_at(min(time_s, self.end_s - DAY_S))
            if time_s > self.start_s and self.rows * self.step_s > DAY_S
            else 0
        )
        return signal.possible(
            lambda name: self.columns[name][first:] if name in self.columns else self._holding(name).columns[name]
        )

    def on(self, grid: TimeGrid) -> dict[str, list[float]]:
        parts = [list(self._pieces(*edges)) for edges in pairwise(grid.edges_s)] if self.columns else []
        columns = {name: [self._over(name, part) for part in parts] for name in self.columns}
        for layer in (self.prices, self.forecasts):
            columns |= layer.on(grid) if layer else {}
        return columns

    def mean(self, column: str, start_s: float, end_s: float) -> float:
        return self._over(column, self._pieces(start_s, end_s))

    def _over(self, column: str, pieces: Iterable[tuple[int, float]]) -> float:
        """A period that spans several rows takes their mean, or their lowest if they are a limit."""
        values = self.columns[column]
        if column in self.limits:
            return min(values[row] for row, _ in pieces)
        return sum(values[row] * share for row, share in pieces)

    def _pieces(self, start_s: float, end_s: float) -> Iterable[tuple[int, float]]:
        at_s = start_s
        while at_s < end_s:
            until_s = min(end_s, at_s + self.step_s - (at_s - self.start_s) % self.step_s)
            yield self.row_at(at_s), (until_s - at_s) / (end_s - start_s)
            at_s = until_s

    def whole_grid(self, path: Path, step_minutes: int | None, remedy: str = "set planning.step_minutes") -> TimeGrid:
        """The periods of a plan over all rows."""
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
