"""Works out what no meter shows directly: the building's load on an unmeasured line, and its imbalance.

Both follow from the building's estimates on the lines that are measured, so the cars' own currents, which are known,
are not estimated along with them.
"""

import math
from collections.abc import Mapping, Sequence

from gateway.control.battery_status import BatteryStatus
from gateway.control.controlled import ControlledRange
from gateway.control.layout import Layout
from optimizer.electrical import FACET_ERROR, LINES, OTHER_PAIR, Channel, Facet, GridType
from optimizer.wiring import CONNECTION


def _facets(layout: Layout, node: str) -> dict[Facet, int]:
    """Return the index of each constraint on a node's fuse."""
    constraints = ((layout.constraints[index], index) for index in layout.constraints_of([node]))
    return {c.facet: index for c, index in constraints if c.channel != Channel.POWER}


def unmeasured_loads(
    layout: Layout, node: str, loads: Sequence[float], ranges: Mapping[int, ControlledRange], *, generates: bool
) -> dict[int, float]:
    """Return the most that the building may put on a delta supply's unmeasured line, by constraint.

    `ranges` has an entry for each constraint with a reading. Without a neutral, what flows in the missing line returns
    through the other two. At worst, all of the building's load on those lies between them and the missing one.
    """
    facets = _facets(layout, node) if layout.supply.grid is GridType.DELTA else {}
    missing = {facet.line for facet, index in facets.items() if index not in ranges}
    if len(missing) != 1:
        return {}
    (line,) = missing
    first, second = (other for other in LINES if other != line)
    shared_a = {}
    for neighbour, third in ((first, second), (second, first)):
        near, far = facets[Facet(neighbour, line)], facets[Facet(neighbour, third)]
        if generates:  # the currents may then have any direction, and only their sum is a bound
            shared_a[neighbour] = max(abs(loads[near]), abs(loads[far]))
            continue
        # The facets overstate cars that are out of phase with the building, and so understate the building.
        mixed = ranges[far].high > OTHER_PAIR * ranges[near].high + 0.5
        margin_a = FACET_ERROR / OTHER_PAIR * (loads[near] + ranges[near].high) * mixed
        shared_a[neighbour] = max(0.0, min(loads[near], loads[far] / OTHER_PAIR) + margin_a)
    # No line carries more than `reserve_a`, unless the measured ones show that to be too low.
    reserve_a = layout.constraints[facets[Facet(line, first)]].reserve
    believed = reserve_a and all(abs(loads[index]) <= reserve_a + 1 for index in facets.values() if index in ranges)
    weight, most_a = 1.0 if generates else OTHER_PAIR, reserve_a if reserve_a and believed else math.inf
    pairs = ((first, second), (second, first))
    return {facets[Facet(line, a)]: min(most_a, shared_a[a] + weight * shared_a[b]) for a, b in pairs}


def _building_a(layout: Layout, loads: Sequence[float]) -> dict[Channel, float]:
    """Return the building's current on each line of the connection. The lower facet's estimate is the true one."""
    by_line: dict[Channel, float] = {}
    for facet, index in _facets(layout, CONNECTION).items():
        by_line[facet.line] = min(loads[index], by_line.get(facet.line, loads[index]))
    return by_line


def imbalance_a(layout: Layout, loads: Sequence[float], batteries: Sequence[BatteryStatus]) -> dict[int, float]:
    """Return how far each line is above the lowest other one without the cars, by the index of its imbalance limit.

    Cars on other lines are not counted on, since they may stop at any moment. So may a battery that feeds some lines,
    and the worse of both cases counts.
    """
    building_a = _building_a(layout, loads)
    fed_a = dict(building_a)
    for battery in (battery for battery in batteries if not battery.spec.supply.is_balanced_on(layout.supply)):
        feeding_kw = min(0.0, battery.measured_kw, battery.memory.setpoint_kw)
        for line, amps in battery.spec.supply.line_currents_a(feeding_kw).items():
            fed_a[line] = fed_a.get(line, 0.0) + amps
    # A battery on an unknown line may lower any other line, and cannot be relied on to lower this one.
    own_a = (
        fed_a if all(b.spec.wiring or b.spec.supply.is_balanced_on(layout.supply) for b in batteries) else building_a
    )

    def above_lowest_a(line: Channel, own: Mapping[Channel, float], others: Mapping[Channel, float]) -> float:
        return own[line] - min(others[other] for other in building_a if other != line)

    lines = {index: layout.constraints[index].channel for index in layout.imbalance}
    return {
        index: max(above_lowest_a(line, building_a, building_a), above_lowest_a(line, own_a, fed_a))
        for index, line in lines.items()
    }


def below_highest_a(layout: Layout, loads: Sequence[float]) -> dict[int, float]:
    """Return how far the building leaves each line below the highest other one, by the index of its imbalance limit."""
    building_a, lines = (
        _building_a(layout, loads),
        {index: layout.constraints[index].channel for index in layout.imbalance},
    )
    return {
        index: max(amps for other, amps in building_a.items() if other != line) - building_a[line]
        for index, line in lines.items()
    }
