"""Assesses the site at the start of a control step, and works out the headroom on each constraint.

    headroom = limit - recent peak of the uncontrolled load - current reserved for uncontrollable chargers

The uncontrolled load, also called the building's load, is everything but cars and the batteries that can be commanded.
It includes heaters and generators. Where a meter works, it is estimated from the readings (see `building`). Elsewhere
it is assumed from the site file's `reserve_a` and the forecast.
"""

import math
from functools import cached_property

from gateway.control import battery_status, building, connectors, controlled, lines, meters, peak
from gateway.control.controlled import ControlledRange
from gateway.control.layout import IMBALANCE, CarWiring, Layout, add_load
from gateway.control.memory import ControlMemory, HeaterMemory
from gateway.control.motor_starts import Scale
from gateway.control.readings import MeterReadings
from gateway.control.state import Commands, ExternalLimit, Snapshot, Targets
from optimizer.electrical import LINES, Channel
from optimizer.wiring import CONNECTION

_RECENT_GENERATION_S = 10  # an older reading says little of a generator's output, as clouds pass
_NOISE = 0.05  # a rise by less than this part of a limit is not taken for a motor's start
_FUSE_TOLERANCE = 0.02  # breakers carry at least 5% above their rating for hours, and fuses more


class Situation:
    """The working state of one step. The rules for each kind of device read it, and fill `commands` and `new_memory`.

    These attributes are lists with one value for each of the layout's constraints, in its unit:

        limits               the limit in force
        firm_limits          the same without flexibility commitments
        uncontrolled         the building's present load, without a motor's start
        uncontrolled_peaks   the building's recent peak
        reserved             the most that chargers may draw which cannot be controlled

    `readings` has the meter's value for each constraint that has a usable one, by the same index.
    """

    def __init__(self, layout: Layout, snapshot: Snapshot, targets: Targets, old_memory: ControlMemory) -> None:
        self.layout, self.snapshot, self.targets, self.old_memory = layout, snapshot, targets, old_memory
        self.now_s, self.commands, self.new_memory = snapshot.now_s, Commands(), ControlMemory()
        firm = [limit for limit in snapshot.external_limits if limit.firm]
        self.external_limits = _within_export_limit(snapshot, firm)
        self.limits = layout.limits(snapshot.limits_kw, self.external_limits)
        self.firm_limits = layout.limits(snapshot.limits_kw, firm)
        on_export = [(limit.value, limit.name) for limit in self.external_limits if limit.channel == Channel.EXPORT]
        self.export_limit_kw, self.export_limit_name = min([(snapshot.export_limit_kw, "the export limit"), *on_export])
        observed = self.observed_lines = old_memory.observed_lines
        self.cars = [
            connectors.assess(layout, state, old_memory.cars.get(state.key), observed.get(state.key[0]), self.now_s)
            for state in snapshot.connectors
            if state.session is not None
        ]
        self.controllable_cars = [car for car in self.cars if not car.uncontrollable]
        assessed = (
            battery_status.assess(layout, spec, old_memory.batteries.get(spec.id), snapshot)
            for spec in layout.site.batteries
        )
        self.batteries = [battery for battery in assessed if battery]
        read = MeterReadings(layout, snapshot, self.cars, self.batteries, (old_memory, self.new_memory))
        self.readings = read.by_constraint
        self.commands.alarms.update(read.alarms)
        self.grid_reading = self.readings.get(layout.grid_power)
        self.uncontrolled, self.uncontrolled_peaks = self._estimate_building()
        self.reserved = self._reserved_for_chargers()

    @cached_property
    def cars_kw(self) -> float:
        """The cars' total power by their last samples. A car without a sample counts as 0."""
        return sum(
            car.charger.wiring_on(car.memory.phases).power_kw(min(car.measured_a or 0.0, car.reserved_a))
            for car in self.cars
        )

    @property
    def assumed_load_kw(self) -> float:
        """The load that batteries and generators may count on to take their power, when there is no grid reading.

        It is the cars' power, plus the building's forecast on a site without a grid meter. A site whose meter has
        failed counts on no building load.
        """
        return self.cars_kw + (0.0 if CONNECTION in self.layout.meters else self.snapshot.load_kw)

    def headroom(self) -> list[float]:
        """Return a new list of what is left of each constraint for the devices that can be controlled."""
        amounts = zip(self.limits, self.uncontrolled_peaks, self.reserved, strict=True)
        return [limit - load - reserved for limit, load, reserved in amounts]

    def limited_by(self, index: int) -> str:
        """Return the reason for a command that a constraint has limited: the constraint, and what else loads it."""
        constraint = self.layout.constraints[index]
        load, reserved, unit = self.uncontrolled_peaks[index], self.reserved[index], constraint.unit
        in_force = constraint.node, constraint.channel, self.limits[index]
        name = next((limit.name for limit in self.external_limits if limit[:3] == in_force), constraint.name)
        reason = f"{name} ({self.limits[index]:.4g} {unit})"
        if constraint.node == IMBALANCE:
            reason += f", building's at {load:.0f} {unit}" * (abs(load) >= 0.5)
        elif index in self.readings or constraint[:2] in self.new_memory.estimated_a:
            generates = constraint.node == CONNECTION and self.layout.site.generators
            reason += f", building{' less generation' if generates else ''} at {load:.0f} {unit}"
        elif load:
            reason += f", {load:.0f} {unit} kept for the building"
        if reserved > 0.5:
            reason += f", {reserved:.0f} {unit} kept for chargers that are absent, starting or not following"
        return reason

    def _estimate_building(self) -> tuple[list[float], list[float]]:
        """Return the uncontrolled load on each constraint: its present value, and its recent peak."""
        layout, old, new = self.layout, self.old_memory, self.new_memory
        heaters_on = [heater for heater in layout.site.heaters if old.heaters.get(heater.id, HeaterMemory()).on]
        loads = layout.unmetered_loads(self.snapshot.load_kw, heaters_on)
        peaks, ranges = list(loads), self._controlled_ranges()
        for index, reading in self.readings.items():
            estimate = new.estimates[index] = building.update(
                old.estimates.get(index), reading, ranges[index], self.scale(index), loads[index], self.now_s
            )
            least = self._least_plausible_load(index, estimate, loads[index])
            loads[index], peaks[index] = estimate.lasting, max(estimate.peak, least)
        for index, last in old.estimates.items():
            if index not in self.readings:  # its meter has failed
                new.estimates[index] = last
                plausibility = old.plausibility.get(index, meters.Plausibility())
                new.plausibility[index] = plausibility._replace(too_low_since_s=None)
                if not layout.constraints[index].reserve:  # then the last peak is the best that is known
                    loads[index] = peaks[index] = max(loads[index], last.peak)
        known = self._estimate_unmeasured_lines(loads, peaks, ranges) | self.readings.keys()
        if self.grid_reading:  # if the meter gives only power, assume at least an even split of it on each phase
            for index in set(layout.constraints_of([CONNECTION])) - known:
                mean_a = layout.supply.current_a(peaks[layout.grid_power])
                loads[index] = peaks[index] = max(loads[index], mean_a)
        if layout.imbalance:
            self._estimate_imbalance(loads, peaks, known)
        return loads, peaks

    def _estimate_unmeasured_lines(
        self, loads: list[float], peaks: list[float], ranges: dict[int, ControlledRange]
    ) -> set[int]:
        """Fill in the building's load on lines that follow from the others, and return their constraints."""
        layout, filled = self.layout, set[int]()
        for node in layout.meters:
            generates = self._most_generated_kw(node) > 0
            for values in (loads, peaks):
                for index, load in lines.unmeasured_loads(layout, node, values, ranges, generates=generates).items():
                    values[index] = load
                    filled.add(index)
        if filled:
            totals = list(loads)
            for car in self.cars:
                add_load(totals, car.coefficients, car.ceiling_a if car.measured_a is None else car.measured_a)
            for battery in self.batteries:
                battery.add_to(totals, battery.measured_kw)
            by_line = sorted((totals[index], layout.constraints[index][:2]) for index in filled)
            self.new_memory.estimated_a = {line: amps for amps, line in by_line}  # the higher facet comes last
        return filled

    def _estimate_imbalance(self, loads: list[float], peaks: list[float], known: set[int]) -> None:
        """Fill in the building's imbalance. While a line is unknown, the last estimate stands."""
        layout, old, new = self.layout, self.old_memory.imbalance, self.new_memory.imbalance
        if known >= set(layout.constraints_of([CONNECTION])) - {layout.grid_power}:
            unmeasured = next((line for node, line in self.new_memory.estimated_a if node == CONNECTION), None)
            for index, amps in lines.imbalance_a(layout, loads, unmeasured).items():
                held = peak.observed(old[index], amps, self.now_s, corrects=False) if index in old else None
                new[index] = (
                    peak.released(held, self.limits[index], self.now_s) if held else peak.first(amps, self.now_s)
                )
                loads[index], peaks[index] = amps, new[index].value
            return
        new.update(old)
        for index in layout.imbalance:
            loads[index] = peaks[index] = max(loads[index], old[index].value if index in old else 0.0)

    def _controlled_ranges(self) -> dict[int, ControlledRange]:
        """Return what cars and batteries may contribute to each reading."""
        ranges = {index: ControlledRange() for index in self.readings}
        if ranges:
            controlled.add_cars(self.layout, ranges, self.cars, self.now_s)
            for battery in self.batteries:
                battery_status.add_to_ranges(ranges, battery, self.now_s)
        return ranges

    def scale(self, index: int) -> Scale:
        """Return what the building's load is compared with. Only a fuse tolerates a mean above its limit."""
        constraint, limit = self.layout.constraints[index], self.firm_limits[index]
        is_current, noise = constraint.channel != Channel.POWER, _NOISE * limit if limit < math.inf else 0.0
        least = meters.SIGNIFICANT_A if is_current else self.layout.supply.summed_power_kw(meters.SIGNIFICANT_A)
        is_fuse = is_current and limit == constraint.limit
        return Scale(limit, max(least, noise), _FUSE_TOLERANCE * limit if is_fuse else 0.0)

    def _least_plausible_load(self, index: int, estimate: building.Estimate, unmetered: float) -> float:
        """Return a lower bound on the building's load, so that a meter that misses the chargers creates no headroom.

        The building cannot feed in more than its generators produce. A meter that keeps implying otherwise raises an
        alarm, and the bound is then `unmetered`, the load that is assumed with no meter.
        """
        constraint = self.layout.constraints[index]
        supply, least_kw = self.layout.supply, -self._most_generated_kw(constraint.node)
        if constraint.channel == Channel.POWER:
            least, noise = least_kw, supply.summed_power_kw(len(LINES) * meters.SIGNIFICANT_A)
        else:
            least, noise = supply.summed_current_a(least_kw), meters.SIGNIFICANT_A
        margin = 0.1 * abs(estimate.least_controlled) + noise
        behind = (car for car in self.cars if constraint.node in car.charger.nodes)
        too_low = estimate.meter.value - estimate.least_controlled < least - margin
        # A charger that has just been found on other lines explains the low readings so far.
        explained = self.new_memory.observed_lines != self.observed_lines
        before = None if explained else self.old_memory.plausibility.get(index)
        plausibility = meters.check_plausibility(before, too_low, behind, estimate.meter.time_s)
        self.new_memory.plausibility[index] = plausibility
        if self.now_s >= plausibility.distrusted_until_s:
            return least
        self.commands.alarms[self.layout.meters[constraint.node], "implausible"] = (
            "the meter shows less than the cars and batteries draw, so capacity is kept free for the building: check"
            " that it measures the chargers too, its sign, their `wiring`, and that all generation is in the site file"
        )
        return unmetered

    def _most_generated_kw(self, node: str) -> float:
        """Return the most that generators, and batteries that cannot be commanded, may be feeding in behind a node."""
        layout, commanded = self.layout, {battery.spec.id for battery in self.batteries}
        uncommanded = (b for b in layout.site.batteries if b.id not in commanded and node in layout.nodes_above(b))
        total_kw = sum(battery.discharge_kw for battery in uncommanded)
        for generator in (g for g in layout.site.generators if node in layout.nodes_above(g)):
            power = self.snapshot.devices[generator.id].power_kw
            recent = power and self.now_s - power.time_s < _RECENT_GENERATION_S
            total_kw += abs(power.value) if power and recent else generator.rated_kw or math.inf
        return total_kw

    def _reserved_for_chargers(self) -> list[float]:
        """Return the most that the connectors which cannot be controlled may draw on each constraint."""
        reserved, unlimited = self._loads_without_session()
        fallbacks, any_unlimited = [0.0] * len(self.limits), any(unlimited)
        for car in self.cars:
            if car.uncontrollable:
                add_load(reserved, car.coefficients, car.reserved_a)
            elif any_unlimited:
                add_load(fallbacks, car.coefficients, car.state.fallback_a or 0)
        # A meter shows what a charger with no limit draws. Without one, its full current is reserved, except that the
        # other cars keep their fallback limits, which they would have without the gateway too.
        for index, worst in enumerate(unlimited):
            if worst and index not in self.readings:
                left = self.limits[index] - self.uncontrolled_peaks[index] - reserved[index] - fallbacks[index]
                reserved[index] += min(worst, max(0.0, left))
        return reserved

    def _loads_without_session(self) -> tuple[list[float], list[float]]:
        """Return what may be drawn if a session starts unannounced, at a plugged-in or an offline connector.

        The second list is for offline chargers that hold no fallback limit, usually because they have never connected.
        The first is for all others.
        """
        layout = self.layout
        reserved, unlimited = [0.0] * len(self.limits), [0.0] * len(self.limits)
        for state in self.snapshot.connectors:
            if state.session is None and (state.plugged or not state.reachable):
                charger = layout.chargers[state.key[0]]
                worst_a = charger.max_a if state.fallback_a is None else state.fallback_a
                loads = unlimited if state.fallback_a is None and not state.plugged else reserved
                any_car = CarWiring(charger.all_phases, observed=self.observed_lines.get(state.key[0]))
                add_load(loads, layout.coefficients(charger, any_car), worst_a)
        return reserved, unlimited


def _within_export_limit(snapshot: Snapshot, firm: list[ExternalLimit]) -> list[ExternalLimit]:
    """Return the external limits, with none that asks for more feed-in than the firm export limits allow."""
    export_kw = min([snapshot.export_limit_kw, *(limit.value for limit in firm if limit.channel == Channel.EXPORT)])
    return [
        limit._replace(value=max(limit.value, -export_kw)) if limit.channel == Channel.POWER else limit
        for limit in snapshot.external_limits
    ]
