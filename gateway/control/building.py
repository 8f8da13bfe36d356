"""Estimates the load that we do not control, on each bound that has a meter.

The meter shows the building plus the cars and batteries, but those are sampled at other moments. So their
share is known only as a range, and the estimate moves only when the meter leaves that range. That way a car
which is still following a command is never mistaken for the building.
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
_RESTLESS_S = 120  # a load that is back this soon is switching on and off


class Estimate(NamedTuple):
    value: float
    controlled: float  # the rest of what the meter showed
    meter: Timed
    lowest: float
    peak: float  # capacity is given out against this, so that it is cut at once and raised with patience
    peak_s: float
    hold_s: float = _FIRST_HOLD_S
    released_s: float = -math.inf


@dataclass
class Range:
    """What cars and batteries may add to a meter's reading."""

    low: float = 0.0
    high: float = 0.0
    meant: float = 0.0  # the highest once every cut has been followed
    likely: float = 0.0  # if cars draw on every phase what they report on any, or else their limit
    unmeasured: float = 0.0  # the part of `high` for which there is no sample
    last_cut_s: float = -math.inf


def add_cars(layout: Layout, ranges: dict[int, Range], overloaded: bool, cars: Sequence[CarStatus]) -> None:
    for car in cars:
        state, measured_a = car.state, car.measured_a
        # A car may be starting up unreported, unless it is steady. In an overload we do not count on that.
        trusted = measured_a is not None and (car.memory.steady_a is not None or car.memory.ignoring or overloaded)
        meant_a = min(car.ceiling_a, measured_a or 0.0) if trusted else car.ceiling_a
        confirmed = overloaded and state.measured_s > state.granted_s and car.held_a <= car.ceiling_a
        cutting = (car.following and not confirmed) or (car.memory.limit_a < car.ceiling_a and not car.fixed)
        high_a = max(car.held_a, state.previous_a * car.following) if cutting or not trusted else measured_a or 0.0
        least_limit_a = math.inf if car.memory.ignoring else min(car.ceiling_a, car.memory.limit_a)
        low_a = _least_a(car, least_limit_a)
        likely_a = min(least_limit_a, car.ceiling_a if measured_a is None else measured_a)
        cut_s = state.granted_s if state.previous_a > car.ceiling_a else -math.inf
        for index, per_amp in car.coefficients:
            if span := ranges.get(index):
                span.low += low_a[layout.constraints[index].channel]
                span.high += per_amp * high_a
                span.meant += per_amp * meant_a
                span.likely += per_amp * likely_a
                if measured_a is None:
                    span.unmeasured += per_amp * high_a
                if cut_s > span.last_cut_s:
                    span.last_cut_s = cut_s


def _least_a(car: CarStatus, limit_a: float) -> list[float]:
    """What the car draws for certain on each of the site's phases, and in kW."""
    least, spec, state = [0.0] * (Channel.POWER + 1), car.charger.spec, car.state
    if not car.measured_a:
        return least
    own = state.current_a[: spec.phases]
    if any(amps is not None for amps in own):
        own_a = [min(amps or 0.0, limit_a) for amps in own]
        sum_a = sum(own_a)
    else:  # only the power is known: a phase carries what the others cannot
        sum_a = min(car.measured_a, limit_a) * spec.phases
        own_a = [max(0.0, sum_a - (spec.phases - 1) * min(limit_a, car.charger.max_a))] * spec.phases
    if lines := car.charger.wiring.lines:
        for phase, amps in zip(lines, own_a, strict=True):
            least[phase] = amps
    elif spec.phases == 3:
        least[: len(LINES)] = [min(own_a)] * len(LINES)
    least[Channel.POWER] = car.charger.wiring.summed_power_kw(sum_a)
    return least


def _moved(before: Estimate, meter: Timed, span: Range, limit: float, reserve: float) -> float:
    # While cars come down, a rise at the meter is the building's.
    value = max(before.value, meter.value - min(span.high, max(before.controlled, span.meant, span.low)))
    if meter.value != before.meter.value:  # a reading that stays the same may be frozen, and frees nothing
        value = min(value, meter.value - span.low)
    if before.meter.time_s > span.last_cut_s + FOLLOW_S:
        # Where samples leave the cars' share open, a fall that we did not cause takes back an earlier rise.
        value = min(value, max(before.lowest, meter.value - min(before.controlled, span.likely)))
        if meter.value > limit:  # cars without samples may be below their limits, so trimming those may not do
            value = max(value, min(reserve, value + span.unmeasured))
    return value


def update(before: Estimate | None, meter: Timed, span: Range, limit: float, unseen: float, now_s: float) -> Estimate:
    """`unseen` is what would be kept free with no meter."""
    if before is None:
        value = min(max(unseen, meter.value - span.high), meter.value - span.low)
        return Estimate(value, meter.value - value, meter, meter.value - span.high, value, now_s)
    value = before.value if meter == before.meter else _moved(before, meter, span, limit, unseen)
    *_, peak, peak_s, hold_s, released_s = before
    if value >= peak:
        if value > peak + 1 and now_s - released_s < _RESTLESS_S:
            hold_s, released_s = min(_LONGEST_HOLD_S, 4 * hold_s), -math.inf
        peak, peak_s = value, now_s
    elif now_s - peak_s > hold_s:
        if peak > value + 1:
            released_s = now_s
        elif now_s - released_s > _RESTLESS_S:
            hold_s = max(_FIRST_HOLD_S, hold_s / 4)
        peak, peak_s = value, now_s
    return Estimate(value, meter.value - value, meter, min(before.lowest, value), peak, peak_s, hold_s, released_s)
