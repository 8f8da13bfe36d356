"""Works out what no meter shows directly: the building's load on an unmeasured line, and its imbalance.

Both follow from the building's estimates on the lines that are measured, so the cars' own currents, which are known,
are not estimated along with them.
"""

import math
from collections.abc import Mapping, Sequence

from gateway.control.controlled import ControlledRange
from gateway.control.layout import Layout
from optimizer.electrical import LINES, Channel, Facet, GridType, lagging_load_a
from optimizer.wiring import CONNECTION

_LOWEST_POWER_FACTOR = 0.9  # of a building on a supply with an unmeasured line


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
        meter_a = min(loads[near] + ranges[near].high, loads[far] + ranges[far].high)
        shared_a[neighbour] = lagging_load_a(meter_a, ranges[near].high, ranges[far].high, _LOWEST_POWER_FACTOR)
    # No line carries more than `reserve_a`, unless the measured ones show that to be too low.
    reserve_a = layout.constraints[facets[Facet(line, first)]].reserve
    measured_a = _building_a(layout, node, loads)
    believed = reserve_a and max(abs(measured_a[first]), abs(measured_a[second])) <= reserve_a + 1
    # A lagging load can be nearly in phase with cars on the line's other pair, so both shares count in full.
    load_a = min(reserve_a if reserve_a and believed else math.inf, sum(shared_a.values()))
    return {facets[Facet(line, neighbour)]: load_a for neighbour in shared_a}


def _building_a(layout: Layout, node: str, loads: Sequence[float]) -> dict[Channel, float]:
    """Return the building's current on each line of a node. The lower facet's estimate is the true one."""
    by_line: dict[Channel, float] = {}
    for facet, index in _facets(layout, node).items():
        by_line[facet.line] = min(loads[index], by_line.get(facet.line, loads[index]))
    return by_line


def imbalance_a(layout: Layout, loads: Sequence[float], unmeasured: Channel | None) -> dict[int, float]:
    """Return how far the building puts each line above the lowest other one, by the index of its imbalance limit.

    Cars and batteries on other lines are not counted on, since they may stop at any moment.
    """
    highest_a = _building_a(layout, CONNECTION, loads)
    lowest_a = dict(highest_a)
    if unmeasured is not None:  # it carries at least the difference between the other two
        measured_a = [amps for line, amps in highest_a.items() if line != unmeasured]
        lowest_a[unmeasured] = max(measured_a) - min(measured_a)
    lines = {index: layout.constraints[index].channel for index in layout.imbalance}
    return {
        index: highest_a[line] - min(amps for other, amps in lowest_a.items() if other != line)
        for index, line in lines.items()
    }
