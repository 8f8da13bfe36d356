"""Tells a motor's start from a lasting load, on one constraint.

A start is over before a car can follow a reduction, so answering it protects nothing and costs energy, writes and
pauses. But its first reading looks like that of any other load. Every rise is therefore answered at once, unless the
building has recently shown a start of about that size. Such a rise is waited out for `_START_S`, and answered if it is
still there. Starts that are waited out still heat the fuse, so their mean is kept free.

Values are in the constraint's unit, A or kW.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gateway.control.connectors import FOLLOW_S
from gateway.control.controlled import METER_LAG_S
from gateway.control.state import Timed

_START_S = 4.5  # a rise that readings show for this long is a lasting load
_RAMP_S = 2.5  # a further rise this soon is part of the same one
_SLOWEST_METER_S = 6  # with longer between readings, a lasting load would go unanswered for too long
_SIMILAR = 0.6, 1.25  # the sizes that pass for a known start, relative to it
_REMEMBERED_S = 1800
_REMEMBERED_STARTS = 8
# The most that waiting may add to the integral of (current / limit)² - 1. That is 3.3 s at twice the limit.
_HEAT_BUDGET_S = 10
_MEAN_S = 60  # the time constant of the starts' mean


class Scale(NamedTuple):
    """What a load on one constraint is compared with."""

    limit: float
    significant: float  # a smaller rise is noise
    tolerated: float  # by how much starts may lift the RMS load above the limit


class Change(NamedTuple):
    """What one reading says of the building's load."""

    before: float
    value: float
    proven: float  # the least that it can be; `value` may be left over from an earlier reading
    meter: Timed
    before_s: float  # the time of the previous reading


class Rise(NamedTuple):
    """A rise that is not yet known to be either a start or a lasting load."""

    base: float  # the load before it
    first_size: float  # its first reading may show only a part of it
    size: float
    since_s: float
    waiting: bool  # it is taken for a start, and is not answered


class Starts(NamedTuple):
    """The starts that have been seen on one constraint."""

    known: tuple[Timed, ...] = ()  # their sizes, oldest first
    rise: Rise | None = None
    mean: float = 0.0  # the steady load that would heat as much as the starts that were waited out

    def without_start(self, value: float) -> float:
        """Return the building's load, less a start that is being waited out."""
        return self.rise.base if self.rise and self.rise.waiting else value

    def reserve(self, scale: Scale) -> float:
        """Return what must be kept free, so that frequent starts do not overload the constraint on average."""
        return max(0.0, self.mean - scale.tolerated)


def update(starts: Starts, change: Change, scale: Scale) -> Starts:
    """Return the starts after a new reading."""
    now_s, rise = change.meter.time_s, starts.rise
    known = tuple(start for start in starts.known if now_s - start.time_s < _REMEMBERED_S)
    if rise:
        known, rise = _followed(rise, known, change, scale)
    if change.value - change.before >= scale.significant and not (rise and now_s - rise.since_s <= _RAMP_S):
        size = change.value - change.before
        rise = Rise(change.before, size, size, now_s, waiting=True)
    if rise and rise.waiting and not _may_wait(rise, known, change, scale.limit):
        rise = rise._replace(waiting=False)
    excess = change.value - rise.base if rise and rise.waiting else 0.0
    heat = excess + excess**2 / (2 * scale.limit) if excess else 0.0
    weight = 1 - math.exp(-abs(now_s - change.before_s) / _MEAN_S)
    return Starts(known, rise, starts.mean + weight * (heat - starts.mean))


def _followed(
    rise: Rise, known: tuple[Timed, ...], change: Change, scale: Scale
) -> tuple[tuple[Timed, ...], Rise | None]:
    """Return the known starts, and the rise unless this reading shows what it was."""
    now_s, half = change.meter.time_s, rise.base + rise.size / 2
    age_s = now_s - rise.since_s
    # While cars follow a reduction, a reading cannot show whether the rise is still there.
    if age_s > _START_S + FOLLOW_S + METER_LAG_S:
        return known, None
    still_falling = rise.base + scale.significant < change.value < change.before - scale.significant
    if rise.waiting and still_falling and age_s < _START_S:  # what is left of it is not yet the running current
        return known, rise
    if change.value <= half:  # a motor that goes on running takes a fraction of its starting current
        for size in (rise.first_size, rise.size):
            known = (*(start for start in known if abs(start.value - size) > 0.1 * size), Timed(size, now_s))
        return known[-_REMEMBERED_STARTS:], None
    if age_s >= _START_S and change.proven > half:
        return tuple(start for start in known if not _resembles(rise, [start])), None
    size = max(rise.size, change.value - rise.base)
    return known, rise._replace(size=size, waiting=rise.waiting and age_s < _START_S)


def _resembles(rise: Rise, starts: Sequence[Timed]) -> bool:
    """Return whether a rise's size is within the range of some starts. Readings catch a start at any stage."""
    sizes = [start.value for start in starts]
    return bool(sizes) and _SIMILAR[0] * min(sizes) <= rise.size <= _SIMILAR[1] * max(sizes)


def _may_wait(rise: Rise, known: tuple[Timed, ...], change: Change, limit: float) -> bool:
    """Return whether a rise may go unanswered until the next reading."""
    interval_s = change.meter.time_s - change.before_s
    if limit <= 0 or interval_s > _SLOWEST_METER_S or not _resembles(rise, known):
        return False
    waited_s = change.meter.time_s + interval_s - rise.since_s
    return ((max(0.0, change.meter.value) / limit) ** 2 - 1) * waited_s <= _HEAT_BUDGET_S
