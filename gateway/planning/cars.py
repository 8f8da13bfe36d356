"""Tracks what is stated and observed about each connected car.

OCPP 1.6 reports neither when a car will leave nor how much energy it needs, so both come from the driver, the site file
or a forecast. Where the charger reports the car's state of charge, the energy follows from that.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import NamedTuple

from gateway.control.connector_state import ConnectorKey
from gateway.control.connectors import ConnectorMemory
from gateway.devices.chargers.connector import Connector
from gateway.forecast.stays import PRIOR_KWH, PRIOR_STAY_HOURS, SimilarSessions
from gateway.ledger.past import record_missing_energy
from gateway.ledger.records import Records
from gateway.ledger.sessions import SessionRow
from gateway.sitefile.schema import SiteFile
from optimizer.assets.car import Session

_RESUMED_KWH = 0.2  # a car that was full and has taken this much more is charging again
_LEAST_SOC_GAIN = 0.05  # a state of charge comes in whole per cent, so a smaller gain says too little
_LEAST_CAPACITY_KWH, _MOST_CAPACITY_KWH = 5, 1500  # an estimate outside this range comes from faulty readings


@dataclass(frozen=True)
class Expectation:
    """Says when a session is expected to end and how much energy it needs, and where each figure comes from.

    It is stored in the ledger as JSON: a field may be added, with a default, but never removed.
    """

    departure_s: float
    energy_kwh: float  # over the whole session
    departure_stated: bool
    energy_stated: bool
    priority: bool
    # True if neither the driver nor the site file gives the figure. Then the forecast replaces the value above.
    departure_learned: bool = False
    energy_learned: bool = False

    def outlasted(self, now_s: float, had_kwh: float) -> bool:
        """Return whether the car has passed a departure time or an energy that was stated or configured."""
        overstayed = not self.departure_learned and now_s >= self.departure_s - 60
        return overstayed or (not self.energy_learned and had_kwh >= self.energy_kwh - 0.01)


class WaitingCar(NamedTuple):
    """Describes a car that may need more energy, at the moment a plan starts."""

    session: SessionRow
    expected: Expectation
    had_kwh: float
    max_kw: float  # at the outlet
    charging: bool
    phases: tuple[int, ...] | None  # of the charger, if the car is known to use only these


class PlannedCar(NamedTuple):
    """Holds what a plan assumed about a car."""

    session: Session
    departure_s: float  # the median
    energy_kwh: float  # the mean, over the whole session
    similar: SimilarSessions | None  # the basis of its energy forecast; None if the energy was stated or configured


@dataclass(slots=True)
class _ObservedSession:
    """Holds what has been observed of one running session."""

    key: ConnectorKey
    start_s: float
    had_kwh: float = 0.0
    max_kw: float = 0.0
    full_at_kwh: float | None = None  # its energy when it was last seen full; None while it is not full
    planned: PlannedCar | None = None
    phases: tuple[int, ...] | None = None
    soc: float | None = None
    lowest_soc: tuple[float, float] | None = None  # with the energy that it had then
    needs_kwh: float | None = None  # over the whole session, by its state of charge

    def note_soc(self, soc: float | None) -> None:
        """Estimate the energy that fills the car, from its capacity: the energy delivered over the charge gained."""
        if soc is None or soc == self.soc:
            return
        self.soc = soc
        if self.lowest_soc is None or soc < self.lowest_soc[0] or not self.lowest_soc[0]:  # 0 may mean not yet known
            self.lowest_soc, self.needs_kwh = (soc, self.had_kwh), None
        gain, delivered_kwh = soc - self.lowest_soc[0], self.had_kwh - self.lowest_soc[1]
        if round(gain, 6) >= _LEAST_SOC_GAIN and _LEAST_CAPACITY_KWH <= delivered_kwh / gain <= _MOST_CAPACITY_KWH:
            self.needs_kwh = round(self.had_kwh + (1 - soc) * delivered_kwh / gain, 3)


class ConnectedCars:
    """Keeps the expectation and the observations of each running session.

    When a planned car leaves, it records how much energy the car probably still lacked, for the forecasts.
    """

    def __init__(self, site: SiteFile, records: Records, connectors: Mapping[ConnectorKey, Connector]) -> None:
        self._site, self._records, self.connectors = site, records, connectors
        self.chargers = {charger.id: charger for charger in site.chargers}
        self._drivers = {driver.tag.casefold(): driver for driver in site.drivers}
        self._expectations: dict[ConnectorKey, tuple[int, Expectation]] = {}
        self._observed: dict[int, _ObservedSession] = {}

    def expectation(self, connector: Connector) -> Expectation:
        """Return what is expected of a connector's session.

        What the driver has stated for this session comes first, then the driver's entry in the site file, then the
        energy that its state of charge implies, and then the defaults under `cars`.
        """
        session, key = connector.session, connector.state.key
        assert session
        if (cached := self._expectations.get(key)) and cached[0] == session.id:
            return cached[1]
        stated = self._records.recall(f"stated/{key[0]}/{key[1]}")
        expected = (
            Expectation(**stated) if stated and stated.pop("session") == session.id else self._configured(connector)
        )
        self._expectations[key] = session.id, expected
        return expected

    def _configured(self, connector: Connector) -> Expectation:
        """Return the expectation that follows from the site file alone."""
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
        """Store what a driver states about the session, and return the new expectation.

        None leaves a value as it is. `forget` names the statements to withdraw: "departure", "energy_kwh" or both.
        """
        assert connector.session
        key, fields = connector.state.key, dict(vars(self.expectation(connector)))
        withdrawn = tuple(name.partition("_")[0] for name in forget)
        fields |= {
            name: value for name, value in vars(self._configured(connector)).items() if name.startswith(withdrawn)
        }
        if departure_s is not None:
            fields |= {"departure_s": departure_s, "departure_stated": True, "departure_learned": False}
        if energy_kwh is not None:
            fields |= {"energy_kwh": energy_kwh, "energy_stated": True, "energy_learned": False}
        if priority is not None:
            fields["priority"] = priority
        self._expectations[key] = connector.session.id, Expectation(**fields)
        self._records.remember(f"stated/{key[0]}/{key[1]}", fields | {"session": connector.session.id})
        return self._expectations[key][1]

    def believed(self, connector: Connector) -> tuple[float, float]:
        """Return the session's departure time and total energy: as stated or configured, or else as forecast."""
        assert connector.session
        expected, observed = self.expectation(connector), self._observed.get(connector.session.id)
        prior = connector.session.start_s + 3600 * PRIOR_STAY_HOURS, PRIOR_KWH
        departure_s, energy_kwh = observed.planned[1:3] if observed and observed.planned else prior
        return (
            departure_s if expected.departure_learned else expected.departure_s,
            energy_kwh if expected.energy_learned else expected.energy_kwh,
        )

    def note_planned(self, session_id: int, planned: PlannedCar) -> None:
        """Keep what the latest plan assumed about a session, if that is still running."""
        if observed := self._observed.get(session_id):
            observed.planned = planned

    def next_time_s(self, minute_of_day: int, after_s: float) -> float:
        """Return the first moment after `after_s` at which the local clock shows a given time of day."""
        midnight = datetime.fromtimestamp(after_s, self._site.zone).replace(hour=0, minute=0, second=0, microsecond=0)
        moments = ((midnight + timedelta(days=days, minutes=minute_of_day)).timestamp() for days in (0, 1))
        return next(time_s for time_s in moments if time_s > after_s)

    def is_full(self, session_id: int) -> bool:
        return (observed := self._observed.get(session_id)) is not None and observed.full_at_kwh is not None

    def observe(
        self, memories: Mapping[ConnectorKey, ConnectorMemory], switched: Mapping[ConnectorKey, int], now_s: float
    ) -> None:
        """Update each session's energy, highest power and fullness after a control step, and notice departures.

        `switched` has the number of phases that the gateway has told each charger with `phase_switching` to use.
        """
        before, self._observed = self._observed, {}
        for key, memory in memories.items():
            connector, charger = self.connectors[key], self.chargers[key[0]]
            if connector.session is None:
                continue
            observed = (
                before.pop(memory.session)
                if memory.session in before
                else _ObservedSession(key, connector.session.start_s)
            )
            self._observed[memory.session] = observed
            # A car that the gateway has put on one phase gets all of them back when the plan asks for more.
            on_all = switched.get(key) == 1 or len(memory.phases) == charger.phases
            observed.phases = None if on_all else memory.phases
            observed.had_kwh, observed.max_kw = connector.energy_kwh, charger.max_kw * charger.share_on(observed.phases)
            if memory.steady_a and memory.steady_a >= 1:
                steady_kw = charger.wiring_on(observed.phases).power_kw(memory.steady_a) * charger.efficiency
                observed.max_kw = min(observed.max_kw, steady_kw)
            observed.note_soc(connector.state.soc)
            if observed.needs_kwh is not None:
                self._expect_energy(connector, observed.needs_kwh)
            if memory.is_full:
                observed.full_at_kwh = observed.had_kwh
            elif observed.full_at_kwh is not None and observed.had_kwh > observed.full_at_kwh + _RESUMED_KWH:
                observed.full_at_kwh = None
        for observed in before.values():
            self._record_departure(observed, now_s)

    def _expect_energy(self, connector: Connector, energy_kwh: float) -> None:
        """Expect a session to need this energy in all, unless its driver has stated one."""
        assert connector.session
        expected = self.expectation(connector)
        if not expected.energy_stated and (expected.energy_learned or expected.energy_kwh != energy_kwh):
            expected = replace(expected, energy_kwh=energy_kwh, energy_learned=False)
            self._expectations[connector.state.key] = connector.session.id, expected

    def _record_departure(self, observed: _ObservedSession, now_s: float) -> None:
        """Record an estimate of the energy that a planned car lacked when it left.

        That energy is never measured. Without an estimate, the forecasts would learn that the car needed only what it
        got.
        """
        if observed.planned is None:
            return
        hours = (now_s - observed.start_s) / 3600
        if observed.full_at_kwh is not None:
            missing_kwh = 0.0
        elif observed.planned.similar:
            missing_kwh = observed.planned.similar.missing_kwh(hours, observed.had_kwh, observed.max_kw * hours)
        else:
            missing_kwh = max(0.0, min(observed.max_kw * hours, observed.planned.energy_kwh) - observed.had_kwh)
        row = *observed.key, observed.start_s, missing_kwh
        self._records.commit_later(lambda db: record_missing_energy(db, *row))

    def waiting(self) -> dict[ConnectorKey, WaitingCar]:
        """Return the cars to plan for: those with an authorised session that are not full."""
        cars = {}
        for key, connector in self.connectors.items():
            session_id = connector.state.session
            if session_id is not None and connector.session and connector.authorised and not self.is_full(session_id):
                observed = self._observed.get(session_id)
                max_kw, phases = (
                    (observed.max_kw, observed.phases) if observed else (self.chargers[key[0]].max_kw, None)
                )
                charging = bool(connector.state.granted_a)
                cars[key] = WaitingCar(
                    connector.session, self.expectation(connector), connector.energy_kwh, max_kw, charging, phases
                )
        return cars
