"""One charger, across all its connections: answers what it sends."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from functools import partial

from gateway.base.logs import log
from gateway.control.connector_state import ConnectorState
from gateway.control.layout import ChargerLayout
from gateway.devices.chargers.clock import ChargerClock
from gateway.devices.chargers.connector import Connector
from gateway.devices.chargers.sender import Sender
from gateway.ledger.sessions import Booked, ChargerBook
from gateway.ledger.store import NotStored
from gateway.runtime.context import Context
from protocols.errors import excerpt
from protocols.ocpp import messages
from protocols.ocpp.frames import Call, CallError, Payload
from protocols.ocpp.link import OcppLink
from protocols.ocpp.times import timestamp

HEARTBEAT_S = 60
_DIGEST_S = 0.2
_SILENT_S = 3 * HEARTBEAT_S + 10


class ChargerDriver:
    """Answers one charger's calls, books its sessions, and keeps the state of its connectors."""

    def __init__(
        self,
        context: Context,
        layout: ChargerLayout,
        tags: frozenset[str] | None,
        make_headroom: Callable[[], Awaitable[None]],
    ) -> None:
        self._context, self.spec, self._tags, self._make_headroom = context, layout.spec, tags, make_headroom
        self.connectors: dict[int, Connector] = {}
        self._lay_out(layout)
        self._clock, self.model = ChargerClock.after(context.clock.jumped_s), ""
        self.sender = Sender(context, layout, list(self.connectors.values()), self._clock)
        self._link: OcppLink | None = None
        self._sending: asyncio.Task[None] | None = None
        self._heard_s = -math.inf
        self._resume_sessions()

    def configure(self, context: Context, layout: ChargerLayout, tags: frozenset[str] | None) -> None:
        """New settings, on the same connection."""
        self._context, self.spec, self._tags = context, layout.spec, tags
        self._lay_out(layout)
        self.sender.configure(context, layout, list(self.connectors.values()))
        self._resume_sessions()

    def _lay_out(self, layout: ChargerLayout) -> None:
        spec, self.max_a = layout.spec, layout.max_a
        self._book = ChargerBook(spec.id, spec.connectors, spec.max_kw)
        self.connectors = {
            n: self.connectors.get(n) or Connector("", ConnectorState((spec.id, n)))
            for n in range(1, spec.connectors + 1)
        }
        for n, connector in self.connectors.items():
            connector.name = spec.id if spec.connectors == 1 else f"{spec.id}/{n}"

    def _resume_sessions(self) -> None:
        valid_until_s = self._context.clock.now() + self.sender.longest_validity_s
        began = self._context.store.recall("began") or {}
        for session, energy_kwh in self._book.running(self._context.store.reader):
            if session and (connector := self.connectors.get(session.connector)):
                if connector.session is None:
                    connector.follow(session, energy_kwh)
                    connector.announced, connector.began_s = True, began.get(str(session.id))
                    connector.mark_limit_unknown(self.max_a, valid_until_s)
                connector.authorised = self.accepts(session.tag) or not session.tag

    def drop(self) -> None:
        self.sender.stopping = True
        if self._link:
            self._link.drop()

    @property
    def online(self) -> bool:
        return self._link is not None

    async def serve(self, link: OcppLink) -> None:
        """The newest connection wins."""
        if self._link and self._sending:
            self._link.drop()
            self._sending.cancel()
        self._link, self._heard_s = link, self._context.clock.now()
        self.sender.disconnected()
        sending = self._sending = asyncio.create_task(self.sender.run(link))
        self._context.event_log.event(self.spec.id, "connected", "connected")
        self._context.event_log.alarm(self.spec.id, "offline", None)
        try:
            await link.serve(self)
        finally:
            sending.cancel()
            if self._link is link:
                self._link = None
                self.sender.disconnected()
                if not self.sender.stopping:
                    self._context.event_log.alarm(
                        self.spec.id, "offline", "disconnected: it is counted at the most that it may draw"
                    )
                self._context.control_soon()

    def watch(self, now_s: float) -> None:
        """A half-open socket looks connected, so silence counts as absence."""
        self.sender.silent = now_s - self._heard_s > _SILENT_S and now_s - self.sender.answered_s > _SILENT_S

    def passed(self, direction: str, frame: str) -> None:
        self._context.event_log.frame(self.spec.id, direction, frame)

    def unreadable(self, error: CallError) -> None:
        self._heard_s = self._context.clock.now()
        self._context.event_log.fault(self.spec.id, "frame", f"skipped a frame: {error}")

    async def answer(self, call: Call) -> Payload:
        now_s = self._heard_s = self._context.clock.now()
        try:
            return await self._answer(messages.read_message(call, self.spec.ocpp, now_s, self._clock.behind_s), now_s)
        except CallError as error:
            self.unreadable(error)
            raise
        except NotStored:
            raise CallError("InternalError", "could not be stored; send it again") from None
        except Exception:
            log.exception("%s: failed on %s", self.spec.id, excerpt(call.action))
            raise CallError("InternalError", "could not be handled") from None
        finally:
            while self._book.remarks:
                self._context.event_log.fault(self.spec.id, "ledger", self._book.remarks.pop(0))

    def answered(self, call: Call) -> None:
        if call.action == "StartTransaction":
            for connector in self.connectors.values():
                if connector.session and not connector.announced:
                    # A profile that follows the reply too closely names a transaction that is not yet known.
                    connector.announced, connector.retry_s = True, self._context.clock.now() + _DIGEST_S
        self.sender.spoken_to(booted=call.action == "BootNotification")

    async def _answer(self, message: messages.Message, now_s: float) -> Payload:
        match message:
            case messages.MeterValues():
                await self._meter_values(message, now_s)
            case messages.StatusNotification():
                self._status(message, now_s)
            case messages.Start():
                return await self._start(message, now_s)
            case messages.Stop():
                await self._stop(message)
            case messages.Heartbeat():
                self._clock.was_told()
                return {"currentTime": timestamp(now_s)}
            case messages.Authorize(tag):
                return self._verdict(tag)
            case messages.Notice(reply):
                return reply
            case messages.Boot(model):
                self._context.event_log.event(self.spec.id, "booted", f"booted: {model or 'it names no model'}")
                self.model = model
                self._clock.doubtful = False  # it sets its clock by this reply
                self.sender.booting()
                return {"status": "Accepted", "currentTime": timestamp(now_s), "interval": HEARTBEAT_S}
        return {}

    def accepts(self, tag: str) -> bool:
        return self._tags is None or tag.casefold() in self._tags

    def _verdict(self, tag: str) -> Payload:
        if not self.accepts(tag):
            self._context.event_log.fault(self.spec.id, "tag", f"refused an RFID tag ending in {excerpt(tag[-4:])}")
        return {"idTagInfo": {"status": "Accepted" if self.accepts(tag) else "Invalid"}}

    def _connector(self, connector_id: int) -> Connector | None:
        if connector_id and connector_id not in self.connectors:
            text = f"uses connector {connector_id}, which is not controlled: set `connectors` in the site file"
            self._context.event_log.alarm(self.spec.id, "connector", text)
        return self.connectors.get(connector_id)

    def _status(self, message: messages.StatusNotification, now_s: float) -> None:
        connector = self._connector(message.connector)
        if not message.status or (message.connector and connector is None):
            return
        faulted = f"reports a fault: {message.error}" if message.status == "Faulted" else None
        self._context.event_log.alarm(
            connector.name if connector else self.spec.id, "fault" if connector else "station_fault", faulted
        )
        if connector:
            if connector.status != message.status:
                connector.state.suspended_s = now_s if message.status == "SuspendedEV" else None
            if connector.report(message.status, message.stamp.time_s):
                self._context.plan_soon(f"{connector.name} is {message.status}")
            self._context.control_soon()

    async def _start(self, message: messages.Start, now_s: float) -> Payload:
        self._clock.live_at(message.stamp, now_s)
        connector = self._connector(message.connector)
        booked = await self._context.store.commit(partial(self._book.start, start=message))
        assert booked.session
        if self._follow(booked) and connector:
            connector.authorised = self.accepts(message.tag)
            await self._make_headroom()
        return {"transactionId": booked.session.id} | self._verdict(message.tag)

    async def _stop(self, message: messages.Stop) -> None:
        commit = self._context.store.commit
        changes = [commit(partial(self._book.stop_sample, stop=message, sample=s)) for s in message.samples]
        await asyncio.gather(*changes)
        self._follow(await commit(partial(self._book.stop, stop=message)))

    async def _meter_values(self, message: messages.MeterValues, now_s: float) -> None:
        connector_id = message.connector
        if connector_id is None or (not connector_id and message.transaction_id is not None):
            named = (
                o.id
                for o in self.connectors.values()
                if o.session and o.session.transaction_id == message.transaction_id
            )
            connector_id = next(named, 1 if connector_id is None and len(self.connectors) == 1 else 0)
        if message.skipped:
            self._context.event_log.fault(
                self.spec.id, "sample", "skipped a sampled value that is no number, or cannot be real"
            )
        if connector_id <= 0 or not message.samples:
            return  # connector 0 is the whole station, which its connectors already cover
        connector, last = self._connector(connector_id), message.samples[-1]
        # The control step gets the sample first: it must not wait for the disk.
        if (
            connector
            and connector.state.session is not None
            and (live_s := self._clock.live_at(last.stamp, now_s)) is not None
        ):
            connector.measure(last.reading, live_s)
            if connector.state.previous_a > (connector.state.granted_a or 0) and now_s - connector.state.granted_s < 30:
                self._context.control_soon()
        # An idle charger may fill in 0 or -1 where it means no transaction.
        idle = (
            connector is not None
            and messages.is_placeholder(message.transaction_id or "0")
            and connector.shows_no_car(last.reading)
        )
        change = partial(
            self._book.sample, connector=connector_id, transaction_id=None if idle else message.transaction_id
        )
        changes = [self._context.store.commit(partial(change, sample=sample)) for sample in message.samples]
        booked = await changes[0] if len(changes) == 1 else (await asyncio.gather(*changes))[-1]
        self._follow(booked)
        if connector and connector.session and connector.session.transaction_id == message.transaction_id:
            connector.announced = True
        if connector and connector.scale.is_off(last):
            text = "its counter says Wh but seems to count kWh: set `ocpp: {energy_scale: 1000}` for it"
            self._context.event_log.alarm(self.spec.id, "scale", text)

    def _follow(self, booked: Booked) -> bool:
        session = booked.session
        if session is None or (connector := self.connectors.get(session.connector)) is None:
            return False
        known = connector.session
        changed = connector.follow(session, booked.energy_kwh)
        if known is not None and known.id == session.id and session.stop_s is not None:
            log.info("%s: session %d ended with %.2f kWh", connector.name, session.id, booked.energy_kwh)
        elif connector.session is session and (known is None or known.id != session.id):
            log.info("%s: session %d started", connector.name, session.id)
        if changed:
            self._context.plan_soon(
                f"a car {'left' if connector.state.session is None else 'arrived at'} {connector.name}"
            )
            self._context.control_soon()
        return changed
