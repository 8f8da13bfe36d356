"""What we believe about each car that is plugged in. OCPP 1.6 says neither when it leaves nor what it needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from gateway.control.outlets import OutletMemory
from gateway.control.state import OutletKey
from gateway.devices.outlet import Outlet
from gateway.ledger.store import Store
from gateway.sitefile.schema import SiteFile
from optimizer.assets.car import Session

_OVERSTAY_S = 3600  # a car that outlasts what we assumed is taken to charge on for this long


@dataclass(frozen=True)
class Expectation:
    departure_s: float
    energy_kwh: float  # over the whole session
    departure_stated: bool
    energy_stated: bool
    priority: bool

    def outlasted(self, now_s: float, had_kwh: float) -> bool:
        return now_s >= self.departure_s - 60 or had_kwh >= self.energy_kwh - 0.01


class Cars:
    def __init__(self, site: SiteFile, store: Store, outlets: Mapping[OutletKey, Outlet]) -> None:
        self._site, self._store, self.outlets = site, store, outlets
        self.chargers = {charger.id: charger for charger in site.chargers}
        self._drivers = {driver.tag.casefold(): driver for driver in site.drivers}
        self._known: dict[OutletKey, tuple[int, Expectation]] = {}

    def expectation(self, outlet: Outlet) -> Expectation:
        """The driver's word for this session, else the driver's entry in the site file, else the defaults."""
        session, key = outlet.session, outlet.state.key
        assert session
        if (known := self._known.get(key)) and known[0] == session.id:
            return known[1]
        defaults = self.chargers[key[0]].cars or self._site.cars
        departure_s, energy_kwh, priority = None, None, False
        if driver := self._drivers.get(session.tag.casefold()):
            energy_kwh, priority = driver.energy_kwh, driver.priority
            departure_s = None if driver.departure is None else self.next_time_s(driver.departure, session.start_s)
        expected = Expectation(
            session.start_s + 3600 * defaults.stay_hours if departure_s is None else departure_s,
            defaults.energy_kwh if energy_kwh is None else energy_kwh,
            departure_s is not None,
            energy_kwh is not None,
            priority,
        )
        stated = self._store.recall(f"stated/{key[0]}/{key[1]}")
        if stated and stated.pop("session") == session.id:
            expected = Expectation(**stated)
        self._known[key] = session.id, expected
        return expected

    def state(self, outlet: Outlet, expected: Expectation) -> None:
        assert outlet.session
        key = outlet.state.key
        self._known[key] = outlet.session.id, expected
        self._store.remember(f"stated/{key[0]}/{key[1]}", vars(expected) | {"session": outlet.session.id})

    def next_time_s(self, minute_of_day: int, after_s: float) -> float:
        midnight = datetime.fromtimestamp(after_s, self._site.zone).replace(hour=0, minute=0, second=0, microsecond=0)
        moments = ((midnight + timedelta(days=days, minutes=minute_of_day)).timestamp() for days in (0, 1))
        return next(time_s for time_s in moments if time_s > after_s)

    def sessions(self, now_s: float, end_s: float, memories: Mapping[OutletKey, OutletMemory]) -> dict[int, Session]:
        """For the planner, by session id. A car that is full is left out."""
        sessions = {}
        for (charger, connector), outlet in self.outlets.items():
            memory = memories.get((charger, connector))
            full = memory is not None and memory.session == outlet.state.session and memory.is_full
            if outlet.state.session is None or not outlet.authorised or full:
                continue
            expected = self.expectation(outlet)
            departure_s, energy_kwh = expected.departure_s, expected.energy_kwh - outlet.energy_kwh
            if expected.outlasted(now_s, outlet.energy_kwh):
                hour_kwh = self.chargers[charger].max_kw * _OVERSTAY_S / 3600
                departure_s = now_s + _OVERSTAY_S
                energy_kwh = min(hour_kwh, max(0.0, energy_kwh)) if expected.energy_stated else hour_kwh
            elif not (expected.departure_stated or expected.energy_stated):
                # Two guesses that do not fit each other are no shortfall.
                energy_kwh = min(energy_kwh, self.chargers[charger].max_kw * (departure_s - now_s) / 3600)
            sessions[outlet.state.session] = Session(
                charger=charger,
                connector=connector,
                arrival=datetime.fromtimestamp(int(now_s), UTC),
                departure=datetime.fromtimestamp(min(departure_s, end_s), UTC),
                energy_kwh=energy_kwh,
                priority=expected.priority,
                charging=bool(outlet.state.granted_a),
            )
        return sessions
