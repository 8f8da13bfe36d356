"""A backtest's cars. Each takes all the power that it is allowed, from its arrival until it is full or leaves."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from gateway.control.connector_state import NO_LIMIT, ConnectorKey, ConnectorState
from gateway.control.layout import ChargerLayout, Layout, add_load
from gateway.devices.chargers.connector import Connector
from gateway.ledger.past import PastSession
from gateway.ledger.sessions import SessionRow
from protocols.readings import Reading

_NEGLIGIBLE_KWH = 1e-6  # a car that needs no more than this is full


@dataclass(slots=True)
class ParkedCar:
    """A connected car. `index` is its session's position in the case."""

    index: int
    visit: PastSession
    charger: ChargerLayout
    needs_kwh: float
    allowed_kw: float

    @property
    def power_kw(self) -> float:
        return self.allowed_kw if self.needs_kwh > _NEGLIGIBLE_KWH else 0.0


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

    def advance(self, seconds: float, loads: list[float]) -> tuple[float, bool]:
        """Charge for `seconds`, and add the cars' load on each constraint to `loads`.

        Return the energy taken, and whether a car became full.
        """
        total_kwh, filled = 0.0, False
        for car in self.parked.values():
            if power_kw := car.power_kw:
                taken_kwh = min(car.needs_kwh, power_kw * seconds / 3600)
                car.needs_kwh -= taken_kwh
                self.delivered_kwh[car.index] += taken_kwh
                total_kwh, filled = total_kwh + taken_kwh, filled or not car.power_kw
                self._add(loads, car, power_kw)
        return total_kwh, filled

    def add_present(self, loads: list[float]) -> None:
        """Add the cars' present load on each constraint to `loads`."""
        for car in self.parked.values():
            self._add(loads, car, car.power_kw)

    def _add(self, loads: list[float], car: ParkedCar, power_kw: float) -> None:
        if power_kw:
            charger = car.charger
            add_load(loads, self._layout.coefficients(charger), charger.wiring.current_a(power_kw))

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
            self.parked[key] = ParkedCar(index, visit, charger, visit.energy_kwh, charger.spec.max_kw * uncontrolled)
            connector = self.connectors[key]
            connector.session = SessionRow(index + 1, key[1], visit.tag, "", visit.arrival_s, None, 0.0, 1)
            connector.state.session, connector.energy_kwh = index + 1, 0.0
            arrived.append(self.parked[key])
        return arrived

    def report(self, now_s: float) -> None:
        """Give each occupied connector a reading of its car."""
        for key, car in self.parked.items():
            connector, spec = self.connectors[key], car.charger.spec
            amps = car.charger.wiring.current_a(car.power_kw)
            currents_a = amps, amps * (spec.phases > 1), amps * (spec.phases > 2)
            connector.energy_kwh = self.delivered_kwh[car.index]
            connector.measure(Reading(power_kw=car.power_kw, current_a=currents_a), now_s)

    def apply(self, limits: Mapping[ConnectorKey, tuple[int, str]], now_s: float) -> bool:
        """Apply the control step's current limits at once, and return whether any changed."""
        changed = False
        for key, (limit_a, _) in limits.items():
            state, car = self.connectors[key].state, self.parked[key]
            if limit_a != state.granted_a and car.charger.spec.control != "none":
                state.grant(limit_a, now_s)
                car.allowed_kw, changed = min(car.charger.spec.max_kw, car.charger.wiring.power_kw(limit_a)), True
        return changed
