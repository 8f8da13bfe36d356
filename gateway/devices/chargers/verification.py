"""Checks that a limit which a charger has accepted is really in force, by its composite schedule and by its samples."""

import math
from enum import Enum, auto

from gateway.control.connector_limit import CLOCK_SLACK_S, Disproved, LimitState, Verified
from gateway.control.connector_state import ConnectorState
from gateway.control.connectors import FOLLOW_S, exceeds, measured
from gateway.control.layout import ChargerLayout
from gateway.devices.chargers.connector import Connector, is_drawing
from gateway.devices.chargers.units import limits_a
from optimizer.electrical import Wiring
from protocols.charging import CompositeSchedule
from protocols.retry import Backoff

_APPLY_S = 2  # the time that a charger has to put a profile into its composite schedule
_SAMPLE_S = 4  # after a reduction or a high sample, the next sample is asked for this much later
_REACT_S = 6  # a car has 5 s to follow a limit
_DC_RAMP_S = 60  # a DC charger may take this long to test its cable, or to bring a car to a new power
_RESUME_S = 120
_ALARM_DOUBTS = 4


class Finding(Enum):
    """What a check has shown."""

    TOO_HIGH = auto()  # more is allowed than the limit
    HELD_BACK = auto()  # less is allowed than the limit
    NOT_RISING = auto()  # the car stays at its previous or its fallback limit, which may be its own choice
    FALSE_SCHEDULE = auto()  # the car follows its limit, although the schedule keeps showing another


def differs(shown_a: float, limit_a: float) -> bool:
    return abs(shown_a - limit_a) > 0.9 + 0.05 * limit_a


def _uses_more_than(state: ConnectorState, one_phase: Wiring, limit_a: float) -> bool:
    """Return whether a sample shows a car on more phases than one, by its currents or else by its power."""
    if None not in state.current_a or state.power_kw is None:
        return sum((amps or 0) > 2 for amps in state.current_a) > 1 + one_phase.between_lines
    return exceeds(one_phase.current_a(state.power_kw), limit_a)


class _Trend:
    """How a car's current moves from one sample to the next."""

    def __init__(self) -> None:
        self.falling, self.level_for_s = False, 0.0
        self._last_a = self._level_a = 0.0
        self._last_s = self._level_since_s = -math.inf

    def take(self, amps: float, time_s: float) -> None:
        if time_s <= self._last_s:
            return
        if abs(amps - self._level_a) > 0.01 * self._level_a or self._last_s == -math.inf:
            self._level_a, self._level_since_s = amps, time_s
        self.falling, self.level_for_s = amps < 0.99 * self._last_a, time_s - self._level_since_s
        self._last_a, self._last_s = amps, time_s


class LimitCheck:
    """Verifies the limits of one session. One that is disproved is sent again: at once, then ever more rarely."""

    def __init__(self, connector: Connector) -> None:
        self.connector, self.session = connector, connector.state.session
        self.schedule_due_s = self._sample_due_s = math.inf
        self.problem: str | None = None  # set once sending the limit again has not helped
        self.never_expires = False  # the schedule shows no end to a limit above the fallback limit
        self.cleared = False  # foreign profiles have been cleared for this session
        self.pinned = False  # it has been given a limit of its own, so as not to depend on the default profile
        self._by_schedule, self._by_sample = Backoff(2, 300), Backoff(_REACT_S, 300)
        self._schedule_doubted_s = self._sample_doubted_s = self._answered_s = -math.inf
        self._interrupted = self._held = False
        self._trend = _Trend()
        # Samples up to this time show the default profile. A session that was found running may hold any other.
        on_default = connector.state.limit.state is LimitState.FALLBACK and not connector.unbooked
        self._on_default_until_s, self._judged_s = math.inf if on_default else -math.inf, -math.inf

    @property
    def doubts(self) -> int:
        """How many checks in a row have failed."""
        return max(self._by_schedule.failures, self._by_sample.failures)

    @property
    def on_default_profile(self) -> bool:
        state = self.connector.state
        return state.session is not None and state.session == self.session and state.granted_a is None

    def answered(self, now_s: float, *, reduced: bool) -> None:
        """Note that the charger has accepted or refused a limit. Even a refusal may have erased the old one."""
        self.schedule_due_s, self._answered_s = now_s + _APPLY_S, now_s
        self._on_default_until_s = min(self._on_default_until_s, now_s + _REACT_S)
        if reduced:
            self._sample_due_s = now_s + _SAMPLE_S

    def needs_sample(self, now_s: float) -> bool:
        """Return True, once, if a reduction or a high sample has not been followed by a sample in time.

        A slow car may not have followed a reduction by then, so a second sample is asked for if the first is high.
        """
        if now_s < self._sample_due_s:
            return False
        state, since_s = self.connector.state, self._sample_due_s - _SAMPLE_S
        first = now_s - state.granted_s < FOLLOW_S
        self._sample_due_s = state.granted_s + FOLLOW_S if first else math.inf
        still_high = exceeds(max(amps or 0 for amps in state.current_a), state.granted_a or 0)
        return state.measured_s <= since_s + 1 if first else still_high

    def _expected_a(self, now_s: float, layout: ChargerLayout) -> float | None:
        """Return the limit that should be in force, or None while that is open or is about to change."""
        limit, fallback_a = self.connector.state.limit, self.connector.state.fallback_a
        if limit.state not in (LimitState.ACTIVE, LimitState.REJECTED, LimitState.FALLBACK) or limit.refusing:
            return None
        if limit.granted_a is None:
            return fallback_a
        return min(limit.granted_a, layout.max_a) if now_s < limit.valid_until_s - CLOCK_SLACK_S else None

    def take_schedule(self, schedule: CompositeSchedule, layout: ChargerLayout, now_s: float) -> Finding | None:
        """Compare the composite schedule with the limit."""
        if (limit_a := self._expected_a(now_s, layout)) is None:
            return None
        state = self.connector.state
        periods = limits_a(schedule, layout, one_phase=state.limit.granted_one_phase)
        shown_a, last_a = periods[0], periods[-1]
        if not differs(shown_a, limit_a):
            looks_beyond = now_s + (schedule.duration_s or 0) > state.limit.valid_until_s
            self.never_expires = looks_beyond and state.fallback_a is not None and exceeds(last_a, state.fallback_a)
            self._by_schedule.succeeded()
            self.problem = self.problem if self._by_sample.failures else None
            self.connector.update_limit(Verified(), now_s)
            return None
        amps, measured_s, exact = measured(state, layout, now_s)
        since_s = max(state.granted_s, self._schedule_doubted_s) + FOLLOW_S
        if self._by_schedule.failures and amps is not None and measured_s > since_s and not differs(amps, limit_a):
            self.forget_schedule(now_s)
            return Finding.FALSE_SCHEDULE
        if not self._by_schedule.failures:
            self._schedule_doubted_s = now_s
        # With samples, the car is counted at what it is seen to draw.
        counted_a = shown_a if shown_a > limit_a and not exact else 0.0
        self._disprove(self._by_schedule, now_s, counted_a)
        if self._by_schedule.failures >= _ALARM_DOUBTS and (shown_a > limit_a or shown_a < layout.min_a):
            self.problem = f"accepts a limit of {limit_a:g} A, but its schedule shows {shown_a:.0f} A"
        return Finding.TOO_HIGH if shown_a > limit_a else Finding.HELD_BACK

    def forget_schedule(self, now_s: float) -> None:
        """Withdraw all that rests on the composite schedule."""
        self._by_schedule.succeeded()
        self.problem, self.never_expires = None, False
        self.connector.update_limit(Verified(), now_s)

    def exceeds_default(self, layout: ChargerLayout, now_s: float) -> bool:
        """Return True, once for each sample, if the car has drawn more than the default profile should allow."""
        state = self.connector.state
        if not self._judged_s < state.measured_s <= self._on_default_until_s or state.fallback_a is None:
            return False
        self._judged_s, allowed_a = state.measured_s, max(state.fallback_a, state.allowed_a(now_s, layout.max_a))
        return exceeds(measured(state, layout, now_s)[0] or 0, allowed_a)

    def take_samples(self, layout: ChargerLayout, now_s: float) -> Finding | None:
        """Compare the car's last sample and status with the limit, once it has had time to follow."""
        state, dc = self.connector.state, layout.spec.current_type == "dc"
        amps, measured_s, exact = measured(state, layout, now_s)
        if amps is not None:
            self._trend.take(amps, measured_s)
        if (limit_a := self._expected_a(now_s, layout)) is None:
            return None
        # A sample must show the effect of the last change, and of the last attempt to repair it.
        since_s = _REACT_S + (self._answered_s if self._by_sample.failures else state.granted_s)
        fresh = amps is not None and measured_s > max(since_s, self._sample_doubted_s)
        finding = None
        resumed_s = self.connector.status_since_s if not limit_a and self.connector.status == "Charging" else -math.inf
        resumed = resumed_s > max(state.granted_s + _REACT_S, self._sample_doubted_s, measured_s)
        ramping_down = dc and self._trend.falling and measured_s < state.granted_s + _DC_RAMP_S
        too_high = amps is not None and fresh and exceeds(amps, limit_a) and not ramping_down
        unswitched = fresh and bool(amps) and state.limit.granted_one_phase
        unswitched = unswitched and _uses_more_than(state, layout.wiring.using([0]), limit_a)
        # A DC car that ramps up or tapers passes through every current, so only one that stays there is suspect.
        level = not dc or self._trend.level_for_s >= _DC_RAMP_S
        if resumed or too_high or unswitched:
            finding, self._sample_due_s = Finding.TOO_HIGH, now_s + _SAMPLE_S
        elif limit_a and self.connector.status == "SuspendedEVSE" and not is_drawing(state):
            starting = dc and now_s < max(state.granted_s, self.connector.status_since_s) + _DC_RAMP_S
            finding = Finding.HELD_BACK if state.granted_a and now_s > since_s + 2 and not starting else None
        elif amps is not None and fresh and level and self._stays_behind(amps, limit_a, exact=exact):
            finding = Finding.NOT_RISING if self._by_sample.failures < _ALARM_DOUBTS - 1 else None
        elif (fresh or self._held) and self._by_sample.failures:
            self._by_sample.succeeded()
            self.problem = self.problem if self._by_schedule.failures else None
        if finding:
            self._sample_doubted_s, self._held = now_s, finding is Finding.HELD_BACK
            self._disprove(self._by_sample, now_s, state.limit.shown_a)
        if finding is Finding.HELD_BACK and self._by_sample.failures >= _ALARM_DOUBTS:
            self.problem = f"accepts a limit of {limit_a:g} A, but keeps the car paused"
        elif unswitched and self._by_sample.failures >= _ALARM_DOUBTS:
            self.problem = "accepts a limit on one phase, but stays on more: remove `phase_switching` for it"
        return finding

    def _stays_behind(self, amps: float, limit_a: float, *, exact: bool) -> bool:
        """Return whether a car stays below its limit at just the current that it would have if that had been lost."""
        state = self.connector.state
        if not exact or state.granted_a is None or self.connector.status == "SuspendedEV" or not differs(amps, limit_a):
            return False
        return any(lost_a is not None and not differs(amps, lost_a) for lost_a in (state.previous_a, state.fallback_a))

    def _disprove(self, doubts: Backoff, now_s: float, shown_a: float) -> None:
        self.connector.update_limit(Disproved(now_s + doubts.wait_s, shown_a), now_s)
        doubts.failed()

    def fails_to_resume(self, now_s: float) -> bool:
        """Return True, once, for a car that was drawing when it was paused and has not woken up since."""
        state = self.connector.state
        if state.limit.wanted_a == 0:
            self._interrupted |= is_drawing(state)
        elif self._interrupted and state.granted_a:
            resumed = state.measured_s > state.granted_s and is_drawing(state)
            self._interrupted = not resumed and now_s - state.granted_s <= _RESUME_S
            return not resumed and not self._interrupted
        return False
