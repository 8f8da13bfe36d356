"""One charger, across all its connections: answers what it sends."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from functools import partial

from gateway.base.logs import log
from gateway.control.layout import ChargerLayout
from gateway.control.state import OutletState
from gateway.devices.chargers.charger_clock import ChargerClock
from gateway.devices.chargers.outlet import Outlet
from gateway.devices.chargers.sender import Sender
from gateway.ledger.sessions import Booked, ChargerBook
from gateway.ledger.store import NotStored
from gateway.runtime.context import Context
from protocols.errors import excerpt
from protocols.ocpp import messages
from protocols.ocpp.frames import Call, CallError, Payload
from protocols.ocpp.link import OcppLink
from protocols.ocpp.requests import timestamp

HEARTBEAT_S = 60
_DIGEST_S = 0.2
_SILENT_S = 3 * HEARTBEAT_S + 10


class ChargerDriver:
    def __init__(
        self,
        context: Context,
        layout: ChargerLayout,
        tags: frozenset[str] | None,
        make_room: Callable[[], Awaitable[None]],
    ) -> None:
        self._context, self.spec, self._tags, self._make_room = context, layout.spec, tags, make_room
        self.outlets: dict[int, Outlet] = {}
        self._lay_out(layout)
        self._clock, self.model = ChargerClock.after(context.clock.jumped_s), ""
        self.sender = Sender(context, layout, list(self.outlets.values()), self._clock)
        self._link: OcppLink | None = None
        self._sending: asyncio.Task[None] | None = None
        self._heard_s = -math.inf
        self._resume_sessions()

    def configure(self, context: Context, layout: ChargerLayout, tags: frozenset[str] | None) -> None:
        """New settings, on the same connection."""
        self._context, self.spec, self._tags = context, layout.spec, tags
        self._lay_out(layout)
        self.sender.configure(context, layout, list(self.outlets.values()))
        self._resume_sessions()

    def _lay_out(self, layout: ChargerLayout) -> None:
        spec, self.max_a = layout.spec, layout.max_a
        self._book = ChargerBook(spec.id, spec.connectors, spec.max_kw)
        self.outlets = {
            n: self.outlets.get(n) or Outlet("", OutletState((spec.id, n))) for n in range(1, spec.connectors + 1)
        }
        for n, outlet in self.outlets.items():
            outlet.name = spec.id if spec.connectors == 1 else f"{spec.id}/{n}"

    def _resume_sessions(self) -> None:
        lease_ends_s = self._context.clock.now() + self.sender.lease_bound_s
        began = self._context.store.recall("began") or {}
        for session, energy_kwh in self._book.running(self._context.store.reader):
            if session and (outlet := self.outlets.get(session.connector)):
                if outlet.session is None:
                    outlet.follow(session, energy_kwh)
                    outlet.announced, outlet.began_s = True, began.get(str(session.id))
                    outlet.doubt_lease(self.max_a, lease_ends_s)
                outlet.authorised = self.accepts(session.tag) or not session.tag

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
        self._context.journal.event(self.spec.id, "connected", "connected")
        self._context.journal.alarm(self.spec.id, "offline", None)
        try:
            await link.serve(self)
        finally:
            sending.cancel()
            if self._link is link:
                self._link = None
                self.sender.disconnected()
                if not self.sender.stopping:
                    self._context.journal.alarm(
                        self.spec.id, "offline", "disconnected: it is counted at the most that it may draw"
                    )
                self._context.control_soon()

    def watch(self, now_s: float) -> None:
        """A half-open socket looks connected, so silence counts as absence."""
        self.sender.silent = now_s - self._heard_s > _SILENT_S and now_s - self.sender.answered_s > _SILENT_S

    def passed(self, direction: str, frame: str) -> None:
        self._context.journal.frame(self.spec.id, direction, frame)

    def unreadable(self, error: CallError) -> None:
        self._heard_s = self._context.clock.now()
        self._context.journal.fault(self.spec.id, "frame", f"skipped a frame: {error}")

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
                self._context.journal.fault(self.spec.id, "ledger", self._book.remarks.pop(0))

    def answered(self, call: Call) -> None:
        if call.action == "StartTransaction":
            for outlet in self.outlets.values():
                if outlet.session and not outlet.announced:
                    # A profile that follows the reply too closely names a transaction that is not yet known.
                    outlet.announced, outlet.retry_s = True, self._context.clock.now() + _DIGEST_S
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
                self._context.journal.event(self.spec.id, "booted", f"booted: {model or 'it names no model'}")
                self.model = model
                self._clock.doubtful = False  # it sets its clock by this reply
                self.sender.booting()
                return {"status": "Accepted", "currentTime": timestamp(now_s), "interval": HEARTBEAT_S}
        return {}

    def accepts(self, tag: str) -> bool:
        return self._tags is None or tag.casefold() in self._tags

    def _verdict(self, tag: str) -> Payload:
        if not self.accepts(tag):
            self._context.journal.fault(self.spec.id, "tag", f"refused an RFID tag ending in {excerpt(tag[-4:])}")
        return {"idTagInfo": {"status": "Accepted" if self.accepts(tag) else "Invalid"}}

    def _outlet(self, connector: int) -> Outlet | None:
        if connector and connector not in self.outlets:
            text = f"uses connector {connector}, which is not controlled: set `connectors` in the site file"
            self._context.journal.alarm(self.spec.id, "connector", text)
        return self.outlets.get(connector)

    def _status(self, message: messages.StatusNotification, now_s: float) -> None:
        outlet = self._outlet(message.connector)
        if not message.status or (message.connector and outlet is None):
            return
        faulted = f"reports a fault: {message.error}" if message.status == "Faulted" else None
        self._context.journal.alarm(
            outlet.name if outlet else self.spec.id, "fault" if outlet else "station_fault", faulted
        )
        if outlet:
            if outlet.status != message.status:
                outlet.state.suspended_s = now_s if message.status == "SuspendedEV" else None
            if outlet.report(message.status, message.stamp.time_s):
                self._context.plan_soon(f"{outlet.name} is {message.status}")
            self._context.control_soon()

    async def _start(self, message: messages.Start, now_s: float) -> Payload:
        self._clock.live_at(message.stamp, now_s)
        outlet = self._outlet(message.connector)
        booked = await self._context.store.commit(partial(self._book.start, start=message))
        assert booked.session
        if self._follow(booked) and outlet:
            outlet.authorised = self.accepts(message.tag)
            await self._make_room()
        return {"transactionId": booked.session.id} | self._verdict(message.tag)

    async def _stop(self, message: messages.Stop) -> None:
        commit = self._context.store.commit
        changes = [commit(partial(self._book.stop_sample, stop=message, sample=s)) for s in message.samples]
        await asyncio.gather(*changes)
        self._follow(await commit(partial(self._book.stop, stop=message)))

    async def _meter_values(self, message: messages.MeterValues, now_s: float) -> None:
        connector = message.connector
        if connector is None or (not connector and message.transaction_id is not None):
            named = (
                o.connector
                for o in self.outlets.values()
                if o.session and o.session.transaction_id == message.transaction_id
            )
            connector = next(named, 1 if connector is None and len(self.outlets) == 1 else 0)
        if message.skipped:
            self._context.journal.fault(
                self.spec.id, "sample", "skipped a sampled value that is no number, or cannot be real"
            )
        if connector <= 0 or not message.samples:
            return  # connector 0 is the whole station, which its connectors already cover
        outlet, last = self._outlet(connector), message.samples[-1]
        # The control step gets the sample first: it must not wait for the disk.
        if (
            outlet
            and outlet.state.session is not None
            and (live_s := self._clock.live_at(last.stamp, now_s)) is not None
        ):
            outlet.measure(last.reading, live_s)
            if outlet.state.previous_a > (outlet.state.granted_a or 0) and now_s - outlet.state.granted_s < 30:
                self._context.control_soon()
        # An idle charger may fill in 0 or -1 where it means no transaction.
        idle = outlet is not None and (message.transaction_id or 0) <= 0 and outlet.shows_no_car(last.reading)
        change = partial(
            self._book.sample, connector=connector, transaction_id=None if idle else message.transaction_id
        )
        changes = [self._context.store.commit(partial(change, sample=sample)) for sample in message.samples]
        booked = await changes[0] if len(changes) == 1 else (await asyncio.gather(*changes))[-1]
        self._follow(booked)
        if outlet and outlet.session and outlet.session.transaction_id == message.transaction_id:
            outlet.announced = True
        if outlet and outlet.scale.is_off(last):
            text = "its counter says Wh but seems to count kWh: set `ocpp: {energy_scale: 1000}` for it"
            self._context.journal.alarm(self.spec.id, "scale", text)

    def _follow(self, booked: Booked) -> bool:
        session = booked.session
        if session is None or (outlet := self.outlets.get(session.connector)) is None:
            return False
        known = outlet.session
        changed = outlet.follow(session, booked.energy_kwh)
        if known is not None and known.id == session.id and session.stop_s is not None:
            log.info("%s: session %d ended with %.2f kWh", outlet.name, session.id, booked.energy_kwh)
        elif outlet.session is session and (known is None or known.id != session.id):
            log.info("%s: session %d started", outlet.name, session.id)
        if changed:
            self._context.plan_soon(f"a car {'left' if outlet.state.session is None else 'arrived at'} {outlet.name}")
            self._context.control_soon()
        return changed
