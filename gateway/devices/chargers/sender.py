"""Decides what to send a charger next, and sends it: one command at a time, the most urgent first.

The order is: reductions, the fallback limit, other limits, repairs, checks, and set-up.
"""

import asyncio
import math
from functools import partial

from gateway.base.logs import log
from gateway.control.connector_limit import (
    CLOCK_SLACK_S,
    Accepted,
    Disconnected,
    LimitRequest,
    LimitTerms,
    Outdated,
    Refused,
    Restarted,
    Sent,
    Unanswered,
    Wanted,
)
from gateway.control.layout import ChargerLayout
from gateway.devices.chargers.caller import Caller
from gateway.devices.chargers.clock import ChargerClock
from gateway.devices.chargers.connector import Connector
from gateway.devices.chargers.fallback import FallbackLimit
from gateway.devices.chargers.limit_commands import station_limit, transaction_limit
from gateway.devices.chargers.repair import ProfileRepair
from gateway.devices.chargers.setup import Job, Setup
from gateway.runtime.context import RENEW_SHARE, Context
from protocols.charging import (
    CapabilitiesReported,
    ChargerConnection,
    CommandReply,
    CommandStatus,
    RequestEvent,
)

_QUIET_START_S = 30  # a charger that connects and says nothing is spoken to after this long
_MAX_TIMEOUTS = 3
_COMMAND_AGE_S = 5  # an older command is not sent or renewed, since the control loop may have stopped


class Sender:
    """Brings one charger's profiles into line with the control step's commands."""

    def __init__(
        self, context: Context, layout: ChargerLayout, connectors: list[Connector], clock: ChargerClock
    ) -> None:
        self._context, self._layout, self._connectors, self._charger_clock = context, layout, connectors, clock
        self.caller = Caller(context, layout.spec.id)
        self.setup = Setup(self.caller, layout.spec)
        self.fallback = FallbackLimit(self.caller, self.setup, layout, self._fallback_changed)
        self._repair = ProfileRepair(self.caller, self.setup, self.fallback, connectors)
        self._spoken, self._wake = asyncio.Event(), asyncio.Event()
        self._clock_doubted = self.silent = self.stopping = False
        self._station_due_s = math.inf
        self._commanded_s, self._sessions = -math.inf, [connector.state.session for connector in connectors]
        self._fallback_changed()

    def configure(self, context: Context, layout: ChargerLayout, connectors: list[Connector]) -> None:
        """Take new settings, on the same connection."""
        changed = layout.spec != self._layout.spec or context.site.control != self._context.site.control
        self._context, self._layout, self._connectors, self.stopping = context, layout, connectors, False
        self.caller.context, self.fallback.layout = context, layout
        self.setup.configure(layout.spec)
        self._repair.configure(connectors, changed=changed)
        self._fallback_changed()
        if changed:
            self._resend_limits()

    @property
    def longest_validity_s(self) -> float:
        return self._context.site.control.lease_seconds + CLOCK_SLACK_S

    @property
    def installed_fallback_a(self) -> int | None:
        return self.fallback.installed_a

    @property
    def idle(self) -> bool:
        """Whether no limit is waiting to be sent or answered."""
        if self.caller.connection is None:
            return True
        return not self._due_limits(self._context.clock.now()) and not any(
            connector.state.limit.in_flight for connector in self._connectors
        )

    def _fallback_changed(self) -> None:
        for connector in self._connectors:
            connector.state.fallback_a = self.fallback.installed_a

    def _resend_limits(self) -> None:
        for connector in self._connectors:
            if connector.state.granted_a is not None:
                connector.update_limit(Outdated(), self._context.clock.now())

    def spoken_to(self, *, booted: bool) -> None:
        """Note that a call has been answered. Some chargers loop if they are called before the reply to their first."""
        waiting = any(one.state.limit.wanted_a != one.state.granted_a for one in self._connectors)
        if booted or waiting or not self._spoken.is_set():
            self._spoken.set()
            self._wake.set()

    def booting(self, now_s: float) -> None:
        """Note a boot, in which the charger may have forgotten every profile."""
        self._spoken.clear()
        self.setup.asked = False
        self.fallback.send_again()
        self._repair.booted()
        for connector in self._connectors:
            if connector.state.session is not None:
                connector.update_limit(Restarted(self._layout.max_a), now_s)

    def take_capabilities(self, capabilities: CapabilitiesReported) -> None:
        before = self.fallback.limit_form()
        self.setup.take(capabilities)
        if before != self.fallback.limit_form():
            self._resend_limits()
        self._wake.set()

    def disconnected(self) -> None:
        self.caller.connection, self.caller.timeouts = None, 0
        self._spoken.clear()
        for connector in self._connectors:
            connector.state.reachable = False
            connector.update_limit(Disconnected(), self._context.clock.now())

    def command(self, connector: Connector, limit_a: int, now_s: float, *, one_phase: bool) -> None:
        """Take the control step's limit for a connector. Only the newest waits to be sent."""
        limit_a = min(limit_a, self.fallback.wanted_a) if self._clock_doubted else limit_a
        if one_phase and limit_a and connector.lacks_transaction and len(self._connectors) > 1:
            text = "is paused: without a transaction, one of several connectors cannot be switched to one phase"
            self._context.event_log.fault(connector.name, "phases", text)
            limit_a = 0
        allowed_a = connector.state.allowed_a(now_s, self._layout.max_a)
        connector.update_limit(Wanted(limit_a, allowed_a, one_phase), now_s)

    def poll(self, now_s: float) -> None:
        """Follow a control step. Limits are sent and renewed only for as long as this is called."""
        self._commanded_s = now_s
        if self.caller.connection is None:
            return
        if (doubtful := self._charger_clock.doubtful) != self._clock_doubted:
            self._clock_doubted = doubtful
            self._resend_limits()
            if doubtful:  # a charger sets its clock by the answer to a heartbeat, and a busy one sends none
                self.setup.events_due[RequestEvent("heartbeat")] = None
        if (sessions := [connector.state.session for connector in self._connectors]) != self._sessions:
            self._sessions, self._station_due_s = sessions, now_s
        for connector in self._connectors:
            state = connector.state
            state.reachable = not self.silent and (state.reachable or self._is_ready(now_s))
            state.fallback_only = doubtful
            state.addressable = self.fallback.by_station or not connector.lacks_transaction
        if self._controlled:
            self._repair.watch(now_s)
        if self._next_job(now_s):
            self._wake.set()

    def hand_over(self) -> None:
        """Leave every session on its fallback limit."""
        self.stopping, now_s = True, self._context.clock.now()
        for connector in self._connectors:
            if connector.state.session is not None and self._layout.spec.control != "none":
                limit, fallback_a = connector.state.limit, self.fallback.wanted_a
                limit_a = fallback_a if limit.granted_a is None else min(fallback_a, limit.granted_a)
                self.command(connector, limit_a, now_s, one_phase=limit.granted_one_phase)
                connector.state.limit = connector.state.limit._replace(retry_s=-math.inf)
        self._resend_limits()
        self._wake.set()

    async def run(self, connection: ChargerConnection) -> None:
        """Send on a connection until cancelled. If the charger stops answering, close the connection."""
        clock = self._context.clock
        await clock.wait(_QUIET_START_S, self._spoken)
        self._spoken.set()
        self.caller.connection = connection
        try:
            while self.caller.timeouts < _MAX_TIMEOUTS:
                await self._spoken.wait()
                self._wake.clear()
                if not self._connectors[0].state.reachable and not self.silent and self._is_ready(clock.now()):
                    for connector in self._connectors:
                        connector.state.reachable = True
                    self._context.control_soon()
                await (self._next_job(clock.now()) or self._wake.wait)()
            self._context.event_log.fault(self.caller.name, "deaf", "answers no request, so its connection is closed")
        except Exception:
            log.exception("%s: sending has failed, so its connection is closed", self.caller.name)
        connection.drop()

    @property
    def _controlled(self) -> bool:
        return self._layout.spec.control != "none" and not self._context.site.read_only

    def _is_ready(self, now_s: float) -> bool:
        return self._layout.spec.control == "none" or (self.setup.asked and not self.fallback.is_due(now_s))

    def _terms(self) -> LimitTerms:
        fallback, valid_s = self.fallback, self._context.site.control.lease_seconds
        trusted = not self._clock_doubted
        return LimitTerms(
            fallback.wanted_a,
            fallback.installed_a,
            valid_s,
            RENEW_SHARE * valid_s,
            trusted,
            self.stopping,
            fallback.by_station and trusted,
        )

    def _due_limits(self, now_s: float) -> list[tuple[Connector, LimitRequest]]:
        """Return the limits to send, with reductions first."""
        if not self.stopping and abs(now_s - self._commanded_s) > _COMMAND_AGE_S:
            return []
        due, terms = [], self._terms()
        for connector in self._connectors:
            state = connector.state
            open_to_limits = state.session is not None and now_s >= connector.announced_s and state.addressable
            if open_to_limits and (request := state.limit.next_request(now_s, terms)):
                due.append((connector, request))
        return sorted(due, key=lambda pair: pair[0].state.limit.reduction_since_s is None)

    def _next_job(self, now_s: float) -> Job | None:
        if self._context.site.read_only:
            return None
        if self._controlled and (job := self._profile_job(now_s)):
            return job
        if not self.setup.asked:
            return self._read_capabilities
        if self.stopping:
            return None
        return (self._controlled and self._repair.next_job(now_s, self._clear_next)) or self.setup.next_job(now_s)

    def _profile_job(self, now_s: float) -> Job | None:
        due = self._due_limits(now_s) if self.setup.asked else []
        urgent = due and due[0][0].state.reachable and due[0][0].state.limit.reduction_since_s is not None
        if not urgent and self.fallback.is_due(now_s):
            return self._send_fallback
        if due:
            return partial(self._send_limit, *due[0])
        return self._renew_station if self.fallback.by_station and now_s >= self._station_due_s else None

    async def _read_capabilities(self) -> None:
        await self.setup.read_capabilities()
        if self.fallback.installed_a is None:
            self.fallback.send_again()

    async def _send_fallback(self) -> None:
        fallback = self.fallback
        before = fallback.installed_a, fallback.limit_form(), fallback.by_station
        if await fallback.send():
            self._repair.fallback_accepted(self._context.clock.now())
            self._station_due_s = -math.inf
            if before != (fallback.installed_a, fallback.limit_form(), fallback.by_station):
                self._resend_limits()  # they end on the fallback limit
                self._context.control_soon()

    async def _clear_next(self) -> None:
        """Clear some foreign profiles, and replace our own if they may have gone too."""
        removed = True  # if the connection ends meanwhile
        try:
            removed = await self._repair.foreign.clear_next()
        finally:
            if removed:
                self.fallback.forget()
                self._resend_limits()
            if self._repair.foreign.fragile:
                self.fallback.outrank_others()

    async def _send_limit(self, connector: Connector, request: LimitRequest) -> None:
        clock, state, session = self._context.clock, connector.state, connector.session
        assert session
        allowed_a = state.allowed_a(clock.now(), self._layout.max_a)
        connector.update_limit(Sent(request, self._terms(), allowed_a), clock.now())
        replies = []
        if session.transaction_id:
            form = self.fallback.limit_form()
            form = form._replace(relative=True) if self._clock_doubted else form
            command = transaction_limit(self._layout, connector, request, self.fallback.wanted_a, form, clock.now())
            replies.append(await self.caller.call(command))
        if self.fallback.by_station and all(reply.answered for reply in replies):
            replies.append(await self._send_station_limit())
        if state.limit.in_flight is None:  # the session has ended meanwhile, or the charger has restarted
            return
        failed = next((reply for reply in replies if not reply.accepted), None)
        if failed is None and replies:
            connector.update_limit(Accepted(state.measured_s), clock.now())
        else:
            refused = all(reply.status is CommandStatus.REJECTED for reply in replies)
            connector.update_limit(Refused() if refused else Unanswered(), clock.now())
        self._repair.limit_answered(connector, request.limit_a, allowed_a, failed, clock.now())
        if failed or request.limit_a < allowed_a:
            self._context.control_soon()

    async def _renew_station(self) -> None:
        """Bring the station's maximum up to date after a car has come or gone, or the fallback limit has been sent."""
        self._station_due_s = math.inf
        if any(connector.state.session is not None for connector in self._connectors):
            self._resend_limits()
        elif not (await self._send_station_limit()).accepted:  # the last limit expires by itself
            self._station_due_s = self._context.clock.now() + self.longest_validity_s

    async def _send_station_limit(self) -> CommandReply:
        form, now_s = self.fallback.station_form(expiring=True), self._context.clock.now()
        reply = await self.caller.call(station_limit(self._layout, self._connectors, self._terms(), form, now_s))
        if reply.answered and not reply.accepted and self.fallback.stop_stacking():
            return await self._send_station_limit()
        return reply
