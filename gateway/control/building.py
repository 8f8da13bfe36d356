"""Estimates the building's load, meaning all that the step does not control, on each constraint that has a meter.

A meter shows the building plus the controlled load of cars and batteries. Subtracting their last samples would be
wrong whenever one of them is changing, because they are sampled at other moments and less often than the meter. So
the controlled load is taken as a range, and the building's load lies between `meter - high` and `meter - low`. The
estimate stays where it is for as long as that explains the reading. A car that is still following a command is
therefore not mistaken for the building. `_next_value` has the refinements.

Headroom is worked out from the estimate's recent peak. Limits thus fall at once when a load appears, and rise again
8 s after it has ended, or up to two minutes later for a load that cycles.

Values are in the constraint's unit, A or kW.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gateway.control.connectors import FOLLOW_S, CarStatus
from gateway.control.layout import Layout
from gateway.control.state import Timed
from optimizer.electrical import LINES, Channel

_FIRST_HOLD_S = 8
_LONGEST_HOLD_S = 128
_CYCLING_S = 120  # a load that is back this soon after its peak was released is switching on and off


class Estimate(NamedTuple):
    """The building's load on one constraint."""

    value: float
    controlled: float  # the rest of the meter's reading, which is put down to cars and batteries
    meter: Timed  # the reading that it was made from
    lowest: float  # the least that the building's load may have been so far
    peak: float  # the highest recent value, from which headroom is worked out
    peak_s: float
    hold_s: float = _FIRST_HOLD_S  # for how long the peak is held
    released_s: float = -math.inf  # when the peak last fell


@dataclass
class ControlledRange:
    """What cars and batteries may contribute to a meter's reading on one constraint."""

    low: float = 0.0
    high: float = 0.0
    settled_high: float = 0.0  # the highest once every command has been followed
    likely: float = 0.0  # if cars draw on every phase what they report on any, or else their limit
    unmeasured: float = 0.0  # the part of `high` for which there is no sample
    last_reduction_s: float = -math.inf  # when one of the cars last accepted a reduction


def add_cars(layout: Layout, ranges: dict[int, ControlledRange], overloaded: bool, cars: Sequence[CarStatus]) -> None:
    """Add each car to the ranges of its metered constraints. `overloaded` says that a reading exceeds a firm limit."""
    for car in cars:
        state, measured_a = car.state, car.measured_a
        high_a, settled_a = _highest_a(car, overloaded)
        least_limit_a = math.inf if car.memory.ignores_limit else min(car.ceiling_a, car.memory.limit_a)
        low_a = _least_a(car, least_limit_a)
        likely_a = min(least_limit_a, car.ceiling_a if measured_a is None else measured_a)
        reduced_s = state.granted_s if state.previous_a > car.ceiling_a else -math.inf
        for index, per_amp in car.coefficients:
            if span := ranges.get(index):
                span.low += low_a[layout.constraints[index].channel]
                span.high += per_amp * high_a
                span.settled_high += per_amp * settled_a
                span.likely += per_amp * likely_a
                if measured_a is None:
                    span.unmeasured += per_amp * high_a
                if reduced_s > span.last_reduction_s:
                    span.last_reduction_s = reduced_s


def _highest_a(car: CarStatus, overloaded: bool) -> tuple[float, float]:
    """Return the most that a car may contribute to a reading: at this moment, and once it has followed its limit.

    Unless a car is steady, it may have risen to its limit since its last sample. In an overload the sample is used
    all the same, since putting the excess down to the building is the safe error: it makes the reduction larger.
    """
    state, measured_a, memory = car.state, car.measured_a, car.memory
    use_sample = measured_a is not None and (memory.steady_a is not None or memory.ignores_limit or overloaded)
    settled_a = min(car.ceiling_a, measured_a or 0.0) if use_sample else car.ceiling_a
    confirmed = overloaded and state.measured_s > state.granted_s and car.reserved_a <= car.ceiling_a
    reducing = (car.ramping_down and not confirmed) or (memory.limit_a < car.ceiling_a and not car.uncontrollable)
    if reducing or not use_sample:
        return max(car.reserved_a, state.previous_a * car.ramping_down), settled_a
    return measured_a or 0.0, settled_a


def _least_a(car: CarStatus, limit_a: float) -> list[float]:
    """Return the least that a car is taken to draw, by channel: in A on each of the site's phases, then in kW.

    That is its last sample, capped at `limit_a` because it may already have followed a reduction.
    """
    least, spec, state = [0.0] * (Channel.POWER + 1), car.charger.spec, car.state
    if not car.measured_a:
        return least
    sampled_a = state.current_a[: spec.phases]
    if any(amps is not None for amps in sampled_a):
        by_phase_a = [min(amps or 0.0, limit_a) for amps in sampled_a]
        sum_a = sum(by_phase_a)
    else:  # only the power is known, so each phase carries at least what the others cannot
        sum_a = min(car.measured_a, limit_a) * spec.phases
        by_phase_a = [max(0.0, sum_a - (spec.phases - 1) * min(limit_a, car.charger.max_a))] * spec.phases
    if lines := car.charger.wiring.lines:
        for phase, amps in zip(lines, by_phase_a, strict=True):
            least[phase] = amps
    elif spec.phases == 3:  # with unknown wiring, any of the site's phases may be the car's lowest
        least[: len(LINES)] = [min(by_phase_a)] * len(LINES)
    least[Channel.POWER] = car.charger.wiring.summed_power_kw(sum_a)
    return least


def _next_value(before: Estimate, meter: Timed, span: ControlledRange, limit: float, unmetered: float) -> float:
    """Return the building's load after a new reading."""
    # Rise by what the controlled load cannot explain. Cars that are ramping down explain no more than they did at the
    # last reading, so a second load step is seen while they still follow the first.
    value = max(before.value, meter.value - min(span.high, max(before.controlled, span.settled_high, span.low)))
    # Fall if the reading is too low even for the least controlled load. An unchanged reading may be frozen.
    if meter.value != before.meter.value:
        value = min(value, meter.value - span.low)
    if before.meter.time_s > span.last_reduction_s + FOLLOW_S:
        # No reduction is under way, so a fall at the meter is taken to be the building's. Without this, the estimate
        # would stay high for good where the range is wide, as it is for cars on unknown phases.
        value = min(value, max(before.lowest, meter.value - min(before.controlled, span.likely)))
        # Cars without samples may be far below their limits, so a small reduction might not end an overload.
        if meter.value > limit:
            value = max(value, min(unmetered, value + span.unmeasured))
    return value


def update(
    before: Estimate | None, meter: Timed, span: ControlledRange, limit: float, unmetered: float, now_s: float
) -> Estimate:
    """Return the estimate for one constraint, brought up to date with the meter's last reading.

    `unmetered` is the load that would be assumed with no meter. The first estimate is as near to it as the reading
    allows. The peak is held four times as long each time that a load returns soon after its peak was released, and
    the hold shortens again once the load has stopped cycling.
    """
    if before is None:
        value = min(max(unmetered, meter.value - span.high), meter.value - span.low)
        return Estimate(value, meter.value - value, meter, meter.value - span.high, value, now_s)
    value = before.value if meter == before.meter else _next_value(before, meter, span, limit, unmetered)
    *_, peak, peak_s, hold_s, released_s = before
    if value >= peak:
        if value > peak + 1 and now_s - released_s < _CYCLING_S:
            hold_s, released_s = min(_LONGEST_HOLD_S, 4 * hold_s), -math.inf
        peak, peak_s = value, now_s
    elif now_s - peak_s > hold_s:
        if peak > value + 1:
            released_s = now_s
        elif now_s - released_s > _CYCLING_S:
            hold_s = max(_FIRST_HOLD_S, hold_s / 4)
        peak, peak_s = value, now_s
    return Estimate(value, meter.value - value, meter, min(before.lowest, value), peak, peak_s, hold_s, released_s)
