"""Converts between the control step's limits, in amperes on each line, and the limits in a charger's profiles."""

from gateway.control.layout import ChargerLayout
from protocols.charging import CompositeSchedule, RateUnit


def _watts_per_a(layout: ChargerLayout, *, one_phase: bool) -> float:
    """Return the power at the outlet for each ampere from the grid."""
    return (layout.wiring.using([0]) if one_phase else layout.wiring).watts_per_a * layout.spec.efficiency


def in_unit(layout: ChargerLayout, unit: RateUnit, limit_a: int, *, outlets: int = 1, one_phase: bool = False) -> int:
    """Return a limit as a profile states it. `outlets` is how many share it.

    A DC charger's limit is 0 or lies within its range of power. One that is too low is never raised to the minimum,
    because nothing has been reserved for that.
    """
    if unit == "A":
        return limit_a
    spec, watts = layout.spec, int(limit_a * _watts_per_a(layout, one_phase=one_phase))
    if spec.current_type == "ac":
        return watts
    most_kw = min(outlets * spec.max_kw, spec.station_kw or outlets * spec.max_kw)
    return 0 if limit_a < layout.min_a else min(max(watts, round(1000 * spec.least_kw)), round(1000 * most_kw))


def limits_a(schedule: CompositeSchedule, layout: ChargerLayout, *, one_phase: bool = False) -> list[float]:
    """Return a schedule's limits in amperes, with none above what the charger can give.

    With `one_phase`, the first is a limit on one phase. Those that follow it are on all phases.
    """
    per_a = (
        1 if schedule.unit == "A" else _watts_per_a(layout, one_phase=one_phase and not index)
        for index in range(len(schedule.periods))
    )
    return [min(layout.max_a, limit / per) for (_, limit), per in zip(schedule.periods, per_a, strict=True)]
