"""A backtest's cars. Each takes all the power that it is allowed, from its arrival until it is full or leaves."""

import math
from collections import deque
from dataclasses import dataclass

from gateway.control.connector_state import NO_LIMIT, ConnectorKey, ConnectorState
from gateway.control.layout import ChargerLayout, Layout
from gateway.control.state import Commands
from gateway.devices.chargers.connector import Connector
from gateway.ledger.past import PastSession
from gateway.ledger.sessions import SessionRow
from gateway.studies.backtest.loads import Loads, PerKw, per_kw
from optimizer.electrical import GridType
from protocols.readings import Reading

_NEGLIGIBLE_KWH = 1e-6  # a car that needs no more than this is full


@dataclass(slots=True)
class ParkedCar:
    """A connected car. `index` is its session's position in the case. Its energy and power are at the outlet."""

    index: int
    visit: PastSession
    charger: ChargerLayout
    needs_kwh: float
    allowed_kw: float
    phases: tuple[int, ...]  # of the charger, that are switched on
    per_kw: PerKw

    @property
    def power_kw(self) -> float:
        return self.allowed_kw if self.needs_kwh > _NEGLIGIBLE_KWH else 0.0

    @property
    def grid_kw(self) -> float:
        return self.power_kw / self.charger.spec.efficiency


class SimulatedCars:
    """Plays the sessions on the site's connectors, and keeps each `Connector` as a charger's driver would."""

    def __init__(self, layout: Layout, visits: list[PastSession], *, managed: bool) -> None:
        self._layout, self._coming, self._managed = layout, deque(enumerate(visits)), managed
        self.connectors: dict[ConnectorKey, Connector] = {}
        for name, charger in layout.chargers.items():
            fallback_a = charger.max_a if charger.spec.control == "none" else 0
            for key in ((name, n + 1) for n in range(charger.spec.connectors)):
                self.connectors[key] = Connector(name, ConnectorState(key, reachable=True, fallback_a=fallback_a))
        self.parked: dict[ConnectorKey, ParkedCar] = {}
        self.delivered_kwh = [0.0] * len(visits)

    def next_change_s(self, now_s: float) -> float:
        """Return when the next car arrives, leaves or becomes full."""
        next_s = self._coming[0][1].arrival_s if self._coming else math.inf
        for car in self.parked.values():
            full_s = now_s + max(0.01, 3600 * car.needs_kwh / car.power_kw) if car.power_kw else math.inf
            next_s = min(next_s, car.visit.departure_s, full_s)
        return next_s

    def advance(self, seconds: float, loads: Loads) -> tuple[float, bool]:
        """Charge for `seconds`, and add the cars' load on each constraint to `loads`.

        Return the energy taken from the grid, and whether a car became full.
        """
        total_kwh, filled = 0.0, False
        for car in self.parked.values():
            if power_kw := car.power_kw:
                loads.add(car.per_kw, car.grid_kw)
                taken_kwh = min(car.needs_kwh, power_kw * seconds / 3600)
                car.needs_kwh -= taken_kwh
                self.delivered_kwh[car.index] += taken_kwh
                total_kwh, filled = total_kwh + taken_kwh / car.charger.spec.efficiency, filled or not car.power_kw
        return total_kwh, filled

    def add_present(self, loads: Loads) -> None:
        """Add the cars' present load on each constraint to `loads`."""
        for car in self.parked.values():
            loads.add(car.per_kw, car.grid_kw)

    def departures(self, now_s: float) -> list[ParkedCar]:
        """End the sessions that are due, and return their cars."""
        keys = [key for key, car in self.parked.items() if car.visit.departure_s <= now_s]
        for key in keys:
            connector = self.connectors[key]
            connector.session, connector.state.session, connector.state.limit = None, None, NO_LIMIT
        return [self.parked.pop(key) for key in keys]

    def arrivals(self, now_s: float) -> list[ParkedCar]:
        """Start the sessions that are due, and return their cars."""
        arrived = []
        while self._coming and self._coming[0][1].arrival_s <= now_s:
            index, visit = self._coming.popleft()
            key, charger = (visit.charger, visit.connector), self._layout.chargers[visit.charger]
            uncontrolled = not self._managed or charger.spec.control == "none"
            allowed_kw, loads = charger.spec.max_kw * uncontrolled, per_kw(self._layout, charger.wiring, charger.nodes)
            self.parked[key] = ParkedCar(index, visit, charger, visit.energy_kwh, allowed_kw, charger.all_phases, loads)
            connector = self.connectors[key]
            connector.session = SessionRow(index + 1, key[1], visit.tag, "", visit.arrival_s, None, 0.0, 1)
            connector.state.session, connector.energy_kwh = index + 1, 0.0
            arrived.append(self.parked[key])
        return arrived

    def report(self, now_s: float) -> None:
        """Give each occupied connector a reading of its car, on the grid's side."""
        for key, car in self.parked.items():
            connector, amps = self.connectors[key], car.charger.wiring_on(car.phases).current_a(car.grid_kw)
            currents_a = amps, amps * (1 in car.phases), amps * (2 in car.phases)
            connector.energy_kwh = self.delivered_kwh[car.index]
            connector.measure(Reading(power_kw=car.grid_kw, current_a=currents_a), now_s)

    def apply(self, commands: Commands, now_s: float) -> bool:
        """Apply the control step's current limits and numbers of phases at once, and return whether any changed."""
        changed = False
        for key, (limit_a, _) in commands.cars.items():
            state, car = self.connectors[key].state, self.parked[key]
            charger, phases = car.charger, car.phases
            if key in commands.phases:  # without a neutral, one phase takes two of the charger's lines
                lines = (
                    2 if commands.phases[key] == 1 and charger.wiring.grid is GridType.DELTA else commands.phases[key]
                )
                phases = charger.all_phases[:lines]
            if (limit_a, phases) != (state.granted_a, car.phases) and charger.spec.control != "none":
                state.grant(limit_a, now_s)
                wiring, changed = charger.wiring_on(phases), True
                car.allowed_kw = min(charger.spec.max_kw, wiring.power_kw(limit_a) * charger.spec.efficiency)
                if phases != car.phases:
                    car.phases, car.per_kw = phases, per_kw(self._layout, wiring, charger.nodes)
        return changed
