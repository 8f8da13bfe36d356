"""The periods of a plan. They are equal in real time, so a local day may have 23, 24 or 25 hours."""

import math
from bisect import bisect_right
from collections.abc import Callable, Hashable, Sequence
from datetime import UTC, date, datetime, time
from functools import cached_property
from itertools import groupby, pairwise
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, AwareDatetime, Field, model_validator

from optimizer.spec import Spec, SpecError, Timezone

QUARTER_S, QUARTER_HOURS = 900, 0.25
DAY_S, DAY_QUARTERS = 86400, 96  # except on the day of a clock change
MAX_PERIODS = 40_000  # a leap year of quarter-hours has 35,136


def _divides_hour(minutes: int) -> int:
    if minutes < 1 or 60 % minutes:
        raise ValueError("must divide an hour, such as 5, 15, 30 or 60")
    return minutes


StepMinutes = Annotated[int, AfterValidator(_divides_hour)]


def quarter_start_s(time_s: float) -> int:
    """Return the start of the quarter-hour around a moment, which is the same in every time zone."""
    return int(time_s // QUARTER_S) * QUARTER_S


def day_of(time_s: float, zone: ZoneInfo) -> date:
    return datetime.fromtimestamp(time_s, zone).date()


def midnight_s(day: date, zone: ZoneInfo) -> int:
    """Return the moment at which a local day begins."""
    return int(datetime.combine(day, time(), zone).timestamp())


def slot_start_s(time_s: float, minutes: int, zone: ZoneInfo) -> int:
    """Return the start of the clock hour or quarter-hour around a moment. An hour that occurs twice is two slots."""
    local = datetime.fromtimestamp(math.floor(time_s), zone)
    return math.floor(time_s) - local.minute % minutes * 60 - local.second


class TimeGrid(Spec):
    """The consecutive periods of a plan. The first is shorter if the plan starts inside it."""

    start: AwareDatetime
    step_minutes: StepMinutes
    periods: int = Field(ge=1, le=MAX_PERIODS)
    timezone: Timezone
    elapsed_seconds: float = Field(default=0, ge=0)  # of the first period, when a plan starts inside it

    @model_validator(mode="after")
    def _starts_inside(self) -> Self:
        if self.elapsed_seconds > 60 * self.step_minutes - 1:
            raise SpecError(("elapsed_seconds",), "must end before the first period does")
        return self

    @classmethod
    def ahead(cls, now_s: float, hours: float, step_minutes: int, timezone: str) -> Self:
        """Make a grid from a moment on, with the first period cut short so that the others lie on the clock."""
        start_s = slot_start_s(now_s, step_minutes, ZoneInfo(timezone))
        return cls(
            start=datetime.fromtimestamp(start_s, UTC),
            step_minutes=step_minutes,
            periods=math.ceil(hours * 60 / step_minutes),
            timezone=timezone,
            elapsed_seconds=math.floor(now_s - start_s),
        )

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @cached_property
    def edges_s(self) -> list[float]:
        """The moment at which the plan starts, followed by the end of each period."""
        first_s = self.start.timestamp()
        later = (first_s + 60.0 * self.step_minutes * t for t in range(1, self.periods + 1))
        return [first_s + self.elapsed_seconds, *later]

    @cached_property
    def hours(self) -> list[float]:
        """The length of each period."""
        return [(end - start) / 3600 for start, end in pairwise(self.edges_s)]

    @cached_property
    def starts(self) -> list[datetime]:
        """The nominal start of each period on the local clock, which ignores `elapsed_seconds`."""
        return [self.local(time_s) for time_s in (self.start.timestamp(), *self.edges_s[1:-1])]

    def local(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, self.zone)

    def period_at(self, time_s: float) -> int | None:
        """Return the index of the period around a moment, or None outside the grid."""
        inside = self.start.timestamp() <= time_s < self.edges_s[-1]
        return max(0, bisect_right(self.edges_s, time_s) - 1) if inside else None

    def shares(self, from_s: float, to_s: float) -> dict[int, float]:
        """Return the share of each period that lies between two moments, where it is above zero."""
        edges, shares = self.edges_s, {}
        for t in range(max(0, bisect_right(edges, from_s) - 1), self.periods):
            if edges[t] >= to_s:
                break
            shares[t] = (min(to_s, edges[t + 1]) - max(from_s, edges[t])) / (edges[t + 1] - edges[t])
        return shares

    def runs(self, values: Sequence[float]) -> list[tuple[float, float, float]]:
        """Merge consecutive periods whose values agree to two places, and return each run's start, end and value."""
        runs = ((list(ts), value) for value, ts in groupby(range(self.periods), lambda t: round(values[t], 2) + 0.0))
        return [(self.starts[ts[0]].timestamp(), self.edges_s[ts[-1] + 1], value) for ts, value in runs]

    def grouped(self, key: Callable[[datetime], Hashable]) -> list[list[int]]:
        """Group the periods by a function of their local start."""
        groups: dict[Hashable, list[int]] = {}
        for t, start in enumerate(self.starts):
            groups.setdefault(key(start), []).append(t)
        return list(groups.values())

    def slots(self, minutes: int) -> list[list[int]]:
        """Return the periods of each clock hour or quarter-hour."""
        return self.grouped(lambda start: slot_start_s(start.timestamp(), minutes, self.zone))
