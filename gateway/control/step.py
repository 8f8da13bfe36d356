"""One control step. The plan saves money; this keeps the site safe, and has the last word."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.control import batteries, building, generators, meters, outlets
from gateway.control.batteries import BatteryMemory
from gateway.control.building import Estimate, Range
from gateway.control.generators import ExportMemory
from gateway.control.layout import POWER, Layout, fit, use
from gateway.control.meters import MeterMemory
from gateway.control.outlets import Car, OutletMemory
from gateway.control.sharing import Share, share
from gateway.control.state import BatteryWish, Commands, OutletKey, Snapshot, Timed, Wishes
from optimizer.wiring import CONNECTION
from protocols.mqtt.payloads import Switching

_WORTH_A_WRITE_A = 3  # the least part of a raise that is sent before the rest fits
_SHED_S = 300
_HEATER_START_S = 5
_OWN_CONTROL = Switching(), "on its own thermostat"


class HeaterMemory(NamedTuple):
    on: bool
    since_s: float
    shed: bool = False


@dataclass(frozen=True)
class Memory:
    """What one step tells the next."""

    cars: dict[OutletKey, OutletMemory] = field(default_factory=dict)
    batteries: dict[str, BatteryMemory] = field(default_factory=dict)
    heaters: dict[str, HeaterMemory] = field(default_factory=dict)
    meters: dict[str, MeterMemory] = field(default_factory=dict)
    estimates: dict[int, Estimate] = field(default_factory=dict)
    export: ExportMemory | None = None


def control_step(layout: Layout, snapshot: Snapshot, wishes: Wishes, memory: Memory) -> tuple[Commands, Memory]:
    """Changes none of its arguments."""
    return _Step(layout, snapshot, wishes, memory).run()


class _Step:
    def __init__(self, layout: Layout, snapshot: Snapshot, wishes: Wishes, before: Memory) -> None:
        self.layout, self.snapshot, self.wishes, self.before = layout, snapshot, wishes, before
        self.now_s, self.commands, self.after = snapshot.now_s, Commands(), Memory()
        self.limits = layout.limits(snapshot.limits_kw)
        self.cars = [
            outlets.assess(layout, state, before.cars.get(state.key), self.now_s)
            for state in snapshot.outlets
            if state.session is not None
        ]
        self.packs = [
            pack
            for spec in layout.site.batteries
            if (
                pack := batteries.assess(
                    layout, spec, snapshot.devices[spec.id], before.batteries.get(spec.id), snapshot
                )
            )
        ]
        self.readings = self._read_meters()
        self.grid = self.readings.get(layout.grid_power)
        self.others, self.peaks = self._estimate_building()

    def run(self) -> tuple[Commands, Memory]:
        # What is left for the cars that we can move, and for batteries.
        room = [limit - peak for limit, peak in zip(self.limits, self.peaks, strict=True)]
        self._reserve_fixed(room)
        starting = self._reserve_heaters(room)
        movable = [car for car in self.cars if not car.fixed]
        wished_kw = self._battery_wishes()
        turn_s = 60 * self.layout.site.control.turn_minutes
        shares = share(movable, self.wishes.cars, self._room_for_cars(room, movable, wished_kw), self.now_s, turn_s)
        unused = self._unused_by(shares)
        taken_kw = self._command_batteries([a + b for a, b in zip(room, unused, strict=True)], shares, wished_kw)

        # Cuts go out at once. Raises get only what is free for certain.
        for car in movable:
            use(room, car.footprint, -car.held_a)
        drawn = [0.0] * len(room)
        for pack in self.packs:
            use(drawn, pack.footprint, max(pack.measured_kw, taken_kw[pack.spec.id]))
        room = [free - min(x, max(0.0, x - lent)) for free, x, lent in zip(room, drawn, unused, strict=True)]
        for spec in self.layout.site.batteries:
            if spec.id not in taken_kw and self.snapshot.devices[spec.id].controllable:
                self.commands.batteries[spec.id] = None, "its power or state of charge is unknown"
                self.commands.alarms[spec.id, "unreadable"] = "gives no power or state of charge, so it is not used"
        self._command_heaters(room, starting)
        self._command_cars(room, shares)

        least_kw = sum(taken_kw.values()) + (0.0 if CONNECTION in self.layout.meters else self.snapshot.load_kw)
        limits, export = generators.curtail(
            self.layout, self.snapshot, self.wishes, self.grid, least_kw + self._cars_kw(), self.before.export
        )
        self.commands.generators.update(limits)
        after = self.after
        return self.commands, Memory(after.cars, after.batteries, after.heaters, after.meters, after.estimates, export)

    def _read_meters(self) -> dict[int, Timed]:
        layout, readings = self.layout, {}
        for node, meter_id in layout.meters.items():
            state = self.snapshot.devices[meter_id]
            # A battery that offsets the cars would make a sound meter look frozen.
            offset = any(abs(pack.measured_kw - pack.memory.earlier_kw) > 0.2 for pack in self.packs)
            behind = [car for car in self.cars if node in car.charger.nodes]
            known = self.before.meters.get(meter_id)
            watched = meters.watch(
                state, behind, None if offset and not (known and known.frozen) else known, self.now_s
            )
            self.after.meters[meter_id] = watched
            channels = meters.channels(layout, state, self.now_s)
            if watched.frozen or not any(channels):
                problem = "is frozen" if watched.frozen else "is silent"
                self.commands.alarms[meter_id, "meter"] = f"the meter {problem}: capacity is kept free for the building"
                continue
            for index in layout.bounds_of([node]):
                if reading := channels[layout.bounds[index].channel]:
                    readings[index] = reading
        return readings

    def _estimate_building(self) -> tuple[list[float], list[float]]:
        """The load that we do not control on each bound: now, and its recent peak."""
        layout, was = self.layout, self.before.heaters
        heaters = [h for h in layout.site.heaters if h.id not in was or was[h.id].on]
        others = layout.unseen_loads(self.snapshot.load_kw, heaters)
        peaks, ranges = list(others), {index: Range() for index in self.readings}
        if ranges:
            overloaded = any(reading.value > self.limits[index] for index, reading in self.readings.items())
            building.add_cars(layout, ranges, overloaded, self.cars)
            for pack in self.packs:
                batteries.add_to(ranges, pack, self.now_s)
        for index, reading in self.readings.items():
            estimate = building.update(
                self.before.estimates.get(index), reading, ranges[index], others[index], self.now_s
            )
            self.after.estimates[index] = estimate
            others[index], peaks[index] = estimate.value, estimate.peak
        for index, last in self.before.estimates.items():
            if index not in self.readings:
                # With no reserve stated, the last that was seen is the best that we know.
                self.after.estimates[index] = last
                if not layout.bounds[index].reserve:
                    others[index] = peaks[index] = max(others[index], last.peak)
        if self.grid:  # a meter without currents still shows a load that is too large for any split
            for index in layout.bounds_of([CONNECTION]):
                if index not in self.readings and layout.bounds[index].channel != POWER:
                    mean_a = peaks[layout.grid_power] / layout.site.site.balanced_kw(1)
                    others[index] = peaks[index] = max(others[index], mean_a)
        return others, peaks

    def _reserve_fixed(self, room: list[float]) -> None:
        layout, before, unfloored, floors = self.layout, list(room), [0.0] * len(room), [0.0] * len(room)
        for state in self.snapshot.outlets:
            if state.session is None and (state.plugged or not state.reachable):
                charger = layout.chargers[state.key[0]]
                footprint = layout.footprint(charger, charger.all_phases)
                if state.floor_a is None and not state.plugged:
                    use(unfloored, footprint, charger.max_a)
                else:
                    use(room, footprint, -(charger.max_a if state.floor_a is None else state.floor_a))
        for car in self.cars:
            if not car.fixed:
                use(floors, car.footprint, car.state.floor_a or 0)
            else:
                use(room, car.footprint, -car.held_a)
                key, limit_a = car.state.key, car.memory.limit_a
                self.after.cars[key] = car.memory
                self.commands.cars[key] = limit_a, "it does not follow new limits"
                if car.memory.ignoring:
                    text = f"ignores its limit of {limit_a} A: {car.held_a:g} A is kept free for it"
                    self.commands.alarms[key[0], "ignores its limit"] = text
        # A charger that we have never reached has no limit. A meter will show what it draws. Without one we keep
        # its full current free, but leave the others their floors, which they would have with no gateway too.
        for index, worst in enumerate(unfloored):
            if index not in self.readings:
                room[index] -= min(worst, max(0.0, room[index] - floors[index]))
        self.kept = [was - now if was != now else 0.0 for was, now in zip(before, room, strict=True)]

    def _reserve_heaters(self, room: list[float]) -> set[str]:
        """Make room for heaters that are to come on, until the meter shows them. Returns those still off."""
        starting = set()
        for heater in self.layout.site.heaters:
            last = self.before.heaters.get(heater.id, HeaterMemory(True, -math.inf))
            rested = not last.shed or self.now_s - last.since_s >= _SHED_S
            if not last.on and rested and self.wishes.heaters.get(heater.id, _OWN_CONTROL)[0].on:
                starting.add(heater.id)
                use(room, self.layout.per_kw[heater.id], -heater.max_kw)
            elif last.on:
                for index, per_kw in self.layout.per_kw[heater.id]:
                    if index in self.readings and self.readings[index].time_s < last.since_s + _HEATER_START_S:
                        room[index] -= per_kw * heater.max_kw
        return starting

    def _cars_kw(self) -> float:
        """What the cars draw now, as far as is known."""
        return sum(
            min(car.measured_a or 0.0, car.held_a) * len(car.memory.phases) * car.charger.spec.voltage_v / 1000
            for car in self.cars
        )

    def _battery_wishes(self) -> dict[str, float]:
        if not self.packs:
            return {}
        layout, wished_kw = self.layout, {}
        if self.grid:
            # The meter less the batteries, whose part of it is known only as a range.
            span = {layout.grid_power: Range()}
            for pack in self.packs:
                batteries.add_to(span, pack, self.now_s)
            packs_kw = self.after.estimates[layout.grid_power].controlled - self._cars_kw()
            rest_kw = self.grid.value - min(max(packs_kw, span[layout.grid_power].low), span[layout.grid_power].high)
        else:  # a meter that has gone silent leaves us no load to count on
            rest_kw = self._cars_kw() + (0.0 if CONNECTION in layout.meters else self.snapshot.load_kw)
        can_curtail = any(
            g.curtail_price is not None and self.snapshot.devices[g.id].controllable for g in layout.site.generators
        )
        for pack in self.packs:
            power_kw = pack.wished_kw(
                self.wishes.batteries.get(pack.spec.id, BatteryWish()), rest_kw if self.grid else None
            )
            least_kw = -self.snapshot.export_limit_kw - rest_kw
            power_kw = max(power_kw, min(least_kw, 0.0 if can_curtail else pack.highest_kw))
            # Feeding back loads a fuse or circuit as much as drawing does.
            feed_back = [
                limit + max(0.0, other) * (i in self.readings)
                for i, (limit, other) in enumerate(zip(self.limits, self.others, strict=True))
            ]
            feed_back[layout.grid_power] = math.inf
            wished_kw[pack.spec.id] = max(power_kw, -fit(feed_back, pack.footprint)[0])
            rest_kw += wished_kw[pack.spec.id]
        return wished_kw

    def _room_for_cars(self, room: list[float], cars: list[Car], wished_kw: dict[str, float]) -> list[float]:
        """Planned discharge makes room for more. The rest of a battery's power only keeps cars where they are."""
        planned, utmost, present = list(room), list(room), [0.0] * len(room)
        for pack in self.packs:
            counted_kw = (
                min(0.0, wished_kw[pack.spec.id])
                if pack.trusted
                else max(pack.measured_kw, min(0.0, wished_kw[pack.spec.id]))
            )
            use(planned, pack.footprint, -counted_kw)
            use(utmost, pack.footprint, -(pack.lowest_kw if pack.trusted and self.grid else counted_kw))
        if self.packs:
            for car in cars:
                use(present, car.footprint, car.memory.limit_a)
        return [max(a, min(b, c)) for a, b, c in zip(planned, utmost, present, strict=True)]

    def _unused_by(self, shares: list[Share]) -> list[float]:
        """What cars steadily leave of their limits. A battery may borrow it: it gives way faster than they start."""
        unused = [0.0] * len(self.limits)
        for s in shares if self.packs else ():
            if s.car.memory.takes_a is not None:
                use(unused, s.car.footprint, max(0.0, s.car.held_a - (s.car.measured_a or s.car.memory.takes_a)))
        return [amount if index in self.readings else 0.0 for index, amount in enumerate(unused)]

    def _command_batteries(
        self, room: list[float], shares: list[Share], wished_kw: dict[str, float]
    ) -> dict[str, float]:
        taken_kw: dict[str, float] = {}
        left = list(room)
        for s in shares if self.packs else ():
            use(left, s.car.footprint, -max(s.amps, s.car.held_a))
        for pack in self.packs:  # until its turn, each battery counts at what it would give anyway
            use(left, pack.footprint, -min(0.0, wished_kw[pack.spec.id]))
        for pack in self.packs:
            name, wish = pack.spec.id, self.wishes.batteries.get(pack.spec.id, BatteryWish())
            use(left, pack.footprint, min(0.0, wished_kw[name]))
            fits_kw, bound = fit(left, pack.footprint)
            if fits_kw < 0:  # it discharges against the load that is there, not against a past peak
                now = [free + peak - other for free, peak, other in zip(left, self.peaks, self.others, strict=True)]
                fits_kw = min(0.0, fit(now, pack.footprint)[0]) if self.grid else 0.0
            power_kw = pack.settle(max(pack.lowest_kw, min(wished_kw[name], fits_kw)), fits_kw)
            reason = self._limited_by(bound) if fits_kw < wished_kw[name] else wish.reason
            self.commands.batteries[name] = power_kw, reason
            self.after.batteries[name] = pack.memory._replace(setpoint_kw=power_kw)
            taken_kw[name] = power_kw
            use(left, pack.footprint, -(power_kw if pack.trusted else max(power_kw, pack.measured_kw)))
            if not pack.trusted:
                self.commands.alarms[name, "lags"] = "does not reach its setpoint, so cars do not count on it"
        return taken_kw

    def _command_heaters(self, free: list[float], starting: set[str]) -> None:
        # A heater is shed only when cutting every car and using every battery would not be enough.
        hopeless = [limit - other for limit, other in zip(self.limits, self.others, strict=True)]
        for pack in self.packs:
            use(hopeless, pack.footprint, -(pack.lowest_kw if pack.trusted else pack.measured_kw))
        for heater in self.layout.site.heaters:
            name, footprint = heater.id, self.layout.per_kw[heater.id]
            command, last = (
                self.wishes.heaters.get(name, _OWN_CONTROL),
                self.before.heaters.get(name, HeaterMemory(True, -math.inf)),
            )
            state = self.snapshot.devices[name]
            power = state.fresh(state.power_kw, self.now_s)
            over = [index for index, _ in footprint if index in self.readings and hopeless[index] < 0]
            fits, bound = fit(free, footprint)
            shed = False
            if command[0].on and last.on and over and (power is None or power.value > 0.05):
                command, shed = (Switching(on=False), self._limited_by(over[0])), True
                use(hopeless, footprint, power.value if power else heater.max_kw)
            elif command[0].on and not last.on and (name not in starting or fits < 0):
                command, shed = (Switching(on=False), self._limited_by(bound)), last.shed
            self.commands.heaters[name] = command
            changed = command[0].on != last.on
            self.after.heaters[name] = HeaterMemory(command[0].on, self.now_s if changed else last.since_s, shed)

    def _command_cars(self, free: list[float], shares: list[Share]) -> None:
        for s in sorted(shares, key=lambda s: (s.wish.tier, s.car.memory.limit_a)):
            car, memory, limit_a = s.car, s.car.memory, s.amps
            if limit_a > memory.limit_a:
                fits_a = car.held_a + fit(free, car.footprint)[0]
                if fits_a < limit_a:
                    part_a = math.floor(fits_a)
                    worthwhile = part_a >= max(car.charger.min_a, memory.limit_a + _WORTH_A_WRITE_A)
                    limit_a = part_a if worthwhile else memory.limit_a
                use(free, car.footprint, -max(0.0, limit_a - car.held_a))
            if limit_a != memory.limit_a:
                since_s = memory.since_s if bool(limit_a) == bool(memory.limit_a) else self.now_s
                memory = memory._replace(limit_a=limit_a, since_s=since_s, has_run=memory.has_run or limit_a > 0)
            self.after.cars[car.state.key] = memory
            self.commands.cars[car.state.key] = limit_a, self._reason(s, limit_a)

    def _reason(self, s: Share, limit_a: int) -> str:
        if limit_a < s.amps:
            return "waiting for others to come down"
        if s.car.state.floor_only:
            return "its clock is wrong, so it gets no more than its floor"
        if limit_a >= s.wanted_a:
            return s.wish.reason
        if s.stopped_by is None or limit_a >= s.car.appetite_a:
            return f"the car takes only {s.car.memory.takes_a or 0:.0f} A"
        return self._limited_by(s.stopped_by) + ("" if limit_a else "; waiting its turn")

    def _limited_by(self, index: int) -> str:
        bound, peak = self.layout.bounds[index], self.peaks[index]
        limit = f"{bound.name} ({self.limits[index]:.4g} {bound.unit})"
        if index in self.readings:
            limit += f", building at {peak:.0f} {bound.unit}"
        elif peak:
            limit += f", {peak:.0f} {bound.unit} kept for the building"
        kept = self.kept[index]
        return (
            f"{limit}, {kept:.0f} {bound.unit} kept for chargers that are absent, starting or not following"
            if kept > 0.5
            else limit
        )
