"""Estimates the building's load, meaning all that the step does not control, on each constraint that has a meter.

A meter shows the building plus the controlled load of cars and batteries, which is known only as a range (see
`controlled`). The building's load thus lies between `meter - high` and `meter - low`. The estimate stays where it is
for as long as that explains the reading, so a car that is still following a command is not mistaken for the building.
`_next_value` has the refinements.

Two more stages lead from that value to the headroom: `motor_starts` leaves out the starts that cars could not answer
in time anyway, and `peak` holds what remains, so that limits do not follow every dip.

Values are in the constraint's unit, A or kW.
"""

from typing import NamedTuple

from gateway.control import motor_starts, peak
from gateway.control.connectors import FOLLOW_S
from gateway.control.controlled import METER_LAG_S, ControlledRange, RecentRanges
from gateway.control.motor_starts import Scale, Starts
from gateway.control.peak import Peak
from gateway.control.state import Timed

_AVERAGING_S = 11  # the longest interval over which a meter is expected to average


class Estimate(NamedTuple):
    """The building's load on one constraint."""

    value: float
    meter: Timed  # the reading that it was made from
    least_controlled: float  # the least that cars and batteries may have drawn when that reading was taken
    low_at_change: float  # the least that they drew when the reading's value last changed
    lowest: float  # the least that the building's load may have been so far
    ranges: RecentRanges
    starts: Starts
    held: Peak

    @property
    def controlled(self) -> float:
        """The part of the reading that is put down to cars and batteries."""
        return self.meter.value - self.value

    @property
    def lasting(self) -> float:
        """The load without a motor's start that is under way."""
        return self.starts.without_start(self.value)

    @property
    def peak(self) -> float:
        """The load from which headroom is worked out."""
        return self.held.value


def _least_controlled(before: Estimate, meter: Timed, ranges: RecentRanges) -> float:
    """Return the least controlled load that a new reading is sure to show."""
    least = ranges.low
    if meter.time_s - before.meter.time_s <= _AVERAGING_S:  # it may be a mean since the last reading
        least = min(least, before.least_controlled)
    if meter.value == before.meter.value:  # it may be frozen
        least = min(least, before.low_at_change)
    return least


def _next_value(before: Estimate, meter: Timed, ranges: RecentRanges, limit: float, unmetered: float) -> float:
    """Return the building's load after a new reading."""
    # Rise by what the controlled load cannot explain. Cars that are ramping down explain no more than they did at the
    # last reading, so a second load step is seen while they still follow the first. The exception is an increase
    # which that reading may have been too early to show.
    span = ranges.present
    explained = max(before.controlled, span.settled_high, span.low)
    if before.meter.time_s < ranges.raised_s + FOLLOW_S + METER_LAG_S:
        explained = max(explained, ranges.raised_to)
    # In an overload, devices that have had their time to follow get no further allowance for a late meter.
    overdue = meter.value > limit and meter.time_s > ranges.lowered_s + FOLLOW_S
    value = max(before.value, meter.value - min(span.high if overdue else ranges.high, explained))
    # Fall if the reading is too low even for the least controlled load.
    value = min(value, meter.value - _least_controlled(before, meter, ranges))
    if (rise := before.starts.rise) and rise.waiting:  # no car was reduced for it, so a fall is the end of the start
        value = min(value, max(rise.base, meter.value - min(before.controlled, ranges.high)))
    if before.meter.time_s > span.last_reduction_s + FOLLOW_S:
        # No reduction is under way, so a fall at the meter is taken to be the building's. Without this, the estimate
        # would stay high for good where the range is wide, as it is for cars on unknown phases.
        value = min(value, max(before.lowest, meter.value - min(before.controlled, ranges.likely)))
        # Cars without samples may be far below their limits, so a small reduction might not end an overload.
        if meter.value > limit:
            value = max(value, min(unmetered, value + span.unmeasured))
    return value


def update(
    before: Estimate | None, meter: Timed, span: ControlledRange, scale: Scale, unmetered: float, now_s: float
) -> Estimate:
    """Return the estimate for one constraint, brought up to date with the meter's last reading.

    `unmetered` is the load that would be assumed with no meter. The first estimate is as near to it as the reading
    allows.
    """
    ranges = (before.ranges if before else RecentRanges()).extended(span, now_s)
    if before is None:
        value = min(max(unmetered, meter.value - span.high), meter.value - span.low)
        held = peak.first(value, now_s)
        return Estimate(value, meter, span.low, span.low, meter.value - span.high, ranges, Starts(), held)
    if meter == before.meter:
        return before._replace(ranges=ranges)
    value = _next_value(before, meter, ranges, scale.limit, unmetered)
    change = motor_starts.Change(before.value, value, meter.value - ranges.high, meter, before.meter.time_s)
    starts = motor_starts.update(before.starts, change, scale)
    # If the same reading now gives a lower load, the building has not changed but has been overestimated.
    repeated, load = meter.value == before.meter.value, starts.without_start(value) + starts.reserve(scale)
    held = peak.observed(before.held, load, now_s, corrects=repeated and value < before.value)
    held = peak.released(held, scale.limit, now_s)
    low_at_change = before.low_at_change if repeated else span.low
    return Estimate(value, meter, ranges.low, low_at_change, min(before.lowest, value), ranges, starts, held)
