"""Takes charger readings from another backend in advise-only mode (INVADE D5.4, 9.3.4).

That backend runs the chargers, so its OSCP asset measurements stand in for OCPP.
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from gateway.control.connector_state import ConnectorKey
from gateway.devices.chargers.connector import Connector
from gateway.ledger.database import LedgerConnection
from gateway.ledger.energy import book_reading, load_counter
from gateway.ledger.sessions import Booked, ChargerBook, SessionRow
from gateway.ledger.store import NotStored
from gateway.runtime.context import Context
from gateway.runtime.refusal import Refusal
from protocols.charging import Sample, Stamp, TransactionEnded, TransactionStarted
from protocols.errors import excerpt, suggestion
from protocols.oscp.messages import AssetMeasurement, Energy
from protocols.readings import Reading

# A session ends after this long without a reading; they come each quarter-hour while a car is connected.
_GONE_S = 35 * 60
_IDLE_KW = 0.1  # below this, a car counts as not charging
_FUTURE_S = 300  # how far a measurement's time may lie ahead of the gateway's


class Backend:
    """Derives sessions and connector states from another backend's energy measurements, and books them."""

    def __init__(
        self, context: Context, connectors: Mapping[ConnectorKey, Connector], advised: Callable[[int], bool]
    ) -> None:
        """`advised` says whether the plan wanted a session to charge in the last quarter-hour."""
        self._context, self._advised, site = context, advised, context.site
        self._connectors = {connector.name: connector for connector in connectors.values()}
        self._books = {c.id: ChargerBook(c.id, c.connectors, c.max_kw) for c in site.chargers}
        self._other_assets = {asset.id for asset in site.assets} - self._books.keys()
        self._heard_s = dict.fromkeys(self._connectors, context.clock.now())
        for connector in connectors.values():
            connector.state.reachable = True

    async def take(self, measurements: Sequence[AssetMeasurement]) -> None:
        """Book a message's measurements in order of time, and ask for a new plan. Raise Refusal or NotStored."""
        now_s, known, energies = self._context.clock.now(), [*self._connectors, *self._other_assets], []
        for place, entry in enumerate(measurements):
            name, energy = entry.asset_id, entry.energy_measurement
            if name not in self._connectors and name not in self._other_assets:
                raise Refusal(f"measurements[{place}]: no asset is called {excerpt(name)}{suggestion(name, known)}")
            if energy and energy.measure_time.timestamp() > now_s + _FUTURE_S:
                raise Refusal(f"measurements[{place}]: measure_time lies in the future")
            if (
                energy
                and energy.phase in ("ALL", "UNKNOWN")
                and (name in self._other_assets or energy.direction != "EXPORT")
            ):
                energies.append((name, energy))
        energies.sort(key=lambda pair: pair[1].measure_time)
        changes = [self._context.store.commit(partial(self._book, name=n, energy=e)) for n, e in energies]
        for (name, _), (booked, power_kw) in zip(energies, await asyncio.gather(*changes), strict=True):
            self._update_connector(name, booked, power_kw, now_s)
        self._context.plan_soon("the backend has sent readings")

    def _book(self, db: LedgerConnection, name: str, energy: Energy) -> tuple[list[Booked], float | None]:
        """Book one measurement, starting or stopping a session where it implies that.

        Return the sessions that changed, and the mean power since the reading before, if it is known.
        """
        time_s, kwh = energy.measure_time.timestamp(), abs(energy.kwh)
        if name in self._other_assets:
            reading = Reading(export_kwh=kwh) if energy.direction == "EXPORT" else Reading(import_kwh=kwh)
            book_reading(db, name, time_s, reading, 1000)
            return [], None
        charger, connector = self._connectors[name].state.key
        book = self._books[charger]
        session = next((b.session for b in book.running(db) if b.session and b.session.connector == connector), None)
        if session and time_s < session.start_s:
            return [], None
        if booked := self._start_if_new(db, name, session, energy):
            session = booked[-1].session
        assert session
        before = load_counter(db, charger, f"session {session.id}")
        sample = Sample(Stamp(time_s, time_s), Reading(import_kwh=kwh))
        booked.append(book.sample(db, connector, session.transaction_id, sample))
        if before is None or time_s <= before.time_s:
            return booked, None
        return booked, (booked[-1].energy_kwh - before.total_kwh) * 3600 / (time_s - before.time_s)

    def _start_if_new(
        self, db: LedgerConnection, name: str, running: SessionRow | None, energy: Energy
    ) -> list[Booked]:
        """Start a session unless the measurement belongs to the running one, which is otherwise stopped first.

        Return the sessions that changed, with the new one last.
        """
        time_s = energy.measure_time.timestamp()
        begun_s = energy.initial_measure_time and min(time_s, energy.initial_measure_time.timestamp())
        if running and not (begun_s and begun_s > running.start_s + 60):
            return []
        stopped = [self._stop(db, name)] if running else []
        charger, connector = self._connectors[name].state.key
        start_s, meter_kwh = begun_s or time_s, 0.0 if begun_s else abs(energy.kwh)
        return [
            *stopped,
            self._books[charger].start(db, TransactionStarted(connector, "", meter_kwh, Stamp(start_s, start_s))),
        ]

    def _stop(self, db: LedgerConnection, name: str) -> Booked:
        """Stop a connector's running session at the time of its last reading."""
        charger, connector = self._connectors[name].state.key
        for session, _ in self._books[charger].running(db):
            if session and session.connector == connector:
                counter = load_counter(db, charger, f"session {session.id}")
                stop_s = counter.time_s if counter else session.start_s
                return self._books[charger].stop(
                    db, TransactionEnded(str(session.id), None, Stamp(stop_s, stop_s), "Other", [])
                )
        return Booked(None)

    def _update_connector(self, name: str, booked: list[Booked], power_kw: float | None, now_s: float) -> None:
        """Update a connector's state with what has been booked for it."""
        if (connector := self._connectors.get(name)) is None:
            return
        self._heard_s[name], state = now_s, connector.state
        for session, energy_kwh in booked:
            if session:
                connector.follow(session, energy_kwh, now_s)
        self._books[state.key[0]].remarks.clear()
        if power_kw is not None and state.session is not None:
            connector.measure(Reading(power_kw=power_kw), now_s)
            # A car that takes nothing may only be following the gateway's advice.
            full = power_kw < _IDLE_KW and (state.suspended_s is not None or self._advised(state.session))
            state.suspended_s = now_s if full else None

    async def run(self) -> None:
        """Stop the sessions whose readings have ceased, since the backend reports no departures."""
        clock = self._context.clock
        while True:
            await clock.wait(60)
            for name, connector in self._connectors.items():
                if connector.session and clock.now() - self._heard_s[name] > _GONE_S:
                    with suppress(NotStored), clock.busy():
                        booked = await self._context.store.commit(partial(self._stop, name=name))
                        self._update_connector(name, [booked], None, clock.now())
                        self._context.plan_soon(f"a car left {name}")
