"""What each connector may be drawing, from its profiles and its last sample."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gateway.control.layout import ChargerLayout, Coefficients, Layout
from gateway.control.state import ConnectorState

FOLLOW_S = 8  # a car has 5 s to follow a new limit, after the charger has passed it on
SAMPLE_STALE_S = 120
_ANSWER_S = 2  # a cut that is unanswered for longer is made up for elsewhere
_IGNORING_S = 15
_STEADY_S = 10
_TOLERANCE_A = 1.0
_SPARE_A = 2  # left above what a car takes, so that it can show that it wants more
_WAKING_S = 90  # a car may take this long to start, and keeps its turn meanwhile
_FORGET_S = 1800  # a car that took nothing and is paused gets another chance after this long


class ConnectorMemory(NamedTuple):
    session: int
    limit_a: int  # as last commanded
    since_s: float  # when it last went from paused to running, or back
    has_run: bool
    phases: tuple[int, ...]  # of the charger, that this car uses
    low_since_s: float | None = None
    steady_a: float | None = None  # set once the car steadily takes less than it may
    ignoring: bool = False
    is_full: bool = False


@dataclass(slots=True)
class CarStatus:
    """A connector with a session, for the length of one step."""

    state: ConnectorState
    charger: ChargerLayout
    memory: ConnectorMemory
    coefficients: Coefficients
    fixed: bool  # it cannot be counted on to follow a new limit
    ceiling_a: float  # the most that it is meant to draw
    held_a: float  # the most that it may draw: no one else gets this
    measured_a: float | None  # on its highest phase
    following: bool  # a cut is too recent for every reading to show it

    @property
    def appetite_a(self) -> int:
        steady_a = self.memory.steady_a
        return self.charger.max_a if steady_a is None else max(self.charger.min_a, math.ceil(steady_a) + _SPARE_A)


def assess(layout: Layout, state: ConnectorState, memory: ConnectorMemory | None, now_s: float) -> CarStatus:
    assert state.session is not None
    charger = layout.chargers[state.key[0]]
    allowed_a = state.allowed_a(now_s, charger.max_a)
    if memory is None or memory.session != state.session:
        start_a = min(state.fallback_a or 0, charger.max_a)
        memory = ConnectorMemory(state.session, start_a, now_s, start_a > 0, charger.all_phases)
    measured_a, measured_s, exact = _measured(state, charger, now_s)
    if measured_a is not None:
        memory = _learn(memory, state, charger, allowed_a, measured_a, measured_s, exact)
    memory = _aged(memory, now_s)

    unanswered = state.reduction_pending_s is not None and now_s - state.reduction_pending_s > _ANSWER_S
    fixed = not state.reachable or state.refusing or unanswered or memory.ignoring or charger.spec.control == "none"
    # What it has not been granted is no longer set aside for it, so it must not be sent later.
    most_a = min(allowed_a, state.fallback_a or 0) if state.fallback_only else allowed_a
    if fixed and memory.limit_a > most_a:
        memory = memory._replace(limit_a=int(most_a))
    if memory.ignoring:
        ceiling_a = max(charger.max_a, measured_a or 0.0)
    elif fixed:  # a paused lease that is not renewed rises to the floor
        ceiling_a = max(allowed_a, charger.max_a if state.fallback_a is None else state.fallback_a)
    else:
        ceiling_a = max(allowed_a, memory.limit_a)
    over = measured_a is not None and measured_a > ceiling_a + _TOLERANCE_A
    following = state.previous_a > ceiling_a and now_s - state.granted_s < FOLLOW_S
    held_a = ceiling_a
    if over:
        held_a = max(measured_a or 0.0, state.previous_a if measured_s <= state.granted_s else 0.0)
    elif following and measured_s <= state.granted_s and memory.steady_a is None:
        held_a = state.previous_a
    coefficients = layout.coefficients(charger, charger.all_phases if fixed and not state.reachable else memory.phases)
    return CarStatus(state, charger, memory, coefficients, fixed, ceiling_a, held_a, measured_a, following)


def _aged(memory: ConnectorMemory, now_s: float) -> ConnectorMemory:
    age_s = now_s - memory.since_s
    if not memory.limit_a:
        if age_s > _FORGET_S and (memory.ignoring or memory.is_full):
            return memory._replace(steady_a=None, low_since_s=None, ignoring=False, is_full=False)
        return (
            memory if memory.is_full or memory.low_since_s is None else memory._replace(steady_a=None, low_since_s=None)
        )
    is_full = memory.steady_a is not None and memory.steady_a < 1 and (memory.is_full or age_s >= _WAKING_S)
    return memory if is_full == memory.is_full else memory._replace(is_full=is_full)


def _measured(state: ConnectorState, charger: ChargerLayout, now_s: float) -> tuple[float | None, float, bool]:
    """The current on the highest phase, its time, and whether it is more than a lower bound."""
    if state.suspended_s is not None and state.suspended_s >= state.measured_s and state.reachable:
        return 0.0, now_s, True
    if now_s - state.measured_s > SAMPLE_STALE_S:
        return None, -math.inf, False
    known = [amps for amps in state.current_a if amps is not None]
    if known:
        return max(known), state.measured_s, True
    if state.power_kw is None:
        return None, -math.inf, False
    mean_a = charger.wiring.current_a(state.power_kw)
    return mean_a, state.measured_s, charger.spec.phases == 1 or mean_a < 0.3


def _learn(
    memory: ConnectorMemory,
    state: ConnectorState,
    charger: ChargerLayout,
    allowed_a: float,
    measured_a: float,
    measured_s: float,
    exact: bool,
) -> ConnectorMemory:
    _, _, _, _, phases, low_since_s, steady_a, ignoring, _ = memory
    if measured_a > 3 and state.current_a[0] is not None and state.measured_s == measured_s:
        # A phase that is not reported is not known to be unused.
        amps = state.current_a
        phases = tuple(p for p in charger.all_phases if (a := amps[p]) is None or a > 0.5) or phases
    if measured_a <= allowed_a + max(_TOLERANCE_A, 0.1 * allowed_a):
        ignoring = ignoring and not (measured_s > state.granted_s and measured_a >= 1)
    elif state.granted_a is not None and measured_s > state.granted_s + _IGNORING_S:
        ignoring = True
    if allowed_a and measured_s > state.granted_s:
        if not exact or measured_a > allowed_a - _TOLERANCE_A:
            low_since_s = steady_a = None
        elif steady_a is not None:
            steady_a = measured_a if abs(measured_a - steady_a) >= 1 else steady_a
        elif measured_a <= allowed_a - _SPARE_A:
            low_since_s = measured_s if low_since_s is None else low_since_s
            steady_a = measured_a if measured_s - low_since_s >= _STEADY_S else None
    learned = phases, low_since_s, steady_a, ignoring
    return memory if learned == memory[4:8] else ConnectorMemory(*memory[:4], *learned, memory.is_full)
