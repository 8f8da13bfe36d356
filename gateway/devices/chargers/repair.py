"""Acts on the checks of one charger's profiles: asks for evidence, escalates repairs, and raises the alarms."""

import math
from functools import partial

from gateway.base.alarms import AlarmKind
from gateway.base.logs import log
from gateway.control.connector_limit import Outdated
from gateway.control.connectors import exceeds, measured
from gateway.devices.chargers.caller import Caller
from gateway.devices.chargers.connector import Connector, is_drawing
from gateway.devices.chargers.fallback import Attempt, FallbackLimit
from gateway.devices.chargers.foreign_profiles import ForeignProfiles
from gateway.devices.chargers.setup import Job, Setup
from gateway.devices.chargers.units import limits_a
from gateway.devices.chargers.verification import Finding, LimitCheck
from protocols.charging import ClearProfiles, CommandReply, CompositeSchedule, ReadSchedule, RequestEvent

_SESSION_SCHEDULE, _IDLE_SCHEDULE = "its composite schedule", "the composite schedule of a free connector"
_DAY_AHEAD_S = 25 * 3600  # a foreign profile may apply only at night
_FREE_VEND_S = 5  # a car that draws for this long without a transaction is not going to get one
_UNSEEN_FREE_VEND_S = 120  # the same for a car that only a status shows


class ProfileRepair:
    """Verifies a charger's fallback limit and its sessions' limits, and has them repaired."""

    def __init__(self, caller: Caller, setup: Setup, fallback: FallbackLimit, connectors: list[Connector]) -> None:
        self._caller, self._setup, self._fallback = caller, setup, fallback
        self.foreign = ForeignProfiles(caller, setup)
        self._checks = {connector.id: LimitCheck(connector) for connector in connectors}
        self._refusals: dict[int, str] = {}  # by connector, the cause of the last failed limit
        self._unverified: set[int] = set()  # connectors whose fallback limit has not been seen in a schedule
        self._verify_from_s = -math.inf
        self._free_from_s: dict[int, float] = {}
        self._schedule_is_false = False
        self._alarms: dict[tuple[str, AlarmKind], str] = {}

    def configure(self, connectors: list[Connector], *, changed: bool) -> None:
        """Take new settings. Changed ones may have removed a fault's cause, so all is checked afresh."""
        now_s = self._caller.context.clock.now()
        self._checks = {one.id: self._checks.get(one.id) or LimitCheck(one) for one in connectors}
        self._set_alarms({})
        if changed:
            for check in self._checks.values():
                check.forget_schedule(now_s)
            if self._fallback.failure:
                self._fallback.send_again()

    def booted(self) -> None:
        self._schedule_is_false = False  # it may have new firmware
        self.foreign.booted()

    def _reads_schedule(self, topic: str, now_s: float) -> bool:
        # A shared station maximum says nothing of one connector.
        shared = self._fallback.by_station and len(self._checks) > 1
        believed = self._setup.spec.ocpp.verify and not self._schedule_is_false and not shared
        return believed and self._caller.may_ask(topic, now_s)

    def fallback_accepted(self, now_s: float) -> None:
        self._unverified, self._verify_from_s = set(self._checks), now_s + 1
        if not self._reads_schedule(_IDLE_SCHEDULE, now_s) or not self._fallback.was_disproved:
            self._fallback.failure = None

    def limit_answered(
        self, connector: Connector, limit_a: int, allowed_a: float, failed: CommandReply | None, now_s: float
    ) -> None:
        if failed:
            self._refusals[connector.id] = f"has not taken a limit of {limit_a} A: {failed.detail}"
        if not failed or failed.answered:
            self._check_of(connector).answered(now_s, reduced=not failed and limit_a < allowed_a)
        self._update_alarms(now_s)

    def _check_of(self, connector: Connector) -> LimitCheck:
        check = self._checks.get(connector.id)
        if check is None or check.session != connector.state.session:
            check = LimitCheck(connector)
            if connector.id in self._checks:
                self._checks[connector.id] = check
        return check

    def watch(self, now_s: float) -> None:
        """Check each car's samples against its limit, and bring the alarms up to date. Call it after each step."""
        if len(self._checks) > 1:
            self._pool(now_s)
        for before in list(self._checks.values()):
            check = self._check_of(before.connector)
            if check.connector.lacks_transaction:
                self._watch_free_vend(check, now_s, new=check is not before)
            if check.session is not None:
                self._watch_car(check, now_s)
            elif before.session is not None:  # a schedule may go on showing the last car's limit until that expires
                self._free_from_s[check.connector.id] = now_s + self._caller.context.site.control.lease_seconds + 60
        if self.foreign.is_due(now_s) and self._fallback.installed_a is not None:
            self._plan_clearing()
        self._update_alarms(now_s)

    def _watch_car(self, check: LimitCheck, now_s: float) -> None:
        connector, layout = check.connector, self._fallback.layout
        if check.fails_to_resume(now_s):
            log.warning("%s: the car has not resumed after its pause; it may be asleep", connector.name)
        if check.exceeds_default(layout, now_s):
            self._fallback.saw_high_sample()
        if connector.state.addressable and not connector.state.pooled:
            self._escalate(check, check.take_samples(layout, now_s), now_s)
        if check.needs_sample(now_s):
            self._setup.events_due[RequestEvent("sample", connector.id)] = None

    def _pool(self, now_s: float) -> None:
        """Mark the cars that only the station's maximum limits, as long as their sum keeps to it."""
        layout, connectors = self._fallback.layout, [check.connector for check in self._checks.values()]
        cars = [one.state for one in connectors if one.lacks_transaction and self._fallback.by_station]
        drawn_a = sum(measured(state, layout, now_s)[0] or 0 for state in cars)
        kept = len(cars) > 1 and not exceeds(drawn_a, sum(state.allowed_a(now_s, layout.max_a) for state in cars))
        for connector in connectors:
            connector.state.pooled = kept and connector.lacks_transaction

    def _watch_free_vend(self, check: LimitCheck, now_s: float, *, new: bool) -> None:
        connector = check.connector
        assert connector.session
        if new:  # a sample may name a transaction that the ledger has missed
            self._setup.events_due[RequestEvent("sample", connector.id)] = None
        waited_s = now_s - connector.session.start_s
        unseen = connector.status == "Charging" and waited_s >= _UNSEEN_FREE_VEND_S
        confirmed = connector.status == "Charging" or connector.state.measured_s > connector.session.start_s
        if unseen or (waited_s >= _FREE_VEND_S and confirmed and is_drawing(connector.state)):
            self._fallback.saw_car_without_transaction(now_s)

    def _escalate(self, check: LimitCheck, finding: Finding | None, now_s: float) -> None:
        """Go beyond sending a disproved limit again, which the check has already arranged."""
        if finding is Finding.FALSE_SCHEDULE:
            log.warning("%s: its composite schedule contradicts its car, and is no longer used", self._caller.name)
            self._schedule_is_false = True
            for other in self._checks.values():
                other.forget_schedule(now_s)
            if self._fallback.was_disproved:
                self._fallback.start_over()
        elif finding in (Finding.TOO_HIGH, Finding.HELD_BACK):
            text = "allows more" if finding is Finding.TOO_HIGH else "allows less"
            self._caller.context.event_log.fault(
                check.connector.name, "repair", f"{text} than its limit; sending it again"
            )
            on_fallback = check.connector.state.granted_a is None
            if (check.doubts >= 2 or on_fallback) and not check.cleared:
                check.cleared = True
                self._plan_clearing()
                if not on_fallback and not check.connector.lacks_transaction:
                    self.foreign.add(ClearProfiles("transaction", check.connector.id))

    def _plan_clearing(self) -> None:
        fallback = self._fallback
        station_level = fallback.station_form(expiring=True).stack_level if fallback.by_station else None
        self.foreign.plan(fallback.form().stack_level, station_level, own_connectors=fallback.each_connector)

    def next_job(self, now_s: float, clear_next: Job) -> Job | None:
        """Return the next repair or check."""
        if self.foreign.has_next(now_s):
            # Some chargers clear more than they are asked to, so a car first gets a limit of its own.
            on_default = [c.connector for c in self._checks.values() if c.on_default_profile and not c.pinned]
            return partial(self._pin, on_default) if on_default else clear_next
        for number, check in self._checks.items():
            state = check.connector.state
            if state.session is not None:
                if now_s >= check.schedule_due_s and self._reads_schedule(_SESSION_SCHEDULE, now_s):
                    return partial(self._verify_limit, check)
            elif number in self._unverified and self._shows_fallback(check, now_s):
                return partial(self._verify_fallback, check.connector)
        return None

    def _shows_fallback(self, check: LimitCheck, now_s: float) -> bool:
        """Return whether a free connector's schedule should show nothing but the fallback limit by now."""
        from_s = max(self._verify_from_s, self._free_from_s.get(check.connector.id, -math.inf))
        return check.session is None and self._fallback.installed_a is not None and now_s >= from_s

    async def _pin(self, connectors: list[Connector]) -> None:
        for connector in connectors:
            self._check_of(connector).pinned = True
            connector.update_limit(Outdated(), self._caller.context.clock.now())

    async def _read(self, topic: str, evse: int, duration_s: float) -> CompositeSchedule | None:
        command = ReadSchedule(
            evse, int(duration_s), self._fallback.limit_form().unit, self._caller.context.clock.now()
        )
        schedule = (await self._caller.ask(topic, command, needs_acceptance=True)).schedule
        # A DC charger's amperes are those at its outlet, and say nothing of a limit in watts.
        return None if schedule and schedule.unit == "A" and self._setup.spec.current_type == "dc" else schedule

    async def _verify_limit(self, check: LimitCheck) -> None:
        context, connector, check.schedule_due_s = self._caller.context, check.connector, math.inf
        schedule = await self._read(_SESSION_SCHEDULE, connector.id, 2 * context.site.control.lease_seconds + 120)
        now_s = context.clock.now()
        if schedule is None:
            check.forget_schedule(now_s)
        elif check.session == connector.state.session:
            self._escalate(check, check.take_schedule(schedule, self._fallback.layout, now_s), now_s)

    async def _verify_fallback(self, connector: Connector) -> None:
        """Compare a free connector's schedule with the fallback limit. During a session, its own limit hides that."""
        fallback, clock = self._fallback, self._caller.context.clock
        self._unverified.discard(connector.id)
        schedule = None
        if self._reads_schedule(_IDLE_SCHEDULE, clock.now()):
            schedule = await self._read(_IDLE_SCHEDULE, connector.id, _DAY_AHEAD_S)
        if connector.state.session is not None or fallback.installed_a is None:
            self._unverified.add(connector.id)
            return
        shown_a = max(limits_a(schedule, fallback.layout)) if schedule else 0
        if exceeds(shown_a, fallback.installed_a):
            if fallback.attempt is Attempt.USUAL:
                self._plan_clearing()
            fallback.disproved(
                f"its composite schedule shows {shown_a:.0f} A; if that is wrong, set `ocpp: {{verify: false}}`"
            )
        elif not self._unverified:
            fallback.verified()

    def _update_alarms(self, now_s: float) -> None:
        """Derive the alarms from the present state, so that none outlasts its cause."""
        alarms: dict[tuple[str, AlarmKind], str] = {}
        if cause := self._fallback.failure:
            alarms[self._caller.name, "floor"] = f"has not taken its floor of {self._fallback.wanted_a} A: {cause}"
        for number, check in self._checks.items():
            connector = check.connector
            if connector.state.session is None:
                continue
            if text := (connector.state.limit.failures and self._refusals.get(number)) or check.problem:
                alarms[connector.name, "limit"] = text
            if check.never_expires:
                alarms[connector.name, "no_expiry"] = (
                    "its schedule shows no end to its limit: do the commissioning test"
                )
            if connector.lacks_transaction and self._fallback.is_free_vend(now_s):
                how = "limited by its station maximum" if self._fallback.by_station else "counted at its full current"
                alarms[connector.name, "no_transaction"] = f"charges without a transaction, and is {how}"
        if alarms or self._alarms:
            self._set_alarms(alarms)

    def _set_alarms(self, alarms: dict[tuple[str, AlarmKind], str]) -> None:
        for key in self._alarms.keys() | alarms.keys():
            self._caller.context.event_log.alarm(*key, alarms.get(key))
        self._alarms = alarms
