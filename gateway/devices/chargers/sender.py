"""The one sender of each charger: its floor first, then leases, and set-up only when nothing else waits."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from functools import partial

from gateway.base.logs import log_decision
from gateway.control.layout import ChargerLayout
from gateway.devices.chargers.clock import ChargerClock
from gateway.devices.chargers.connector import Connector
from gateway.devices.chargers.setup import Setup, Step
from gateway.runtime.context import RENEW_SHARE, Context
from protocols.errors import DeviceError, excerpt
from protocols.ocpp import requests
from protocols.ocpp.frames import Payload
from protocols.ocpp.link import NoReply, OcppLink
from protocols.retry import Backoff

CALL_TIMEOUT_S = 10.0
OPTIONAL_TIMEOUT_S = 3.0  # while it lasts, no cut can be sent
_QUIET_START_S = 30  # a charger that connects and says nothing is spoken to after this long
_CLOCK_SLACK_S = 60
_MAX_TIMEOUTS = 3
_CONFIRM_S = 4
_HAND_OVER_S = 30
Job = Callable[[], Awaitable[object]]


class _Unclear(NoReply):
    """An answer that is neither yes nor no."""


class Sender:
    """Sends one charger its requests, one at a time and the most urgent first."""

    def __init__(
        self, context: Context, layout: ChargerLayout, connectors: list[Connector], clock: ChargerClock
    ) -> None:
        self._context, self._layout, self._connectors, self._charger_clock = context, layout, connectors, clock
        self._name, self._valid_for_s = layout.spec.id, context.site.control.lease_seconds
        self._setup = Setup(context, layout.spec)
        self._link: OcppLink | None = None
        self._spoken, self._wake = asyncio.Event(), asyncio.Event()
        self._timeouts, self._doubted, self._needs_time = 0, False, False
        self._fallback_sent: tuple[int, requests.Dialect] | None = None
        self._fallback_retry_s, self._fallback_backoff = -math.inf, Backoff(first_s=5, longest_s=300)
        self.fallback_a = 0
        self.silent = self.stopping = False
        self.answered_s = -math.inf
        self._set_installed(context.store.recall(f"floor/{self._name}"))

    def configure(self, context: Context, layout: ChargerLayout, connectors: list[Connector]) -> None:
        for connector in connectors:
            connector.state.fallback_a = self.installed_fallback_a
        if layout.spec != self._layout.spec or context.site.control != self._context.site.control:
            for connector in connectors:
                connector.renew_s = -math.inf if connector.state.granted_a is not None else connector.renew_s
        self._context, self._layout, self._connectors = context, layout, connectors
        self._valid_for_s, self.stopping = context.site.control.lease_seconds, False
        self._setup.configure(context, layout.spec)

    @property
    def longest_validity_s(self) -> float:
        return self._valid_for_s + _CLOCK_SLACK_S

    @property
    def installed_fallback_a(self) -> int | None:
        return self._connectors[0].state.fallback_a

    @property
    def idle(self) -> bool:
        return self._link is None or not any(self._limit_due(o, self._context.clock.now()) for o in self._connectors)

    def spoken_to(self, booted: bool) -> None:
        """Some chargers loop if they get a call before the reply to their first."""
        if booted or not self._spoken.is_set() or any(o.wanted_a != o.state.granted_a for o in self._connectors):
            self._spoken.set()
            self._wake.set()

    def booting(self) -> None:
        """It may have forgotten every profile."""
        self._spoken.clear()
        self._fallback_sent, self._fallback_retry_s = None, -math.inf
        self._setup.restart()
        for connector in self._connectors:
            if connector.session:
                connector.mark_limit_unknown(self._layout.max_a, math.inf)

    def disconnected(self) -> None:
        self._link, self._timeouts = None, 0
        self._spoken.clear()
        for connector in self._connectors:
            connector.state.reachable, connector.retry_s = False, -math.inf

    def command(self, connector: Connector, limit_a: int, now_s: float) -> None:
        """Only the newest limit waits to be sent. Leases are renewed only for as long as this is called."""
        limit_a = min(limit_a, self.fallback_a) if self._doubted else limit_a
        connector.wanted_a, state = limit_a, connector.state
        if limit_a >= state.allowed_a(now_s, self._layout.max_a):
            state.reduction_pending_s = None
        elif state.reduction_pending_s is None:
            state.reduction_pending_s = now_s

    def poll(self, now_s: float) -> None:
        """Called after each control step."""
        if self._link is None:
            return
        doubtful = self._charger_clock.doubtful
        if doubtful != self._doubted:
            self._doubted = self._needs_time = doubtful
            text = "its clock is wrong, so it gets no more than its floor; check its time zone" if doubtful else None
            self._context.event_log.alarm(self._name, "clock", text)
            for connector in self._connectors:
                connector.renew_s = -math.inf if connector.state.granted_a is not None else math.inf
        for connector in self._connectors:
            connector.state.reachable = not self.silent and (connector.state.reachable or self._ready)
            connector.state.fallback_only = doubtful
        if self._next_job(now_s):
            self._wake.set()

    def hand_over(self) -> None:
        """Leave every session on its floor."""
        self.stopping = True
        for connector in self._connectors:
            if connector.state.session is not None and self._layout.spec.control != "none":
                connector.wanted_a = min(
                    self.fallback_a,
                    connector.state.granted_a if connector.state.granted_a is not None else self.fallback_a,
                )
                connector.renew_s = connector.retry_s = -math.inf
        self._wake.set()

    async def call(self, request: requests.OcppRequest, timeout_s: float | None = None) -> Payload:
        if self._context.site.read_only:
            raise DeviceError("the gateway is read-only")
        if self._link is None:
            raise DeviceError("it is not connected")
        with self._context.clock.busy():
            reply = await self._link.call(request, timeout_s or CALL_TIMEOUT_S)
        self._timeouts, self.answered_s = 0, self._context.clock.now()
        return reply

    async def run(self, link: OcppLink) -> None:
        clock = self._context.clock
        await clock.wait(_QUIET_START_S, self._spoken)
        self._spoken.set()
        self._link = link
        while self._timeouts < _MAX_TIMEOUTS:
            await self._spoken.wait()
            self._wake.clear()
            if self._ready and not self._connectors[0].state.reachable and not self.silent:
                for connector in self._connectors:
                    connector.state.reachable = True
                self._context.control_soon()
            if job := self._next_job(clock.now()):
                await job()
            else:
                await self._wake.wait()
        self._context.event_log.fault(self._name, "deaf", "answers no request, so its connection is closed")
        link.drop()

    @property
    def _ready(self) -> bool:
        return self._layout.spec.control == "none" or (
            self._setup.asked and not self._fallback_due(self._context.clock.now())
        )

    def _in_unit(self, dialect: requests.Dialect, limit_a: int) -> int:
        """Convert a limit to the unit in which the charger takes its profiles."""
        return limit_a if dialect.unit == "A" else int(limit_a * self._layout.wiring.watts_per_a)

    def _fallback_due(self, now_s: float) -> bool:
        dialect = self._setup.dialect(self._doubted)
        wanted = self._in_unit(dialect, self.fallback_a), dialect
        return now_s >= self._fallback_retry_s and self._fallback_sent != wanted

    def _limit_due(self, connector: Connector, now_s: float) -> bool:
        state, wanted_a = connector.state, connector.wanted_a
        if wanted_a is None or state.session is None or not connector.announced or now_s < connector.retry_s:
            return False
        unsure = now_s < state.unconfirmed_until_s
        if state.granted_a is None:
            return unsure or wanted_a != state.fallback_a
        return unsure or wanted_a != state.granted_a or now_s >= connector.renew_s

    def _next_job(self, now_s: float) -> Job | None:
        if self._context.site.read_only:
            return None
        controlled = self._layout.spec.control != "none"
        if controlled and self._fallback_due(now_s):
            return self._send_fallback
        if not self._setup.asked:
            return self._read_configuration
        if controlled and (due := [connector for connector in self._connectors if self._limit_due(connector, now_s)]):
            return partial(
                self._send_limit, min(due, key=lambda connector: connector.state.reduction_pending_s is None)
            )
        if self.stopping:
            return None
        if self._needs_time:
            return self._offer_time
        for connector in self._connectors:
            if now_s >= connector.sample_s:
                return partial(self._ask_for_sample, connector)
        if step := self._setup.next_step(self._connectors, now_s):
            return partial(self._set_up, step)
        return None

    async def _set_up(self, step: Step) -> None:
        if await step(partial(self.call, timeout_s=OPTIONAL_TIMEOUT_S)):
            self._fallback_sent = None

    async def _read_configuration(self) -> None:
        dialect = self._setup.dialect(self._doubted)
        await self._set_up(self._setup.read_configuration)
        if dialect != self._setup.dialect(self._doubted):
            self._fallback_retry_s = -math.inf

    async def _offer_time(self) -> None:
        """A charger sets its clock by the answer to a heartbeat, and a busy one sends none."""
        self._needs_time = False
        await self._set_up(partial(self._setup.trigger, message="Heartbeat"))

    async def _ask_for_sample(self, connector: Connector) -> None:
        connector.sample_s = math.inf
        if connector.state.session is not None and connector.state.measured_s <= connector.state.granted_s:
            await self._set_up(partial(self._setup.trigger, message="MeterValues", connector=connector.id))

    async def _set_profile(self, request: requests.OcppRequest) -> None:
        try:
            status = (await self.call(request)).get("status")
        except NoReply:
            self._timeouts += 1
            raise
        if (word := str(status).lower()) != "accepted":
            # Only a clear refusal shows that the profile has not been taken.
            raise (DeviceError if word in ("rejected", "notsupported") else _Unclear)(f"it answered {excerpt(status)}")

    async def _send_fallback(self) -> None:
        fallback_a, dialect = self.fallback_a, self._setup.dialect(self._doubted)
        sent = self._in_unit(dialect, fallback_a), dialect
        if (installed_a := self.installed_fallback_a) is not None and fallback_a > installed_a:
            self._set_installed(fallback_a, remember=True)  # it may take effect even if no answer comes
        try:
            await self._set_profile(dialect.fallback_profile(sent[0]))
        except DeviceError as error:
            self._fallback_retry_s = self._context.clock.now() + self._fallback_backoff.failed()
            if type(error) is not NoReply:  # it has answered, and it may have forgotten the floor that it had
                self._set_installed(None, remember=True)
            if self._setup.asked:
                self._context.event_log.alarm(
                    self._name, "floor", f"has not taken its floor of {fallback_a} A: {error}"
                )
            return
        self._fallback_sent = sent
        self._fallback_backoff.succeeded()
        self._context.event_log.alarm(self._name, "floor", None)
        if fallback_a != self.installed_fallback_a:
            was = None if self.installed_fallback_a is None else f"floor {self.installed_fallback_a} A"
            log_decision(self._name, was, f"floor {fallback_a} A", "what it falls back to without the gateway")
            self._set_installed(fallback_a, remember=True)
            for connector in self._connectors:
                connector.renew_s = -math.inf  # leases end on the floor

    def _set_installed(self, fallback_a: int | None, *, remember: bool = False) -> None:
        for connector in self._connectors:
            connector.state.fallback_a = fallback_a
        if remember:
            self._context.store.remember(f"floor/{self._name}", fallback_a)

    async def _send_limit(self, connector: Connector) -> None:
        session, state, now_s = connector.session, connector.state, self._context.clock.now()
        assert session and connector.wanted_a is not None
        limit_a, fallback_a, dialect = connector.wanted_a, self.fallback_a, self._setup.dialect(self._doubted)
        if self._doubted:
            limit_a, then = min(limit_a, fallback_a), None
        elif limit_a > fallback_a:
            then = self._valid_for_s, fallback_a
        elif limit_a < fallback_a:
            # A paused car rises to its floor only after every other lease has come down to its own.
            then = (_HAND_OVER_S if self.stopping else 2 * self._valid_for_s), fallback_a
        else:
            then = None
        before_a, unsure = state.allowed_a(now_s, self._layout.max_a), (state.unconfirmed_a, state.unconfirmed_until_s)
        state.unconfirmed_a = max(limit_a, state.unconfirmed_a if now_s < state.unconfirmed_until_s else 0)
        state.unconfirmed_until_s = max(state.unconfirmed_until_s, now_s + self.longest_validity_s)
        renew_s, connector.renew_s = connector.renew_s, math.inf
        try:
            started_s, limit = connector.began_s or session.start_s, self._in_unit(dialect, limit_a)
            later = then and (then[0], self._in_unit(dialect, then[1]))
            await self._set_profile(
                dialect.expiring_profile(connector.id, session.transaction_id, started_s, now_s, limit, later)
            )
        except DeviceError as error:
            if connector.session and connector.session.id == session.id:
                retry_s = self._context.clock.now() + connector.backoff.failed()
                if not isinstance(error, NoReply):
                    state.unconfirmed_a, state.unconfirmed_until_s = unsure
                if limit_a > before_a and not isinstance(error, NoReply):  # it can still be cut
                    state.refused_until_s, connector.renew_s = retry_s, renew_s
                    connector.wanted_a = None if connector.wanted_a is None else min(connector.wanted_a, int(before_a))
                else:
                    state.refusing, connector.renew_s, connector.retry_s = True, -math.inf, retry_s
                self._context.event_log.alarm(connector.name, "limit", f"has not taken a limit of {limit_a} A: {error}")
                self._context.control_soon()
            return
        if connector.session and connector.session.id == session.id:
            self._granted(connector, limit_a, before_a, now_s if then else None)

    def _granted(self, connector: Connector, limit_a: int, before_a: float, valid_from_s: float | None) -> None:
        state, now_s = connector.state, self._context.clock.now()
        if limit_a != state.granted_a or before_a != limit_a:
            recent = now_s - state.granted_s < _CONFIRM_S * 2 and state.measured_s <= state.granted_s
            state.previous_a, state.granted_s = max(before_a, state.previous_a if recent else 0.0), now_s
            if limit_a < before_a:
                connector.sample_s = now_s + _CONFIRM_S
                self._context.control_soon()
        state.granted_a, state.unconfirmed_until_s, state.refusing = limit_a, -math.inf, False
        state.valid_until_s = math.inf if valid_from_s is None else valid_from_s + self.longest_validity_s
        if valid_from_s is not None and connector.renew_s == math.inf:
            connector.renew_s = valid_from_s + RENEW_SHARE * self._valid_for_s
        if connector.wanted_a is not None:
            if self._doubted:
                connector.wanted_a = min(connector.wanted_a, self.fallback_a)
            state.reduction_pending_s = None if connector.wanted_a >= limit_a else now_s
        if now_s >= state.refused_until_s:
            connector.backoff.succeeded()
            self._context.event_log.alarm(connector.name, "limit", None)
