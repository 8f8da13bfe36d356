"""Works out what each connector with a session is counted at, from its charging profiles and its last sample.

A connector is counted at the most that it may draw, and not at what it draws, because a car can go up to its limit
at any moment and its charger reports that only seconds later.

    The connector                                It is counted at
    follows its limits                           the higher of its allowed and its last commanded limit
    has just accepted a reduction                its previous limit, until a newer sample or for `FOLLOW_S`
    is measured above its limit                  the measured current
    is offline, refuses, or does not answer      its allowed limit, and at least its fallback limit
    keeps drawing more than its limit            the most that it has been seen to draw
    has no transaction, and no profile binds it  the charger's maximum

In the last three cases the connector is uncontrollable: its current is reserved, and the other cars share the rest.

Samples also show which phases a car uses and whether it steadily takes less than its limit. Sharing uses both to give
more to other cars.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gateway.control.connector_limit import LimitState
from gateway.control.connector_state import ConnectorState
from gateway.control.layout import CarWiring, ChargerLayout, Coefficients, Layout
from optimizer.electrical import Channel
from protocols.readings import PhaseCurrents
from protocols.retry import Backoff

FOLLOW_S = 8  # a car has 5 s to follow a new limit, after the charger has passed it on
SAMPLE_STALE_S = 120
_UNANSWERED_S = 2  # when a reduction is unanswered for longer, other cars are reduced instead
_IGNORING_S = 15  # a car that is still above a limit this long after it was accepted is ignoring it
_PROOF_S = 3  # one high sample proves nothing: a second must follow at least this much later
_SWITCH_S = 30  # the longest that a charger is taken to go on with one phase after it has been told three
_STEADY_S = 10  # for how long a car must stay below its limit before the difference goes to others
_TOLERANCE_A = 1.0  # a current this close to a limit counts as being at the limit
_SPARE_A = 2  # left above a car's steady current, so that it can show that it wants more
_WAKING_S = 90  # a car may take this long to start, and keeps its turn meanwhile
_RETRY_S = 1800  # a paused car that was full gets another chance after this long
_FIRST_RETRY_S = 120  # and so does one that ignored its limit, with the time doubling up to `_RETRY_S`


class Excess(NamedTuple):
    """What is known of a car that has drawn more than its limit."""

    since_s: float | None = None  # the first of an unbroken run of high samples
    proven_s: float | None = None  # since when it counts as ignoring its limit
    highest_a: float = 0.0
    times: int = 0  # how often that has happened in this session


class PhaseSwitch(NamedTuple):
    """The phases that a car on a switching charger has been told to use. See `phase_switching`."""

    switched_s: float  # or when the gateway first saw the session
    phases: int = 3
    first: bool = True  # it has not been switched yet
    cause_since_s: float | None = None  # since when the other number has been better
    pausing: bool = False
    confirmed: bool = True  # False from a switch to one phase until a sample shows it
    failed: bool = False  # the charger has ignored a switch to one phase


class ConnectorMemory(NamedTuple):
    """What has been commanded to one session, and what has been learned about its car."""

    session: int
    limit_a: int  # as last commanded
    since_s: float  # when it last went from paused to running, or back
    has_run: bool  # it has had a limit above 0 A in this session
    phases: tuple[int, ...]  # the charger's phases that this car uses
    low_since_s: float | None = None  # since when it has drawn clearly less than its limit
    steady_a: float | None = None  # its current, once it has steadily drawn less than its limit
    excess: Excess = Excess()
    is_full: bool = False  # it takes nothing, although it has had time to start
    balanced: bool = False  # it has been seen to load three phases equally
    switch: PhaseSwitch | None = None

    @property
    def ignores_limit(self) -> bool:
        return self.excess.proven_s is not None


@dataclass(slots=True)
class CarStatus:
    """A connector with a session, as assessed for one step."""

    state: ConnectorState
    charger: ChargerLayout
    memory: ConnectorMemory
    coefficients: Coefficients
    uncontrollable: bool  # it cannot be counted on to follow a new limit
    ceiling_a: float  # the most that it will draw once it has followed its limit
    reserved_a: float  # the most that it may draw at this moment, which no other device is given
    measured_a: float | None  # on its highest phase; None without a usable sample
    ramping_down: bool  # a reduction is too recent for every reading to show it
    wiring_doubted: bool = False  # the meter shows its charger on other lines than the site file

    @property
    def least_kw(self) -> float:
        """The lowest power at which it can charge, if need be after a switch to one phase."""
        switches = self.memory.switch is not None and not self.memory.switch.failed
        return self.charger.wiring_on((0,) if switches else self.memory.phases).power_kw(self.charger.min_a)

    @property
    def demand_kw(self) -> float:
        """The highest power that it has a use for, if need be after a switch to three phases."""
        switched = self.memory.switch is not None and self.memory.switch.phases == 1
        return self.charger.wiring_on(self.charger.all_phases if switched else self.memory.phases).power_kw(
            self.demand_a
        )

    @property
    def demand_a(self) -> int:
        """The highest limit that the car has a use for: a little above its steady current, or else the maximum."""
        steady_a = self.memory.steady_a
        if steady_a is None:
            return self.charger.max_a
        return min(self.charger.max_a, max(self.charger.min_a, math.ceil(steady_a) + _SPARE_A))


def assess(
    layout: Layout,
    state: ConnectorState,
    memory: ConnectorMemory | None,
    observed: tuple[Channel, ...] | None,
    now_s: float,
) -> CarStatus:
    """Update a session's memory with its last sample, and decide what its connector is counted at.

    `observed` are its charger's lines as the meter shows them, if the site file says otherwise.
    """
    assert state.session is not None
    charger = layout.chargers[state.key[0]]
    allowed_a = state.allowed_a(now_s, charger.max_a)
    if memory is None or memory.session != state.session:
        start_a = min(state.fallback_a or 0, charger.max_a)  # a new session starts on its fallback limit
        switch = PhaseSwitch(now_s) if charger.spec.phase_switching else None
        memory = ConnectorMemory(state.session, start_a, now_s, start_a > 0, charger.all_phases, switch=switch)
    measured_a, measured_s, exact = measured(state, charger, now_s)
    if state.pooled:  # its current says nothing of its own limit or demand
        memory = ConnectorMemory(*memory[:4], charger.all_phases)
    elif measured_a is not None:
        memory = _learn(memory, state, charger, allowed_a, measured_a, measured_s, exact)
    memory = _aged(memory, now_s)

    limit = state.limit
    unanswered = limit.reduction_since_s is not None and now_s - limit.reduction_since_s > _UNANSWERED_S
    out_of_reach = not state.reachable or not state.addressable or charger.spec.control == "none"
    uncontrollable = out_of_reach or limit.refusing or unanswered or memory.ignores_limit
    if uncontrollable:
        memory = _without_pending_increase(memory, state, allowed_a)
        ceiling_a = _uncontrollable_ceiling_a(state, charger, memory, allowed_a, measured_a)
    else:
        ceiling_a = max(allowed_a, memory.limit_a)
    ramping_down = state.previous_a > ceiling_a and now_s - state.granted_s < FOLLOW_S
    reserved_a = _reserved_a(state, memory, ceiling_a, measured_a, measured_s, ramping_down)
    # Without samples from the charger, the car cannot be relied on to stay on the phases that it used.
    # A car that has been switched to one phase also returns to three when its limit expires.
    known = state.reachable and not (uncontrollable and memory.switch)
    car = (
        CarWiring(memory.phases, memory.balanced, observed) if known else CarWiring(charger.all_phases, False, observed)
    )
    coefficients = layout.coefficients(charger, car)
    return CarStatus(
        state,
        charger,
        memory,
        coefficients,
        uncontrollable,
        ceiling_a,
        reserved_a,
        measured_a,
        ramping_down,
        bool(observed),
    )


def _without_pending_increase(memory: ConnectorMemory, state: ConnectorState, allowed_a: float) -> ConnectorMemory:
    """Withdraw a commanded increase that the charger has not taken.

    No current is reserved for it any longer, so it must not be sent when the charger is back.
    """
    highest_a = min(allowed_a, state.fallback_a or 0) if state.fallback_only else allowed_a
    return memory._replace(limit_a=int(highest_a)) if memory.limit_a > highest_a else memory


def _uncontrollable_ceiling_a(
    state: ConnectorState, charger: ChargerLayout, memory: ConnectorMemory, allowed_a: float, measured_a: float | None
) -> float:
    """Return the most that a connector may come to draw while it follows no new limit."""
    if not state.addressable:
        return charger.max_a
    # A pause is an expiring limit too: unless it is renewed, the car resumes at its fallback limit.
    ceiling_a = max(allowed_a, charger.max_a if state.fallback_a is None else state.fallback_a)
    if not memory.ignores_limit:
        return ceiling_a
    if measured_a is None or not state.reachable:
        return max(ceiling_a, charger.max_a, memory.excess.highest_a)
    obeys_pause = state.granted_a == 0 and measured_a < 1 and state.measured_s > state.granted_s
    return ceiling_a if obeys_pause else max(ceiling_a, memory.excess.highest_a)


def _reserved_a(
    state: ConnectorState,
    memory: ConnectorMemory,
    ceiling_a: float,
    measured_a: float | None,
    measured_s: float,
    ramping_down: bool,
) -> float:
    """Return the most that a car may be drawing at this moment, which exceeds its ceiling until it has followed."""
    if measured_a is not None and measured_a > ceiling_a + _TOLERANCE_A:
        return max(measured_a or 0.0, state.previous_a if measured_s <= state.granted_s else 0.0)
    if ramping_down and measured_s <= state.granted_s and memory.steady_a is None:
        return state.previous_a
    return ceiling_a


def _aged(memory: ConnectorMemory, now_s: float) -> ConnectorMemory:
    """Apply the changes that come with time alone.

    A running car that takes nothing counts as full once it has had time to start. A paused car shows nothing of its
    demand, so its steady current is forgotten: at once, or after `_RETRY_S` if it was full.
    """
    age_s = now_s - memory.since_s
    if not memory.limit_a:
        excess = memory.excess
        if memory.ignores_limit and excess.since_s is None:  # it has at least followed the pause
            over = age_s > Backoff(_FIRST_RETRY_S, _RETRY_S, excess.times).wait_s
            memory = memory._replace(excess=Excess(times=excess.times)) if over else memory
        if age_s > _RETRY_S and memory.is_full:
            return memory._replace(steady_a=None, low_since_s=None, is_full=False)
        return (
            memory if memory.is_full or memory.low_since_s is None else memory._replace(steady_a=None, low_since_s=None)
        )
    is_full = memory.steady_a is not None and memory.steady_a < 1 and (memory.is_full or age_s >= _WAKING_S)
    return memory if is_full == memory.is_full else memory._replace(is_full=is_full)


def measured(state: ConnectorState, charger: ChargerLayout, now_s: float) -> tuple[float | None, float, bool]:
    """Return the current on the car's highest phase, its time, and whether it is exact.

    A current worked out from the power is only a lower bound, because the car may use fewer phases than the charger
    has. The status SuspendedEV counts as a sample of 0 A.
    """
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
    """Learn from a sample which phases the car uses, whether it ignores its limit, and its steady current."""
    session, limit_a, since_s, has_run, phases, low_since_s, steady_a, excess, is_full, balanced, switch = memory
    if measured_a > 3 and state.measured_s == measured_s:
        if state.current_a[0] is not None and _shows_phases(switch, state):
            phases = used_phases(charger, state.current_a) or phases
        balanced = len(phases) == 3 and _is_balanced(state, allowed_a, measured_a)
    if exceeds(measured_a, allowed_a):
        excess = _after_high_sample(excess, state, measured_a if exact else max(measured_a, charger.max_a), measured_s)
    elif excess.since_s is not None or excess.proven_s is not None:
        # A car that was paused for ignoring its limit proves nothing by resting. Any other is within its limit again.
        resting = (
            excess.proven_s is not None and measured_a < 1 and not memory.limit_a and memory.since_s >= excess.proven_s
        )
        excess = excess._replace(since_s=None) if resting else Excess(times=excess.times)
    if allowed_a and measured_s > state.granted_s:
        low_since_s, steady_a = _track_steady(low_since_s, steady_a, allowed_a, measured_a, measured_s, exact)
    learned = phases, low_since_s, steady_a, excess, is_full, balanced, switch
    # This runs for every car in every step, and is cheaper than `_replace`.
    return memory if learned == memory[4:] else ConnectorMemory(session, limit_a, since_s, has_run, *learned)


def exceeds(measured_a: float, limit_a: float) -> bool:
    """Return whether a current is above a limit by more than a charger's meter and a car may be off."""
    return measured_a > limit_a + max(_TOLERANCE_A, 0.1 * limit_a)


def _after_high_sample(excess: Excess, state: ConnectorState, drawn_a: float, measured_s: float) -> Excess:
    since_s = measured_s if excess.since_s is None else excess.since_s
    if excess.proven_s is not None:
        return excess._replace(since_s=since_s, highest_a=max(excess.highest_a, drawn_a))
    if measured_s >= since_s + _PROOF_S and measured_s > state.granted_s + _IGNORING_S:
        return Excess(since_s, measured_s, drawn_a, excess.times + 1)
    return excess._replace(since_s=since_s)


def _shows_phases(switch: PhaseSwitch | None, state: ConnectorState) -> bool:
    """Return whether a sample shows the phases that the car will go on using.

    A car that has been told three may still be on one, as after a restart of the gateway, and is about to change.
    """
    if switch is None:
        return True
    if switch.phases == 1:
        return state.measured_s > switch.switched_s
    return state.measured_s > switch.switched_s + _SWITCH_S and state.limit.state is not LimitState.UNKNOWN


def _is_balanced(state: ConnectorState, allowed_a: float, measured_a: float) -> bool:
    """Return whether a sample shows three equal currents, or more power than two phases could carry."""
    known = [amps for amps in state.current_a if amps is not None]
    if len(known) == len(state.current_a):
        return max(known) - min(known) <= _SPARE_A
    return not known and measured_a > 0.75 * max(allowed_a, state.previous_a)


def used_phases(charger: ChargerLayout, current_a: PhaseCurrents) -> tuple[int, ...]:
    """Return the phases that carry current in a sample. One that is not reported is not known to be unused."""
    return tuple([phase for phase in charger.all_phases if (amps := current_a[phase]) is None or amps > 0.5])


def _track_steady(
    low_since_s: float | None,
    steady_a: float | None,
    allowed_a: float,
    measured_a: float,
    measured_s: float,
    exact: bool,
) -> tuple[float | None, float | None]:
    """Return the memory's `low_since_s` and `steady_a` after a sample that was taken under the present limit."""
    if not exact or measured_a > allowed_a - _TOLERANCE_A:  # it may want more
        return None, None
    if steady_a is not None:
        steady_a = measured_a if abs(measured_a - steady_a) >= 1 else steady_a
    elif measured_a <= allowed_a - _SPARE_A:
        low_since_s = measured_s if low_since_s is None else low_since_s
        steady_a = measured_a if measured_s - low_since_s >= _STEADY_S else None
    return low_since_s, steady_a
