"""The site as one step finds it. The rules for each kind of device read this, and add their commands to it."""

import math
from functools import cached_property

from gateway.base.alarms import AlarmKind
from gateway.control import battery_status, building, connectors, meters
from gateway.control.building import Range
from gateway.control.layout import Layout, add_load
from gateway.control.memory import ControlMemory, HeaterMemory
from gateway.control.state import Commands, Snapshot, Targets, Timed
from optimizer.electrical import LINES, Channel
from optimizer.wiring import CONNECTION

_RECENT_S = 10  # for the sun


class Situation:
    """Lists of floats have one entry for each of the layout's bounds."""

    def __init__(self, layout: Layout, snapshot: Snapshot, targets: Targets, before: ControlMemory) -> None:
        self.layout, self.snapshot, self.targets, self.before = layout, snapshot, targets, before
        self.now_s, self.commands, self.after = snapshot.now_s, Commands(), ControlMemory()
        firm = [limit for limit in snapshot.external_limits if limit.firm]
        # A promise to draw less may ask for feed-in, but never for more than is allowed.
        most_out_kw = min(
            [snapshot.export_limit_kw, *(limit.value for limit in firm if limit.channel == Channel.EXPORT)]
        )
        self.external_limits = [
            i._replace(value=max(i.value, -most_out_kw)) if i.channel == Channel.POWER else i
            for i in snapshot.external_limits
        ]
        self.limits, self.firm_limits = (
            layout.limits(snapshot.limits_kw, some) for some in (self.external_limits, firm)
        )
        outward = [(limit.value, limit.name) for limit in self.external_limits if limit.channel == Channel.EXPORT]
        self.export_limit_kw, self.export_limit_name = min([(snapshot.export_limit_kw, "the export limit"), *outward])
        self.cars = [
            connectors.assess(layout, state, before.cars.get(state.key), self.now_s)
            for state in snapshot.connectors
            if state.session is not None
        ]
        self.movable = [car for car in self.cars if not car.fixed]
        assessed = (
            battery_status.assess(layout, b, before.batteries.get(b.id), snapshot) for b in layout.site.batteries
        )
        self.batteries = [battery for battery in assessed if battery]
        self.readings = self._read_meters()
        self.grid = self.readings.get(layout.grid_power)
        self.others, self.peaks = self._estimate_building()
        self.kept = self._kept_for_chargers()

    @cached_property
    def cars_kw(self) -> float:
        """What the cars draw now, as far as is known."""
        return sum(
            car.charger.wiring_on(car.memory.phases).power_kw(min(car.measured_a or 0.0, car.held_a))
            for car in self.cars
        )

    @property
    def sure_load_kw(self) -> float:
        """With no reading: the forecast on a site that has no meter, and nothing if its meter has failed."""
        return self.cars_kw + (0.0 if CONNECTION in self.layout.meters else self.snapshot.load_kw)

    def headroom(self) -> list[float]:
        """What is left for the devices that we can move."""
        return [limit - peak - kept for limit, peak, kept in zip(self.limits, self.peaks, self.kept, strict=True)]

    def limited_by(self, index: int) -> str:
        constraint, peak, kept = self.layout.constraints[index], self.peaks[index], self.kept[index]
        here = constraint.node, constraint.channel, self.limits[index]
        name = next((limit.name for limit in self.external_limits if limit[:3] == here), constraint.name)
        reason = f"{name} ({self.limits[index]:.4g} {constraint.unit})"
        if index in self.readings:
            generates = constraint.node == CONNECTION and self.layout.site.generators
            reason += f", building{' less generation' if generates else ''} at {peak:.0f} {constraint.unit}"
        elif peak:
            reason += f", {peak:.0f} {constraint.unit} kept for the building"
        if kept > 0.5:
            reason += f", {kept:.0f} {constraint.unit} kept for chargers that are absent, starting or not following"
        return reason

    def _read_meters(self) -> dict[int, Timed]:
        layout, readings = self.layout, {}
        for node, meter_id in layout.meters.items():
            state = self.snapshot.devices[meter_id]
            # A battery that offsets the cars would make a sound meter look frozen.
            offset = any(abs(battery.measured_kw - battery.memory.earlier_kw) > 0.2 for battery in self.batteries)
            behind = [car for car in self.cars if node in car.charger.nodes]
            known = self.before.meters.get(meter_id)
            watched = meters.watch(
                state, behind, None if offset and not (known and known.frozen) else known, self.now_s
            )
            self.after.meters[meter_id] = watched
            channels = meters.channels(layout, state, self.now_s)
            if watched.frozen or not any(channels):
                kind: AlarmKind = "frozen" if watched.frozen else "silent"
                self.commands.alarms[meter_id, kind] = f"the meter is {kind}: capacity is kept free for the building"
                continue
            for index in layout.constraints_of([node]):
                if reading := channels[layout.constraints[index].channel]:
                    readings[index] = reading
        return readings

    def _estimate_building(self) -> tuple[list[float], list[float]]:
        """The load that we do not control on each bound: now, and its recent peak."""
        layout, was = self.layout, self.before.heaters
        heaters = [h for h in layout.site.heaters if was.get(h.id, HeaterMemory()).on]
        others = layout.unmetered_loads(self.snapshot.load_kw, heaters)
        peaks, ranges = list(others), {index: Range() for index in self.readings}
        if ranges:
            overloaded = any(reading.value > self.firm_limits[index] for index, reading in self.readings.items())
            building.add_cars(layout, ranges, overloaded, self.cars)
            for battery in self.batteries:
                battery_status.add_to(ranges, battery, self.now_s)
        for index, reading in self.readings.items():
            estimate = building.update(
                self.before.estimates.get(index),
                reading,
                ranges[index],
                self.firm_limits[index],
                others[index],
                self.now_s,
            )
            self.after.estimates[index] = estimate
            least = self._least_believed(index, reading.value, ranges[index].low, others[index])
            others[index], peaks[index] = estimate.value, max(estimate.peak, least)
        for index, last in self.before.estimates.items():
            if index not in self.readings:
                # With no reserve stated, the last that was seen is the best that we know.
                self.after.estimates[index] = last
                self.after.doubts[index] = self.before.doubts.get(index, meters.Doubt())._replace(since_s=None)
                if not layout.constraints[index].reserve:
                    others[index] = peaks[index] = max(others[index], last.peak)
        if self.grid:  # a meter without currents still shows a load that is too large for any split
            for index in layout.constraints_of([CONNECTION]):
                if index not in self.readings and layout.constraints[index].channel != Channel.POWER:
                    mean_a = layout.supply.current_a(peaks[layout.grid_power])
                    others[index] = peaks[index] = max(others[index], mean_a)
        return others, peaks

    def _least_believed(self, index: int, metered: float, controlled: float, unseen: float) -> float:
        """Of the building. A meter that misses the chargers would free more room with each ampere that they take."""
        constraint = self.layout.constraints[index]
        supply, least_kw = self.layout.supply, -self._most_generated_kw(constraint.node)
        if constraint.channel == Channel.POWER:
            least, noise = least_kw, supply.summed_power_kw(len(LINES) * meters.TELLING_A)
        else:
            least, noise = supply.summed_current_a(least_kw), meters.TELLING_A
        margin = 0.1 * abs(controlled) + noise
        behind = (car for car in self.cars if constraint.node in car.charger.nodes)
        too_low = metered - controlled < least - margin
        doubt = self.after.doubts[index] = meters.doubt(self.before.doubts.get(index), too_low, behind, self.now_s)
        if self.now_s >= doubt.until_s:
            return least
        self.commands.alarms[self.layout.meters[constraint.node], "implausible"] = (
            "the meter shows less than the cars and batteries draw, so capacity is kept free for the building: check"
            " that it measures the chargers too, its sign, their `wiring`, and that all generation is in the site file"
        )
        return unseen

    def _most_generated_kw(self, node: str) -> float:
        """By what counts as the building: generators, and batteries that we cannot command."""
        layout, commanded = self.layout, {battery.spec.id for battery in self.batteries}
        idle = (b for b in layout.site.batteries if b.id not in commanded and node in layout.nodes_above(b))
        total_kw = sum(battery.discharge_kw for battery in idle)
        for generator in (g for g in layout.site.generators if node in layout.nodes_above(g)):
            power = self.snapshot.devices[generator.id].power_kw
            recent = power and self.now_s - power.time_s < _RECENT_S
            total_kw += abs(power.value) if power and recent else generator.rated_kw or math.inf
        return total_kw

    def _kept_for_chargers(self) -> list[float]:
        """The most that those may draw which we cannot move."""
        layout = self.layout
        kept, no_fallback, fallbacks = ([0.0] * len(self.limits) for _ in range(3))
        for state in self.snapshot.connectors:
            if state.session is None and (state.plugged or not state.reachable):
                charger = layout.chargers[state.key[0]]
                worst_a = charger.max_a if state.fallback_a is None else state.fallback_a
                never_reached = state.fallback_a is None and not state.plugged
                add_load(
                    no_fallback if never_reached else kept, layout.coefficients(charger, charger.all_phases), worst_a
                )
        absent = any(no_fallback)
        for car in self.cars:
            if car.fixed:
                add_load(kept, car.coefficients, car.held_a)
            elif absent:
                add_load(fallbacks, car.coefficients, car.state.fallback_a or 0)
        # A charger that we have never reached has no limit. A meter will show what it draws. Without one we keep
        # its full current free, but leave the others their floors, which they would have with no gateway too.
        for index, worst in enumerate(no_fallback):
            if worst and index not in self.readings:
                kept[index] += min(
                    worst, max(0.0, self.limits[index] - self.peaks[index] - kept[index] - fallbacks[index])
                )
        return kept
