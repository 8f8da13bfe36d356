"""The one sender of each charger: its floor first, then leases, and set-up only when nothing else waits."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from functools import partial

from gateway.base.logs import log_decision
from gateway.control.layout import ChargerLayout
from gateway.devices.chargers.charger_clock import ChargerClock
from gateway.devices.chargers.charger_setup import Setup, Step
from gateway.devices.chargers.outlet import Outlet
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
    def __init__(self, context: Context, layout: ChargerLayout, outlets: list[Outlet], clock: ChargerClock) -> None:
        self._context, self._layout, self._outlets, self._charger_clock = context, layout, outlets, clock
        self._name, self._lease_s = layout.spec.id, context.site.control.lease_seconds
        self._setup = Setup(context, layout.spec)
        self._link: OcppLink | None = None
        self._spoken, self._wake = asyncio.Event(), asyncio.Event()
        self._timeouts, self._doubted, self._needs_time = 0, False, False
        self._floor_sent: tuple[int, requests.Dialect] | None = None
        self._floor_retry_s, self._floor_backoff = -math.inf, Backoff(first_s=5, longest_s=300)
        self.floor_a = 0
        self.silent = self.stopping = False
        self.answered_s = -math.inf
        self._set_installed(context.store.recall(f"floor/{self._name}"))

    def configure(self, context: Context, layout: ChargerLayout, outlets: list[Outlet]) -> None:
        for outlet in outlets:
            outlet.state.floor_a = self.installed_floor_a
        if layout.spec != self._layout.spec or context.site.control != self._context.site.control:
            for outlet in outlets:
                outlet.renew_s = -math.inf if outlet.state.granted_a is not None else outlet.renew_s
        self._context, self._layout, self._outlets = context, layout, outlets
        self._lease_s, self.stopping = context.site.control.lease_seconds, False
        self._setup.configure(context, layout.spec)

    @property
    def lease_bound_s(self) -> float:
        return self._lease_s + _CLOCK_SLACK_S

    @property
    def installed_floor_a(self) -> int | None:
        return self._outlets[0].state.floor_a

    @property
    def idle(self) -> bool:
        return self._link is None or not any(self._lease_due(o, self._context.clock.now()) for o in self._outlets)

    def spoken_to(self, booted: bool) -> None:
        """Some chargers loop if they get a call before the reply to their first."""
        if booted or not self._spoken.is_set() or any(o.wanted_a != o.state.granted_a for o in self._outlets):
            self._spoken.set()
            self._wake.set()

    def booting(self) -> None:
        """It may have forgotten every profile."""
        self._spoken.clear()
        self._floor_sent, self._floor_retry_s = None, -math.inf
        self._setup.restart()
        for outlet in self._outlets:
            if outlet.session:
                outlet.doubt_lease(self._layout.max_a, math.inf)

    def disconnected(self) -> None:
        self._link, self._timeouts = None, 0
        self._spoken.clear()
        for outlet in self._outlets:
            outlet.state.reachable, outlet.retry_s = False, -math.inf

    def command(self, outlet: Outlet, limit_a: int, now_s: float) -> None:
        """Only the newest limit waits to be sent. Leases are renewed only for as long as this is called."""
        limit_a = min(limit_a, self.floor_a) if self._doubted else limit_a
        outlet.wanted_a, state = limit_a, outlet.state
        if limit_a >= state.allowed_a(now_s, self._layout.max_a):
            state.asked_s = None
        elif state.asked_s is None:
            state.asked_s = now_s

    def poll(self, now_s: float) -> None:
        """Called after each control step."""
        if self._link is None:
            return
        doubtful = self._charger_clock.doubtful
        if doubtful != self._doubted:
            self._doubted = self._needs_time = doubtful
            text = "its clock is wrong, so it gets no more than its floor; check its time zone" if doubtful else None
            self._context.journal.alarm(self._name, "clock", text)
            for outlet in self._outlets:
                outlet.renew_s = -math.inf if outlet.state.granted_a is not None else math.inf
        for outlet in self._outlets:
            outlet.state.reachable = not self.silent and (outlet.state.reachable or self._ready)
            outlet.state.floor_only = doubtful
        if self._next_job(now_s):
            self._wake.set()

    def hand_over(self) -> None:
        """Leave every session on its floor."""
        self.stopping = True
        for outlet in self._outlets:
            if outlet.state.session is not None and self._layout.spec.control != "none":
                outlet.wanted_a = min(
                    self.floor_a, outlet.state.granted_a if outlet.state.granted_a is not None else self.floor_a
                )
                outlet.renew_s = outlet.retry_s = -math.inf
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
            if self._ready and not self._outlets[0].state.reachable and not self.silent:
                for outlet in self._outlets:
                    outlet.state.reachable = True
                self._context.control_soon()
            if job := self._next_job(clock.now()):
                await job()
            else:
                await self._wake.wait()
        self._context.journal.fault(self._name, "deaf", "answers no request, so its connection is closed")
        link.drop()

    @property
    def _ready(self) -> bool:
        return self._layout.spec.control == "none" or (
            self._setup.asked and not self._floor_due(self._context.clock.now())
        )

    def _floor_due(self, now_s: float) -> bool:
        return now_s >= self._floor_retry_s and self._floor_sent != (self.floor_a, self._setup.dialect(self._doubted))

    def _lease_due(self, outlet: Outlet, now_s: float) -> bool:
        state, wanted_a = outlet.state, outlet.wanted_a
        if wanted_a is None or state.session is None or not outlet.announced or now_s < outlet.retry_s:
            return False
        unsure = now_s < state.maybe_until_s
        if state.granted_a is None:
            return unsure or wanted_a != state.floor_a
        return unsure or wanted_a != state.granted_a or now_s >= outlet.renew_s

    def _next_job(self, now_s: float) -> Job | None:
        if self._context.site.read_only:
            return None
        controlled = self._layout.spec.control != "none"
        if controlled and self._floor_due(now_s):
            return self._send_floor
        if not self._setup.asked:
            return self._read_configuration
        if controlled and (due := [outlet for outlet in self._outlets if self._lease_due(outlet, now_s)]):
            return partial(self._send_lease, min(due, key=lambda outlet: outlet.state.asked_s is None))
        if self.stopping:
            return None
        if self._needs_time:
            return self._offer_time
        for outlet in self._outlets:
            if now_s >= outlet.sample_s:
                return partial(self._ask_for_sample, outlet)
        if step := self._setup.next_step(self._outlets, now_s):
            return partial(self._set_up, step)
        return None

    async def _set_up(self, step: Step) -> None:
        if await step(partial(self.call, timeout_s=OPTIONAL_TIMEOUT_S)):
            self._floor_sent = None

    async def _read_configuration(self) -> None:
        dialect = self._setup.dialect(self._doubted)
        await self._set_up(self._setup.read_configuration)
        if dialect != self._setup.dialect(self._doubted):
            self._floor_retry_s = -math.inf

    async def _offer_time(self) -> None:
        """A charger sets its clock by the answer to a heartbeat, and a busy one sends none."""
        self._needs_time = False
        await self._set_up(partial(self._setup.trigger, message="Heartbeat"))

    async def _ask_for_sample(self, outlet: Outlet) -> None:
        outlet.sample_s = math.inf
        if outlet.state.session is not None and outlet.state.measured_s <= outlet.state.granted_s:
            await self._set_up(partial(self._setup.trigger, message="MeterValues", connector=outlet.connector))

    async def _set_profile(self, request: requests.OcppRequest) -> None:
        try:
            status = (await self.call(request)).get("status")
        except NoReply:
            self._timeouts += 1
            raise
        if (word := str(status).lower()) != "accepted":
            # Only a clear refusal shows that the profile has not been taken.
            raise (DeviceError if word in ("rejected", "notsupported") else _Unclear)(f"it answered {excerpt(status)}")

    async def _send_floor(self) -> None:
        floor_a, dialect = self.floor_a, self._setup.dialect(self._doubted)
        if (installed_a := self.installed_floor_a) is not None and floor_a > installed_a:
            self._set_installed(floor_a, remember=True)  # it may take effect even if no answer comes
        try:
            await self._set_profile(dialect.floor(floor_a))
        except DeviceError as error:
            self._floor_retry_s = self._context.clock.now() + self._floor_backoff.failed()
            if type(error) is not NoReply:  # it has answered, and it may have forgotten the floor that it had
                self._set_installed(None, remember=True)
            if self._setup.asked:
                self._context.journal.alarm(self._name, "floor", f"has not taken its floor of {floor_a} A: {error}")
            return
        self._floor_sent = floor_a, dialect
        self._floor_backoff.succeeded()
        self._context.journal.alarm(self._name, "floor", None)
        if floor_a != self.installed_floor_a:
            was = None if self.installed_floor_a is None else f"floor {self.installed_floor_a} A"
            log_decision(self._name, was, f"floor {floor_a} A", "what it falls back to without the gateway")
            self._set_installed(floor_a, remember=True)
            for outlet in self._outlets:
                outlet.renew_s = -math.inf  # leases end on the floor

    def _set_installed(self, floor_a: int | None, *, remember: bool = False) -> None:
        for outlet in self._outlets:
            outlet.state.floor_a = floor_a
        if remember:
            self._context.store.remember(f"floor/{self._name}", floor_a)

    async def _send_lease(self, outlet: Outlet) -> None:
        session, state, now_s = outlet.session, outlet.state, self._context.clock.now()
        assert session and outlet.wanted_a is not None
        limit_a, floor_a, dialect = outlet.wanted_a, self.floor_a, self._setup.dialect(self._doubted)
        if self._doubted:
            limit_a, then = min(limit_a, floor_a), None
        elif limit_a > floor_a:
            then = self._lease_s, floor_a
        elif limit_a < floor_a:
            # A paused car rises to its floor only after every other lease has come down to its own.
            then = (_HAND_OVER_S if self.stopping else 2 * self._lease_s), floor_a
        else:
            then = None
        before_a, unsure = state.allowed_a(now_s, self._layout.max_a), (state.maybe_a, state.maybe_until_s)
        state.maybe_a = max(limit_a, state.maybe_a if now_s < state.maybe_until_s else 0)
        state.maybe_until_s = max(state.maybe_until_s, now_s + self.lease_bound_s)
        renew_s, outlet.renew_s = outlet.renew_s, math.inf
        try:
            await self._set_profile(
                dialect.lease(
                    outlet.connector, session.transaction_id, outlet.began_s or session.start_s, now_s, limit_a, then
                )
            )
        except DeviceError as error:
            if outlet.session and outlet.session.id == session.id:
                retry_s = self._context.clock.now() + outlet.backoff.failed()
                if not isinstance(error, NoReply):
                    state.maybe_a, state.maybe_until_s = unsure
                if limit_a > before_a and not isinstance(error, NoReply):  # it can still be cut
                    state.refused_until_s, outlet.renew_s = retry_s, renew_s
                    outlet.wanted_a = None if outlet.wanted_a is None else min(outlet.wanted_a, int(before_a))
                else:
                    state.refusing, outlet.renew_s, outlet.retry_s = True, -math.inf, retry_s
                self._context.journal.alarm(outlet.name, "limit", f"has not taken a limit of {limit_a} A: {error}")
                self._context.control_soon()
            return
        if outlet.session and outlet.session.id == session.id:
            self._granted(outlet, limit_a, before_a, now_s if then else None)

    def _granted(self, outlet: Outlet, limit_a: int, before_a: float, lease_from_s: float | None) -> None:
        state, now_s = outlet.state, self._context.clock.now()
        if limit_a != state.granted_a or before_a != limit_a:
            recent = now_s - state.granted_s < _CONFIRM_S * 2 and state.measured_s <= state.granted_s
            state.previous_a, state.granted_s = max(before_a, state.previous_a if recent else 0.0), now_s
            if limit_a < before_a:
                outlet.sample_s = now_s + _CONFIRM_S
                self._context.control_soon()
        state.granted_a, state.maybe_until_s, state.refusing = limit_a, -math.inf, False
        state.lease_ends_s = math.inf if lease_from_s is None else lease_from_s + self.lease_bound_s
        if lease_from_s is not None and outlet.renew_s == math.inf:
            outlet.renew_s = lease_from_s + RENEW_SHARE * self._lease_s
        if outlet.wanted_a is not None:
            if self._doubted:
                outlet.wanted_a = min(outlet.wanted_a, self.floor_a)
            state.asked_s = None if outlet.wanted_a >= limit_a else now_s
        if now_s >= state.refused_until_s:
            outlet.backoff.succeeded()
            self._context.journal.alarm(outlet.name, "limit", None)
