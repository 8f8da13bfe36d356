"""Works out what cars and batteries may contribute to a meter's reading on each constraint.

They are sampled at other moments than the meter and less often, and a reading is some seconds old when it arrives. So
their load is taken as a range, which covers all that they may have drawn during the last `METER_LAG_S`.

Values are in the constraint's unit, A or kW.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gateway.control.connectors import FOLLOW_S, CarStatus, used_phases
from gateway.control.layout import CarWiring, Coefficients, Layout
from optimizer.electrical import LINES, Channel

METER_LAG_S = 5  # the most by which a meter shows a change later than a charger or a battery does
_HOLDS_BACK_A = 2


@dataclass(slots=True)
class ControlledRange:
    """What cars and batteries may draw on one constraint at this moment."""

    low: float = 0.0
    high: float = 0.0
    settled_high: float = 0.0  # the highest once every command has been followed
    likely: float = 0.0  # if cars draw on every phase what they report on any, or else their limit
    unmeasured: float = 0.0  # the part of `high` for which there is no sample
    last_reduction_s: float = -math.inf  # when one of the cars last accepted a reduction


class RecentRanges(NamedTuple):
    """The ranges of the steps in the last `METER_LAG_S`, any of which a new reading may show."""

    steps: tuple[tuple[float, ControlledRange], ...] = ()  # with their times, oldest first
    raised_to: float = -math.inf  # `settled_high` after its last increase
    raised_s: float = -math.inf
    lowered_s: float = -math.inf  # when `settled_high` last fell

    def extended(self, span: ControlledRange, now_s: float) -> "RecentRanges":
        """Return these ranges with the present one added, and without those that are too old."""
        kept = [step for step in self.steps if 0 <= now_s - step[0] <= METER_LAG_S and step[1] != span]
        change = span.settled_high - self.present.settled_high if self.steps else 0.0
        raised = (span.settled_high, now_s) if change > 0.5 else (self.raised_to, self.raised_s)
        return RecentRanges((*kept, (now_s, span)), *raised, now_s if change < -0.5 else self.lowered_s)

    @property
    def present(self) -> ControlledRange:
        return self.steps[-1][1]

    @property
    def low(self) -> float:
        return min(span.low for _, span in self.steps)

    @property
    def high(self) -> float:
        return max(span.high for _, span in self.steps)

    @property
    def likely(self) -> float:
        return min(span.likely for _, span in self.steps)


def add_cars(layout: Layout, ranges: dict[int, ControlledRange], cars: Sequence[CarStatus], now_s: float) -> None:
    """Add each car to the ranges of its metered constraints."""
    for car in cars:
        state, measured_a = car.state, car.measured_a
        high_a, settled_a = _highest_a(car, now_s)
        least_limit_a = math.inf if car.memory.ignores_limit else min(car.ceiling_a, car.memory.limit_a)
        low_a = _least_a(car, least_limit_a)
        # A car that was charging at its last sample will have followed a newer limit. One at rest may not have woken.
        likely_a = 0.0 if measured_a is not None and measured_a < 1 else min(least_limit_a, settled_a)
        reduced_s = state.granted_s if state.previous_a > car.ceiling_a else -math.inf
        for index, per_amp in _present_coefficients(layout, car):
            if span := ranges.get(index):
                channel = layout.constraints[index].channel
                span.low += low_a[channel] * (per_amp if channel != Channel.POWER else 1)
                span.high += per_amp * high_a
                span.settled_high += per_amp * settled_a
                span.likely += per_amp * likely_a
                if measured_a is None:
                    span.unmeasured += per_amp * high_a
                if reduced_s > span.last_reduction_s:
                    span.last_reduction_s = reduced_s


def _present_coefficients(layout: Layout, car: CarStatus) -> Coefficients:
    """Return a car's coefficients as it is charging now. One that may switch is reserved more phases than it uses."""
    if car.memory.switch and (car.measured_a or 0) > 3 and not car.wiring_doubted:
        return layout.coefficients(car.charger, CarWiring(used_phases(car.charger, car.state.current_a)))
    return car.coefficients


def _highest_a(car: CarStatus, now_s: float) -> tuple[float, float]:
    """Return the most that a car is taken to draw: at this moment, and once it has followed its limit.

    A car that is waking or following a new limit may have risen to that limit since its last sample. Any other is
    taken at its sample. If it rises all the same, that is put down to the building, which is the safe error.
    """
    state, measured_a, memory = car.state, car.measured_a, car.memory
    if measured_a is None:
        return max(car.reserved_a, state.previous_a * car.ramping_down), car.ceiling_a
    has_followed = state.measured_s >= state.granted_s + FOLLOW_S
    # A car that stayed well below its previous limit too is not on its way to the new one.
    holds_back = memory.low_since_s is not None and measured_a < state.previous_a - _HOLDS_BACK_A
    if (measured_a >= 1 and (has_followed or holds_back)) or memory.steady_a is not None or memory.ignores_limit:
        return measured_a, min(car.ceiling_a, measured_a)
    # An increase that has not been sent has no effect yet.
    allowed_a = car.ceiling_a if car.uncontrollable else state.allowed_a(now_s, car.charger.max_a)
    if car.ramping_down and car.reserved_a > car.ceiling_a:  # no sample has confirmed the reduction
        return max(car.reserved_a, state.previous_a), allowed_a
    return allowed_a, allowed_a


def _least_a(car: CarStatus, limit_a: float) -> list[float]:
    """Return the least that a car is taken to draw, by channel: in A on each of the site's phases, then in kW.

    That is its last sample, capped at `limit_a` because it may already have followed a reduction.
    """
    least, spec, state = [0.0] * (Channel.POWER + 1), car.charger.spec, car.state
    if not car.measured_a:
        return least
    if (wiring := car.charger.wiring_on(car.memory.phases)).between_lines:
        amps = min(car.measured_a, limit_a)
        for line in (wiring.lines or ()) if not car.wiring_doubted else ():
            least[line] = amps
        least[Channel.POWER] = wiring.power_kw(amps)
        return least
    sampled_a = state.current_a[: spec.phases]
    if any(amps is not None for amps in sampled_a):
        by_phase_a = [min(amps or 0.0, limit_a) for amps in sampled_a]
        sum_a = sum(by_phase_a)
    else:  # only the power is known, so each phase carries at least what the others cannot
        sum_a = min(car.measured_a, limit_a) * spec.phases
        by_phase_a = [max(0.0, sum_a - (spec.phases - 1) * min(limit_a, car.charger.max_a))] * spec.phases
    if not car.wiring_doubted and (lines := car.charger.wiring.lines):
        for phase, amps in zip(lines, by_phase_a, strict=True):
            least[phase] = amps
    elif spec.phases == 3:  # with unknown wiring, any of the site's phases may be the car's lowest
        least[: len(LINES)] = [min(by_phase_a)] * len(LINES)
    least[Channel.POWER] = car.charger.wiring.summed_power_kw(sum_a)
    return least
