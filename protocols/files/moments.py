"""Parses dates and times in ISO 8601 and in the regional formats that spreadsheets write."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta, tzinfo

from protocols.errors import excerpt

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# An optional weekday and three date fields, then an optional time, zone name and UTC offset.
_WRITTEN = re.compile(
    r"(?:[a-z]{3,9},? )??(\d{1,4}|[a-z]{3,9})[-./ ]+(\d{1,2}|[a-z]{3,9})[-./, ]+(\d{1,4})"
    r"(?:[t, ]+(\d{1,2})[:.](\d\d)(?:[:.](\d\d)(?:[.,]\d+)?)? ?([ap]m)?)?"
    r" ?(z|utc|gmt)? ?([+-]\d\d(?::?\d\d)?)?"
)
_EXAMPLE = "write it like 2027-01-05T09:15:00+01:00"


class MomentError(ValueError):
    """A text is not a usable date and time. `index` is its position among the texts that were read together."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def read_moments(texts: Sequence[str], zone: tzinfo, *, rising: bool) -> list[datetime]:
    """Parse a column of times into aware datetimes. Times without an offset are local to `zone`.

    They are read together so that one unambiguous date decides whether day or month comes first in the rest. `rising`
    says that they are in order, which resolves the hour that repeats when daylight saving time ends.
    """
    candidates = []
    for index, text in enumerate(texts):
        candidates.append(_interpretations(text))
        if not any(candidates[-1]):
            raise MomentError(index, f"{excerpt(text)} is not a date and time; {_EXAMPLE}")
    moments: list[datetime] = []
    for index, moment in enumerate(_choose_order(texts, candidates, rising)):
        previous_s = moments[-1].timestamp() if rising and moments else None
        try:
            moments.append(moment if moment.tzinfo else _localise(moment, zone, previous_s))
        except ValueError as error:
            raise MomentError(index, f"{excerpt(texts[index])} {error}") from None
    return moments


def _interpretations(text: str) -> tuple[datetime | None, datetime | None]:
    """Parse a text once with the day first and once with the month first. An invalid result is None."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        pass
    else:
        return (moment, moment) if 1970 < moment.year < 2200 else (None, None)
    match = _WRITTEN.fullmatch(" ".join(text.lower().split()))
    if not match:
        return None, None
    first, second, third, *clock = match.groups()
    if len(first) == 4 and first.isdigit():
        orders = [(first, second, third)] * 2
    elif first.isalpha():
        orders = [(third, first, second)] * 2
    elif second.isalpha() or re.match(r"\d+\.", text):
        orders = [(third, second, first)] * 2
    else:
        orders = [(third, second, first), (third, first, second)]
    return _build(*orders[0], clock), _build(*orders[1], clock)


def _build(year: str, month: str, day: str, clock: list[str]) -> datetime | None:
    """Build a datetime from the groups of `_WRITTEN`, or return None if they are invalid."""
    hour, minute, second, am_pm, utc, offset = clock
    try:
        month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        date = f"{int(year) + (2000 if len(year) == 2 else 0):04}-{month_number:02}-{int(day):02}"
        midnight = datetime.fromisoformat(f"{date}T00:00{offset or ('Z' if utc else '')}")
    except ValueError:
        return None
    since_midnight = _time_of_day(hour, minute, second, am_pm)
    return midnight + since_midnight if since_midnight is not None and 1970 < midnight.year < 2200 else None


def _time_of_day(hour: str, minute: str, second: str, am_pm: str) -> timedelta | None:
    """Return the time since midnight, or None if it is invalid. Missing parts count as 0, and 24:00 is allowed."""
    hours = int(hour) % 12 + 12 * (am_pm == "pm") if am_pm else int(hour or 0)
    minutes, seconds = int(minute or 0), int(second or 0)
    if max(minutes, seconds) >= 60 or (am_pm and int(hour) not in (hours, *range(13))):
        return None
    since_midnight = timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return since_midnight if since_midnight <= timedelta(days=1) else None


def _choose_order(
    texts: Sequence[str], candidates: list[tuple[datetime | None, datetime | None]], rising: bool
) -> list[datetime]:
    """Choose day first or month first for the whole column. Raises MomentError if that is ambiguous.

    If both orders are valid and the times are rising, the order that spans fewer days is chosen.
    """
    day_first, month_first = ([pair[side] for pair in candidates] for side in (0, 1))
    valid_orders = [[m for m in order if m] for order in (day_first, month_first) if all(order)]
    if not valid_orders:
        index = max(day_first.index(None), month_first.index(None))
        raise MomentError(index, f"{excerpt(texts[index])} has day and month in another order than the rows above")
    if len(valid_orders) == 1 or valid_orders[0] == valid_orders[1]:
        return valid_orders[0]
    spans = [abs(order[-1].toordinal() - order[0].toordinal()) for order in valid_orders]
    if rising and spans[0] != spans[1]:
        return valid_orders[spans.index(min(spans))]
    index = next(i for i, pair in enumerate(candidates) if pair[0] != pair[1])
    raise MomentError(index, f"{excerpt(texts[index])} could have the day or the month first; {_EXAMPLE}")


def _localise(moment: datetime, zone: tzinfo, previous_s: float | None) -> datetime:
    """Attach a zone to a naive time. In the repeated hour, take the first occurrence if it is after `previous_s`."""
    early, late = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    if early.timestamp() > late.timestamp():
        raise ValueError(f"does not exist in {zone}: the clocks go forward")
    if early.timestamp() == late.timestamp():
        return early
    if previous_s is None:
        raise ValueError(f"occurs twice in {zone}: add its UTC offset")
    return early if early.timestamp() > previous_s else late
