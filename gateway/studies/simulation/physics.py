"""The physical behaviour of the simulated devices. Each obeys its last command until that expires.

Every `advance` method runs its device for `seconds` and returns the mean power in kW, positive when consuming. The
equations are deliberately independent of the planner's, so that the simulation is a check on them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from gateway.studies.simulation.phasors import ALL_LINES, Lines, Load, Supply

VOLTAGE_V = 230
WYE_400_V = Supply.wye(VOLTAGE_V)
FOLLOW_S = 3  # the time that a car takes to follow a new limit


@dataclass
class Counters:
    """A meter's cumulative energy registers. Like those of a real meter, they do not start at zero."""

    import_kwh: float = 100.0
    export_kwh: float = 100.0

    def add(self, power_kw: float, seconds: float) -> None:
        self.import_kwh += max(0.0, power_kw) * seconds / 3600
        self.export_kwh += max(0.0, -power_kw) * seconds / 3600


@dataclass
class ExpiringValue:
    """A command that holds until `until_s`, and reads as None from then on."""

    value: float | None = None
    until_s: float = -math.inf

    def at(self, time_s: float) -> float | None:
        return self.value if time_s < self.until_s else None


@dataclass
class Car:
    """A connector and the car that is plugged into it, if any.

    `lines` are the supply's lines on the connector's terminals. Two lines are one phase between them. On three lines
    without a neutral, a car that does not take three phases lies between the first two.
    """

    rated_a: float = 16
    phases: int = 3  # the most that the car can use
    plugged: bool = False
    needs_kwh: float = 0.0
    current_a: float = 0.0
    limit_a: Callable[[float], float] = lambda _: math.inf
    counters: Counters = field(default_factory=Counters)
    supply: Supply = WYE_400_V
    lines: Lines = ALL_LINES
    phase_limit: Callable[[float], int] = lambda _: 3
    offered_phases: int = 3  # follows `phase_limit` at once, as a contactor does
    efficiency: float = 1.0  # from the supply to the connector's energy meter
    _follows_s: float = math.inf

    def _branches(self, phases: int) -> list[Lines]:
        """Return the lines of each load that a car with this many phases makes."""
        if len(self.lines) < 3 or phases == 3:
            return [self.lines]
        return [(line,) for line in self.lines[:phases]] if self.supply.has_neutral else [self.lines[:2]]

    def _watts_per_a(self, phases: int) -> float:
        return sum(map(self.supply.watts_per_a, self._branches(phases)))

    @property
    def loads(self) -> list[Load]:
        return [Load(lines, self.current_a) for lines in self._branches(min(self.phases, self.offered_phases))]

    @property
    def power_kw(self) -> float:
        """The power that it takes from the supply."""
        return self.current_a * self._watts_per_a(min(self.phases, self.offered_phases)) / 1000

    @property
    def phase_currents_a(self) -> list[float]:
        """The current in each of the charger's three phases. A charger with one phase measures only the first."""
        if len(self.lines) < 3:
            return [self.current_a, 0.0, 0.0]
        used = {line for load in self.loads for line in load.lines}
        return [self.current_a * (line in used) for line in self.lines]

    def current_at(self, power_w: float, phases: int = 3) -> float:
        """Return the current to which the charger converts a limit in W for this many phases."""
        return round(power_w / self._watts_per_a(phases), 9)  # so that rounding never takes 6 A below the minimum

    def _wanted_a(self, now_s: float) -> float:
        allowed_a = min(self.rated_a, self.limit_a(now_s))
        return allowed_a if self.plugged and self.needs_kwh > 0 and allowed_a >= 6 else 0.0

    def advance(self, now_s: float, seconds: float) -> float:
        """Charge at the allowed current, following a change after `FOLLOW_S`. Below 6 A the car pauses."""
        wanted_a, self.offered_phases = self._wanted_a(now_s), self.phase_limit(now_s)
        if wanted_a == self.current_a:
            self._follows_s = math.inf
        elif self._follows_s == math.inf:
            self._follows_s = now_s + FOLLOW_S
        before_kw, lag_s = self.power_kw, min(seconds, max(0.0, self._follows_s - now_s))
        if self._follows_s <= now_s + seconds:
            self.current_a, self._follows_s = wanted_a, math.inf
        drawn_kwh = (before_kw * lag_s + self.power_kw * (seconds - lag_s)) / 3600
        taken_kwh = min(self.needs_kwh, drawn_kwh * self.efficiency)
        self.needs_kwh -= taken_kwh
        self.counters.import_kwh += taken_kwh
        self.current_a *= self.needs_kwh > 0
        return taken_kwh / self.efficiency * 3600 / seconds


@dataclass
class PhysicalBattery:
    """A battery that follows its setpoint within its rating and state of charge, and is idle without one."""

    capacity_kwh: float = 40
    rated_kw: float = 15
    efficiency: float = 0.95
    soc: float = 0.5
    power_kw: float = 0.0
    setpoint: ExpiringValue = field(default_factory=ExpiringValue)
    counters: Counters = field(default_factory=Counters)

    def advance(self, now_s: float, seconds: float) -> float:
        per_soc_kw = self.capacity_kwh * 3600 / seconds
        highest_kw = min(self.rated_kw, (1 - self.soc) * per_soc_kw / self.efficiency)
        lowest_kw = -min(self.rated_kw, self.soc * per_soc_kw * self.efficiency)
        self.power_kw = min(max(self.setpoint.at(now_s) or 0.0, lowest_kw), highest_kw)
        self.soc += self.power_kw * (self.efficiency if self.power_kw > 0 else 1 / self.efficiency) / per_soc_kw
        self.counters.add(self.power_kw, seconds)
        return self.power_kw


@dataclass
class Solar:
    """A PV inverter that delivers the available power, up to its limit."""

    rated_kw: float = 30
    available_kw: float = 0.0
    limit: ExpiringValue = field(default_factory=ExpiringValue)
    counters: Counters = field(default_factory=Counters)

    def power_kw(self, now_s: float) -> float:
        limit_kw = self.limit.at(now_s)
        return -min(self.available_kw, math.inf if limit_kw is None else limit_kw)

    def advance(self, now_s: float, seconds: float) -> float:
        self.counters.add(self.power_kw(now_s), seconds)
        return self.power_kw(now_s)


@dataclass
class Tank:
    """A water heater whose thermostat replaces the heat that was drawn, whenever the relay is on."""

    rated_kw: float = 3
    draw_kw: float = 0.0
    owed_kwh: float = 0.0
    power_kw: float = 0.0
    off: ExpiringValue = field(default_factory=ExpiringValue)
    counters: Counters = field(default_factory=Counters)

    def advance(self, now_s: float, seconds: float) -> float:
        self.owed_kwh += self.draw_kw * seconds / 3600
        self.power_kw = 0.0 if self.off.at(now_s) else min(self.rated_kw, self.owed_kwh * 3600 / seconds)
        self.owed_kwh -= self.power_kw * seconds / 3600
        self.counters.add(self.power_kw, seconds)
        return self.power_kw
