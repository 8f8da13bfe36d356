"""Drives one charger across all its connections, and acts on its events."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from pydantic import TypeAdapter

from gateway.base.logs import log
from gateway.control.connector_limit import Restarted
from gateway.control.connector_state import ConnectorState
from gateway.control.layout import ChargerLayout
from gateway.devices.chargers.clock import ChargerClock
from gateway.devices.chargers.connector import Connector
from gateway.devices.chargers.metering import Metering
from gateway.devices.chargers.sender import Sender
from gateway.ledger.database import LedgerError
from gateway.ledger.sessions import Booked, ChargerBook
from gateway.ledger.store import NotStored
from gateway.runtime.context import Context
from gateway.runtime.stored import restored
from protocols import charging
from protocols.charging import ChargerConnection, ChargerEvent, EventAnswer, NotHandled, RequestEvent, Sample
from protocols.errors import excerpt
from protocols.ocpp.quirks import Quirks

_DIGEST_S = 0.2  # a profile that follows a start's reply sooner may name a transaction that is not yet known
_BEGAN = TypeAdapter(dict[int, float])
_SILENT_S = 3 * charging.HEARTBEAT_S + 10


class ChargerDriver:
    """Implements `ChargerHandler`: books one charger's sessions, and keeps the state of its connectors.

    The control step learns what it needs before anything is written, so that safety never waits for the disk.
    """

    def __init__(
        self,
        context: Context,
        layout: ChargerLayout,
        tags: frozenset[str] | None,
        make_headroom: Callable[[], Awaitable[None]],
    ) -> None:
        self._context, self.spec, self._tags, self._make_headroom = context, layout.spec, tags, make_headroom
        self.connectors: dict[int, Connector] = {}
        self._meters: dict[int, Metering] = {}
        self._unlisted: int | None = None  # the highest connector that it uses beyond the site file's
        self._station_fault: str | None = None
        self._lay_out(layout)
        self._clock, self.model = ChargerClock.after(context.clock.jumped_s), ""
        self.sender = Sender(context, layout, list(self.connectors.values()), self._clock)
        self._connection: ChargerConnection | None = None
        self._sending: asyncio.Task[None] | None = None
        self._heard_s = -math.inf
        self._resume_sessions()

    def configure(self, context: Context, layout: ChargerLayout, tags: frozenset[str] | None) -> None:
        """Take new settings, on the same connection. What the old ones may have caused is judged afresh."""
        before, self._context, self.spec, self._tags = self.spec, context, layout.spec, tags
        if before.ocpp != self.spec.ocpp:
            self._meters.clear()
            self._clock.forgive()
        for connector in self.connectors.values() if before.connectors != self.spec.connectors else ():
            context.event_log.alarm(connector.name, "fault", None)  # its name may change
        if self._unlisted and self._unlisted <= self.spec.connectors:
            self._unlisted = None
        self._lay_out(layout)
        self.sender.configure(context, layout, list(self.connectors.values()))
        self._resume_sessions()
        self._update_alarms()

    def _lay_out(self, layout: ChargerLayout) -> None:
        spec, self.max_a, self._layout = layout.spec, layout.max_a, layout
        self._book = ChargerBook(spec.id, spec.connectors, spec.max_kw)
        numbers = range(1, spec.connectors + 1)
        self.connectors = {n: self.connectors.get(n) or Connector("", ConnectorState((spec.id, n))) for n in numbers}
        self._meters = {n: self._meters.get(n) or Metering(spec.max_kw) for n in numbers}
        for n, connector in self.connectors.items():
            connector.name, connector.max_a = spec.id if spec.connectors == 1 else f"{spec.id}/{n}", layout.max_a

    def _resume_sessions(self) -> None:
        """Take over the ledger's running sessions. Each may hold any limit until that would have expired."""
        now_s, store = self._context.clock.now(), self._context.store
        try:
            running = self._book.running(store.reader)
        except LedgerError as error:  # their samples will show them
            self._context.event_log.fault(self.spec.id, "ledger", f"its sessions cannot be read: {error}")
            return
        for session, energy_kwh in running:
            if session and (connector := self.connectors.get(session.connector)):
                if connector.session is None and connector.follow(session, energy_kwh, now_s):
                    connector.announced_s, connector.began_s = (
                        -math.inf,
                        (restored(store, "began", _BEGAN) or {}).get(session.id),
                    )
                    connector.update_limit(Restarted(self.max_a, now_s + self.sender.longest_validity_s), now_s)
                connector.authorised = self.accepts(session.tag) or not session.tag

    def drop(self) -> None:
        """Close the connection of a charger that has left the site file."""
        self.sender.stopping = True
        if self._connection:
            self._connection.drop()

    @property
    def online(self) -> bool:
        return self._connection is not None

    async def serve(self, connection: ChargerConnection) -> None:
        """Serve a connection until it closes. It replaces any earlier one, which may be half open."""
        if self._connection and self._sending:
            self._connection.drop()
            self._sending.cancel()
        self._connection, self._heard_s = connection, self._context.clock.now()
        self.sender.disconnected()
        sending = self._sending = asyncio.create_task(self.sender.run(connection))
        self._context.event_log.event(self.spec.id, "connected", "connected")
        self._context.event_log.alarm(self.spec.id, "offline", None)
        # A fault may have ended while the charger was away.
        unknown = [n for n, one in self.connectors.items() if one.status is None or one.fault or one.unbooked]
        for evse in [0] * bool(self._station_fault) + unknown:
            self.sender.setup.events_due[RequestEvent("status", evse)] = None
        try:
            await connection.serve(self)
        finally:
            sending.cancel()
            if self._connection is connection:
                self._connection = None
                self.sender.disconnected()
                if not self.sender.stopping:
                    text = "disconnected: it is counted at the most that it may draw"
                    self._context.event_log.alarm(self.spec.id, "offline", text)
                self._context.control_soon()

    def watch(self, now_s: float) -> None:
        """Notice what only time shows: a car without a session, and a half-open socket that looks connected."""
        self.sender.silent = now_s - max(self._heard_s, self.sender.caller.answered_s) > _SILENT_S
        for connector in self.connectors.values():
            if connector.open_unbooked(now_s, limit_known=self.sender.fallback.by_station):
                log.info("%s: a car is there without a session on record", connector.name)
                self._car_changed(connector)
            elif connector.close_unseen(now_s):
                self._car_changed(connector)

    @property
    def quirks(self) -> Quirks:
        return self.spec.ocpp

    def heard(self) -> tuple[float, float]:
        self._heard_s = self._context.clock.now()
        return self._heard_s, self._clock.behind_s

    def passed(self, direction: str, frame: str) -> None:
        self._context.event_log.frame(self.spec.id, direction, frame)

    def unreadable(self, cause: str) -> None:
        self._context.event_log.fault(self.spec.id, "frame", f"skipped a frame: {cause}")

    def replied(self, event: ChargerEvent | None, *, handled: bool) -> None:
        if handled and isinstance(event, charging.TransactionStarted) and (one := self.connectors.get(event.evse)):
            one.announced_s = min(one.announced_s, self._context.clock.now() + _DIGEST_S)
        if handled or event is not None:  # an event that could not be stored must not delay a reduction
            self.sender.spoken_to(booted=isinstance(event, charging.Booted))

    async def handle(self, event: ChargerEvent) -> EventAnswer:
        try:
            return await self._handle(event, self._context.clock.now()) or EventAnswer()
        except NotStored:
            raise NotHandled("could not be stored; send it again") from None
        except Exception:
            log.exception("%s: failed on %s", self.spec.id, type(event).__name__)
            raise NotHandled("could not be handled") from None
        finally:
            while self._book.remarks:
                self._context.event_log.fault(self.spec.id, "ledger", self._book.remarks.pop(0))
            self._update_alarms()

    async def _handle(self, event: ChargerEvent, now_s: float) -> EventAnswer | None:
        match event:
            case charging.MeterSamples():
                await self._meter_samples(event, now_s)
            case charging.StatusChanged():
                await self._status(event, now_s)
            case charging.TransactionStarted():
                return await self._start(event, now_s)
            case charging.TransactionEnded():
                await self._stop(event, now_s)
            case charging.Heartbeat():
                self._clock.was_told()
            case charging.AuthorizationRequested(tag):
                return EventAnswer(self._authorises(tag))
            case charging.CapabilitiesReported():
                self.sender.take_capabilities(event)
            case charging.Booted(model):
                self._context.event_log.event(self.spec.id, "booted", f"booted: {model or 'it names no model'}")
                self.model, self._unlisted, self._station_fault = model, None, None
                self._clock.forgive()  # it sets its clock by the reply
                self.sender.booting(now_s)
        return None

    def _update_alarms(self) -> None:
        """Derive the alarms from what the charger has reported, so that none outlasts its cause."""
        alarm, name = self._context.event_log.alarm, self.spec.id
        unlisted = f"uses connector {self._unlisted}, which is not controlled: set `connectors` in the site file"
        alarm(name, "connector", unlisted if self._unlisted else None)
        alarm(name, "station_fault", self._station_fault)
        clock = "its clock is wrong, so it gets no more than its floor; check its time zone"
        alarm(name, "clock", clock if self._clock.doubtful and not self._context.site.read_only else None)
        scale = "its counter says Wh but seems to count kWh: set `ocpp: {energy_scale: 1000}` for it"
        alarm(name, "scale", scale if any(meter.scale.is_off for meter in self._meters.values()) else None)
        for connector in self.connectors.values():
            alarm(connector.name, "fault", connector.fault)

    def accepts(self, tag: str) -> bool:
        return self._tags is None or tag.casefold() in self._tags

    def _authorises(self, tag: str) -> bool:
        if not self.accepts(tag):
            self._context.event_log.fault(self.spec.id, "tag", f"refused an RFID tag ending in {excerpt(tag[-4:])}")
        return self.accepts(tag)

    def _connector(self, evse: int) -> Connector | None:
        if evse and evse not in self.connectors:
            self._unlisted = max(evse, self._unlisted or evse)
        return self.connectors.get(evse)

    async def _status(self, event: charging.StatusChanged, now_s: float) -> None:
        connector = self._connector(event.evse)
        if not event.status or (event.evse and connector is None):
            return
        self._clock.confirm(event.stamp, now_s)
        self.sender.setup.events_due.pop(RequestEvent("status", event.evse), None)
        fault = f"reports a fault: {event.error}" if event.status == "Faulted" else None
        if connector is None or event.status == "Charging":  # not every charger says that its own fault is over
            self._station_fault = fault
        if connector:
            connector.fault = fault
            fallback = self.sender.fallback  # under a station maximum of 0 A, no car could show itself by charging
            free_vend = fallback.is_free_vend(now_s) or (fallback.by_station and not fallback.installed_a)
            if connector.report(event.status, event.stamp.time_s, now_s, free_vend=free_vend):
                self._context.plan_soon(f"{connector.name} is {event.status}")
            self._context.control_soon()
            if connector.session and connector.state.session is None:
                with suppress(NotStored):  # the next status will do
                    self._follow(await self._context.store.commit(partial(self._book.vacated, connector=connector.id)))

    async def _start(self, event: charging.TransactionStarted, now_s: float) -> EventAnswer:
        live = self._clock.live_at(event.stamp, now_s) is not None
        if connector := self._connector(event.evse):
            self._meters[connector.id].started(event.stamp, event.meter_kwh)
            connector.fault = None if live else connector.fault
        try:
            booked = await self._context.store.commit(partial(self._book.start, start=event))
        except NotStored:
            if (
                connector
                and connector.session
                and not connector.unbooked
                and event.stamp.time_s > connector.session.start_s + 60
            ):
                self._stop_unstored(connector)  # the car before has left
            raise
        assert booked.session
        if self._follow(booked) and connector:
            connector.authorised = self.accepts(event.tag)
            await self._make_headroom()
        return EventAnswer(self._authorises(event.tag), str(booked.session.id))

    async def _stop(self, event: charging.TransactionEnded, now_s: float) -> None:
        commit, connector = self._context.store.commit, self._running(event.transaction_id)
        repair = self._meters[connector.id if connector else 1].repair
        samples = repair.corrected(event.samples, now_s) if connector or len(self.connectors) == 1 else event.samples
        try:
            await asyncio.gather(*(commit(partial(self._book.stop_sample, stop=event, sample=s)) for s in samples))
            self._follow(await commit(partial(self._book.stop, stop=event)))
        except NotStored:
            self._stop_unstored(self._running(event.transaction_id))
            raise
        if connector and connector.unbooked:
            self._stop_unstored(self._running(event.transaction_id))

    def _stop_unstored(self, connector: Connector | None) -> None:
        if connector:
            connector.stop(self._context.clock.now())
            self._car_changed(connector)

    def _running(self, transaction_id: str | None) -> Connector | None:
        """Return the connector on which a transaction runs."""
        named = (
            one for one in self.connectors.values() if one.session and one.session.transaction_id == transaction_id
        )
        return next(named, None)

    async def _meter_samples(self, event: charging.MeterSamples, now_s: float) -> None:
        evse, transaction_id, samples = event.evse, event.transaction_id, event.samples
        if evse is None or (not evse and transaction_id is not None):
            named = self._running(transaction_id)
            evse = named.id if named else int(evse is None and len(self.connectors) == 1)
        if event.skipped:
            text = "skipped a sampled value that is no number, or cannot be real"
            self._context.event_log.fault(self.spec.id, "sample", text)
        if evse <= 0 or not samples:
            return  # 0 is the whole station, which its connectors already cover
        if connector := self._connector(evse):
            samples = self._meters[evse].repair.corrected(samples, now_s)
            transaction_id = self._measure(connector, samples[-1], transaction_id, now_s)
        change = partial(self._book.sample, connector=evse, transaction_id=transaction_id)
        changes = [self._context.store.commit(partial(change, sample=sample)) for sample in samples]
        self._follow(await changes[0] if len(changes) == 1 else (await asyncio.gather(*changes))[-1])
        if connector and connector.session and connector.session.transaction_id == transaction_id:
            connector.announced_s = min(connector.announced_s, now_s)

    def _measure(self, connector: Connector, sample: Sample, transaction_id: str | None, now_s: float) -> str | None:
        """Give the control step a sample, unless it is history. Return the transaction that it belongs to."""
        state = connector.state
        allowed_a = 0 if state.session is None else state.allowed_a(now_s, self.max_a)
        reading, window_s = self._meters[connector.id].take(sample, self._layout, allowed_a)
        if charging.is_placeholder(transaction_id or "0") and connector.shows_no_car(reading):
            transaction_id = None  # an idle charger may fill in 0 or -1
        if (live_s := self._clock.live_at(sample.stamp, now_s)) is not None:
            # A mean is dated at its start, so that it is not held against a limit which came later.
            connector.take_sample(reading, transaction_id, live_s - window_s, now_s)
            if state.previous_a > (state.granted_a or 0) and now_s - state.granted_s < 30:
                self._context.control_soon()  # others may be waiting for this reduction to show
        return transaction_id

    def _follow(self, booked: Booked) -> bool:
        """Bring a connector into line with what has been booked. Return whether a car came or went."""
        session = booked.session
        if session is None or (connector := self.connectors.get(session.connector)) is None:
            return False
        known, lacked_transaction = connector.session, connector.lacks_transaction
        changed = connector.follow(session, booked.energy_kwh, self._context.clock.now())
        if known is not None and known.id == session.id and session.stop_s is not None:
            log.info("%s: session %d ended with %.2f kWh", connector.name, session.id, booked.energy_kwh)
        elif connector.session is session and (known is None or known.id != session.id):
            log.info("%s: session %d started", connector.name, session.id)
            if lacked_transaction:
                self.sender.fallback.saw_late_transaction()
        if changed:
            self._car_changed(connector)
        return changed

    def _car_changed(self, connector: Connector) -> None:
        self._context.plan_soon(f"a car {'left' if connector.state.session is None else 'arrived at'} {connector.name}")
        self._context.control_soon()
