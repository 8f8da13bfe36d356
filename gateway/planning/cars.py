"""What is stated and seen of each car that is plugged in. OCPP 1.6 says neither when it leaves nor what it needs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from gateway.control.connectors import ConnectorMemory
from gateway.control.state import ConnectorKey
from gateway.devices.chargers.connector import Connector
from gateway.forecast.stays import PRIOR_KWH, PRIOR_STAY_HOURS, SimilarSessions
from gateway.ledger.past import record_missing_energy
from gateway.ledger.records import Records
from gateway.ledger.sessions import SessionRow
from gateway.sitefile.schema import SiteFile
from optimizer.assets.car import Session

_WOKEN_KWH = 0.2  # a car that was full and has taken this much more is charging again


@dataclass(frozen=True)
class Expectation:
    """Stored in the ledger as JSON: a field may be added, with a default, but never removed."""

    departure_s: float
    energy_kwh: float  # over the whole session
    departure_stated: bool
    energy_stated: bool
    priority: bool
    # Neither the driver nor the site file has said it, so the figure above is only a stand-in.
    departure_learned: bool = False
    energy_learned: bool = False

    def outlasted(self, now_s: float, had_kwh: float) -> bool:
        stayed = not self.departure_learned and now_s >= self.departure_s - 60
        return stayed or (not self.energy_learned and had_kwh >= self.energy_kwh - 0.01)


class WaitingCar(NamedTuple):
    """A car that may want more, at the moment a plan starts."""

    session: SessionRow
    expected: Expectation
    had_kwh: float
    max_kw: float
    charging: bool


class PlannedCar(NamedTuple):
    """What a plan took a car to be."""

    session: Session
    departure_s: float  # the median
    energy_kwh: float  # the mean, over the whole session
    alike: SimilarSessions | None  # where its energy was learned


@dataclass(slots=True)
class _Seen:
    key: ConnectorKey
    start_s: float
    had_kwh: float = 0.0
    max_kw: float = 0.0
    full_at_kwh: float | None = None
    foreseen: PlannedCar | None = None


class ConnectedCars:
    def __init__(self, site: SiteFile, records: Records, connectors: Mapping[ConnectorKey, Connector]) -> None:
        self._site, self._records, self.connectors = site, records, connectors
        self.chargers = {charger.id: charger for charger in site.chargers}
        self._drivers = {driver.tag.casefold(): driver for driver in site.drivers}
        self._known: dict[ConnectorKey, tuple[int, Expectation]] = {}
        self._seen: dict[int, _Seen] = {}

    def expectation(self, connector: Connector) -> Expectation:
        """The driver's word for this session, else the driver's entry in the site file, else its `cars`."""
        session, key = connector.session, connector.state.key
        assert session
        if (known := self._known.get(key)) and known[0] == session.id:
            return known[1]
        stated = self._records.recall(f"stated/{key[0]}/{key[1]}")
        expected = Expectation(**stated) if stated and stated.pop("session") == session.id else self._assumed(connector)
        self._known[key] = session.id, expected
        return expected

    def _assumed(self, connector: Connector) -> Expectation:
        session, key = connector.session, connector.state.key
        assert session
        defaults = self.chargers[key[0]].cars or self._site.cars
        departure_s, energy_kwh, priority = None, None, False
        if driver := self._drivers.get(session.tag.casefold()):
            energy_kwh, priority = driver.energy_kwh, driver.priority
            departure_s = None if driver.departure is None else self.next_time_s(driver.departure, session.start_s)
        return Expectation(
            session.start_s + 3600 * (defaults.stay_hours or 0) if departure_s is None else departure_s,
            defaults.energy_kwh or 0 if energy_kwh is None else energy_kwh,
            departure_s is not None,
            energy_kwh is not None,
            priority,
            departure_learned=departure_s is None and defaults.stay_hours is None,
            energy_learned=energy_kwh is None and defaults.energy_kwh is None,
        )

    def state(
        self,
        connector: Connector,
        departure_s: float | None,
        energy_kwh: float | None,
        priority: bool | None = None,
        forget: Collection[str] = (),
    ) -> Expectation:
        """Take the driver's word. None leaves a thing as it is; `forget` takes back a departure or energy_kwh."""
        assert connector.session
        key, fields = connector.state.key, dict(vars(self.expectation(connector)))
        withdrawn = tuple(name.partition("_")[0] for name in forget)
        fields |= {name: value for name, value in vars(self._assumed(connector)).items() if name.startswith(withdrawn)}
        if departure_s is not None:
            fields |= {"departure_s": departure_s, "departure_stated": True, "departure_learned": False}
        if energy_kwh is not None:
            fields |= {"energy_kwh": energy_kwh, "energy_stated": True, "energy_learned": False}
        if priority is not None:
            fields["priority"] = priority
        self._known[key] = connector.session.id, Expectation(**fields)
        self._records.remember(f"stated/{key[0]}/{key[1]}", fields | {"session": connector.session.id})
        return self._known[key][1]

    def believed(self, connector: Connector) -> tuple[float, float]:
        """The departure and the whole energy: as stated, or else the middle of their forecast."""
        assert connector.session
        expected, seen = self.expectation(connector), self._seen.get(connector.session.id)
        unplanned = connector.session.start_s + 3600 * PRIOR_STAY_HOURS, PRIOR_KWH
        departure_s, energy_kwh = seen.foreseen[1:3] if seen and seen.foreseen else unplanned
        return (
            departure_s if expected.departure_learned else expected.departure_s,
            energy_kwh if expected.energy_learned else expected.energy_kwh,
        )

    def foresee(self, session_id: int, foreseen: PlannedCar) -> None:
        if seen := self._seen.get(session_id):
            seen.foreseen = foreseen

    def next_time_s(self, minute_of_day: int, after_s: float) -> float:
        midnight = datetime.fromtimestamp(after_s, self._site.zone).replace(hour=0, minute=0, second=0, microsecond=0)
        moments = ((midnight + timedelta(days=days, minutes=minute_of_day)).timestamp() for days in (0, 1))
        return next(time_s for time_s in moments if time_s > after_s)

    def is_full(self, session_id: int) -> bool:
        return (seen := self._seen.get(session_id)) is not None and seen.full_at_kwh is not None

    def observe(self, memories: Mapping[ConnectorKey, ConnectorMemory], now_s: float) -> None:
        """Called after each control step."""
        before, self._seen = self._seen, {}
        for key, memory in memories.items():
            connector, charger = self.connectors[key], self.chargers[key[0]]
            if connector.session is None:
                continue
            seen = before.pop(memory.session) if memory.session in before else _Seen(key, connector.session.start_s)
            self._seen[memory.session] = seen
            seen.had_kwh, seen.max_kw = connector.energy_kwh, charger.max_kw * len(memory.phases) / charger.phases
            if memory.steady_a and memory.steady_a >= 1:
                seen.max_kw = min(seen.max_kw, charger.supply.using(memory.phases).power_kw(memory.steady_a))
            if memory.is_full:
                seen.full_at_kwh = seen.had_kwh
            elif seen.full_at_kwh is not None and seen.had_kwh > seen.full_at_kwh + _WOKEN_KWH:
                seen.full_at_kwh = None
        for seen in before.values():
            self._left(seen, now_s)

    def _left(self, seen: _Seen, now_s: float) -> None:
        """What a car lacks that leaves before it is full is never measured. But it must not be learned as no need."""
        if seen.foreseen is None:
            return
        hours = (now_s - seen.start_s) / 3600
        if seen.full_at_kwh is not None:
            missing_kwh = 0.0
        elif seen.foreseen.alike:
            missing_kwh = seen.foreseen.alike.missing_kwh(hours, seen.had_kwh, seen.max_kw * hours)
        else:
            missing_kwh = max(0.0, min(seen.max_kw * hours, seen.foreseen.energy_kwh) - seen.had_kwh)
        row = *seen.key, seen.start_s, missing_kwh
        self._records.commit_later(lambda db: record_missing_energy(db, *row))

    def waiting(self) -> dict[ConnectorKey, WaitingCar]:
        found = {}
        for key, connector in self.connectors.items():
            session_id = connector.state.session
            if session_id is not None and connector.session and connector.authorised and not self.is_full(session_id):
                max_kw = seen.max_kw if (seen := self._seen.get(session_id)) else self.chargers[key[0]].max_kw
                charging = bool(connector.state.granted_a)
                found[key] = WaitingCar(
                    connector.session, self.expectation(connector), connector.energy_kwh, max_kw, charging
                )
        return found
