"""Draws random sites on every kind of supply: a site file, and the physical things that it describes."""

import math
import random
from typing import NamedTuple

from gateway.studies.simulation.dc import DcCar
from gateway.studies.simulation.phasors import ALL_LINES, Load, Supply
from gateway.studies.simulation.physics import Car, PhysicalBattery

SUPPLIES = {
    "wye-400": ({"grid": "wye", "voltage_v": 230}, Supply.wye(230)),
    "wye-208": ({"grid": "wye", "voltage_v": 120}, Supply.wye(120)),
    "delta": ({"grid": "delta", "voltage_v": 230}, Supply.delta(230)),
    "split-phase": ({"grid": "split_phase", "voltage_v": 240}, Supply.split_phase(240)),
}
MAIN, SUB = "main", "sub"  # the connection and the one circuit; the connection always has a meter


class Fuse(NamedTuple):
    usable_a: float
    reserve_a: int
    metered: bool
    base: list[Load]  # the building's own load behind it, without that of a circuit below
    step: list[Load]  # what a load step adds


def names(lines):
    return [f"L{line + 1}" for line in lines]


class RandomSite:
    """One site. Its building never passes `reserve_a`, nor any limit by itself, so every overload is avoidable."""

    def __init__(self, seed):
        self.seed, self._dice = seed, random.Random(seed)
        dice = self._dice
        self.kind = dice.choice(list(SUPPLIES))
        keys, self.supply = SUPPLIES[self.kind]
        self.lines = tuple(range(len(self.supply.voltages_v)))
        self.imbalance_a = dice.choice([16, 20, 32]) if dice.random() < 0.25 else math.inf
        self.power_factor = dice.choice([1, 1, 1, 0.95, 0.9])  # of the building
        self.meter_s, self.late_s, self.sample_s = dice.choice([1, 2]), dice.choice([0, 1]), dice.choice([1, 5, 10])
        self.fuses, self.cars, self.behind, self.battery = {}, {}, {}, None
        self.file = {"site": dict(keys), "chargers": [], "meters": []}
        if self.imbalance_a < math.inf:
            self.file["site"]["max_imbalance_a"] = self.imbalance_a
        self._add_fuses()
        self._add_meters()
        for number in range(dice.randint(3, 8)):
            self._add_charger(f"CP{number}", dc=number == 0 and len(self.lines) == 3 and dice.random() < 0.3)
        if dice.random() < 0.3:
            self._add_battery()

    def __repr__(self):
        cars = {name: car.phases for name, car in self.cars.items()}
        timing = f"meter every {self.meter_s} s and {self.late_s} s late, samples every {self.sample_s} s"
        battery = f"\nbattery's target in kW: {self.battery_target_kw}" if self.battery else ""
        return f"RandomSite({self.seed})\n{self.file}\n{self.fuses}\nphases {cars}\n{timing}{battery}"

    def building(self, node, stepped):
        """Return the building's loads that flow through a fuse."""
        fuses = self.fuses.values() if node == MAIN else [self.fuses[node]]
        return [load for fuse in fuses for load in fuse.base + fuse.step * stepped]

    def _single_phase(self):
        """Draw the lines of a single-phase device."""
        between = {"wye-400": 0.05, "wye-208": 0.7, "delta": 1, "split-phase": 0.7}[self.kind]
        return tuple(self._dice.sample(self.lines, 2 if self._dice.random() < between else 1))

    def _loads(self, count, total_a):
        """Draw loads that add at most `total_a` to a line, and at most a fifth of the imbalance that is allowed."""
        loads = []
        for _ in range(count):
            balanced = self._dice.random() < (0.3 if self.imbalance_a == math.inf else 0.6)
            most_a = (total_a if balanced else min(total_a, self.imbalance_a / 5)) / count
            lines = self.lines if balanced else self._single_phase()
            loads.append(Load(lines, round(self._dice.uniform(0.4, 1) * most_a, 1), self.power_factor))
        return loads

    def _add_fuses(self):
        """Even on the smallest fuse, a car's least current is under 15% of what may be used."""
        dice = self._dice
        rating_a, factor = dice.choice([63, 80, 100, 125, 160]), dice.choice([1, 1, 0.8])
        places = {MAIN: (self.file["site"], rating_a, 0.2, 0.35)}
        if rating_a > 63 and dice.random() < 0.4:
            self.file["circuits"] = [{"id": SUB}]
            places[SUB] = self.file["circuits"][0], 63, 0.1, 0.1
        for node, (entry, fuse_a, base_share, step_share) in places.items():
            usable_a = fuse_a * factor
            base, step = self._loads(3, base_share * usable_a), self._loads(dice.randint(1, 2), step_share * usable_a)
            self.fuses[node] = Fuse(usable_a, 0, node == MAIN or dice.random() < 0.5, base, step)
            entry |= {"fuse_a": fuse_a, "continuous_factor": factor}
        for node, (entry, *_) in places.items():
            entry["reserve_a"] = math.ceil(max(self.supply.currents_a(self.building(node, stepped=True))))
            self.fuses[node] = self.fuses[node]._replace(reserve_a=entry["reserve_a"])

    def _add_meters(self):
        """A meter that misses a line sends 0 if the site file says so, and otherwise null."""
        dice = self._dice
        misses = dice.random() < (0.6 if self.kind == "delta" else 0.1)
        self.unmeasured = (1 if dice.random() < 0.7 else dice.choice(self.lines)) if misses else None
        self.unmeasured_a = dice.choice([0.0, None])
        declared = {"unmeasured": f"L{self.unmeasured + 1}"} if misses and self.unmeasured_a == 0 else {}
        for node in (node for node, fuse in self.fuses.items() if fuse.metered):
            role = {"role": "grid"} if node == MAIN else {"role": "circuit", "circuit": node}
            self.file["meters"].append({"id": f"{node}-meter", "mqtt": {"topic": node}} | role | declared)

    def _place(self, name):
        self.behind[name] = {MAIN, SUB} if SUB in self.fuses and self._dice.random() < 0.6 else {MAIN}
        return {"id": name} | ({"circuit": SUB} if SUB in self.behind[name] else {})

    def _add_charger(self, name, dc):
        dice, supply, entry = self._dice, self.supply, self._place(name)
        if dc:
            per_a_kw = supply.watts_per_a(ALL_LINES) / 1000
            keys = {"max_kw": round(dice.choice([60, 120, 220]) * per_a_kw), "min_kw": round(7 * per_a_kw, 1)}
            keys["efficiency"] = dice.choice([0.92, 0.95])
            entry |= keys | {"current_type": "dc"}
            car = DcCar(supply=supply, rated_kw=keys.pop("max_kw"), capacity_kwh=100, **keys)
            car.needs_kwh = dice.choice([90, 30])  # the second tapers
        else:
            three = dice.random() < {"wye-400": 0.7, "wye-208": 0, "delta": 0.25, "split-phase": 0}[self.kind]
            lines = tuple(dice.sample(ALL_LINES, 3)) if three else self._single_phase()
            rated_a = dice.choice([16, 32, 32])
            entry |= {"max_kw": rated_a * supply.watts_per_a(lines) / 1000, "wiring": names(lines)}
            phases = dice.choice([3, 3, 2, 1] if supply.has_neutral else [3, 1]) if three else 1
            car = Car(rated_a, phases, needs_kwh=60, supply=supply, lines=lines)
        if dice.random() < 0.3:
            entry["floor_a"] = dice.choice([10, 16, 32])
        self.cars[name] = car
        self.file["chargers"].append(entry)

    def _add_battery(self):
        self.battery_lines = self._single_phase()
        rated_kw = round(self._dice.choice([16, 20, 32]) * self.supply.watts_per_a(self.battery_lines) / 1000, 1)
        self.battery = PhysicalBattery(capacity_kwh=20, rated_kw=rated_kw)
        self.battery_target_kw = self._dice.choice([rated_kw, -rated_kw, 0, None])  # None holds the grid at zero
        keys = {"capacity_kwh": 20, "charge_kw": rated_kw, "discharge_kw": rated_kw}
        self.file["batteries"] = [self._place("battery") | keys | {"wiring": names(self.battery_lines)}]
