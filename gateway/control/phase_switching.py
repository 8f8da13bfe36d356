"""Decides whether a car on a charger with `phase_switching` uses one phase or three.

It gets one phase while its target is below the three-phase minimum, or while only one phase fits under a limit, and
three otherwise. Switching under load can damage a car, so a switch goes: pause, wait until the car has followed, change
the phases, and start again. On one phase, the car stays at its minimum current until a sample confirms the switch.
"""

import math
from collections.abc import Mapping, Sequence

from gateway.control.connector_limit import LimitState
from gateway.control.connector_state import ConnectorKey
from gateway.control.connectors import FOLLOW_S, CarStatus, PhaseSwitch
from gateway.control.layout import CarWiring, add_load, max_within
from gateway.control.sharing import Share
from gateway.control.situation import Situation
from gateway.control.state import CarTarget

_CAUSE_S = 30  # for how long the other number of phases must have been better
_PROOF_S = 180  # for how long a running car may go without a sample that confirms its switch
_WORTH = 1.1  # three phases must give this much more power than one
_ONE_PHASE = (0,)


def targets(situation: Situation, planned: Mapping[ConnectorKey, CarTarget]) -> Mapping[ConnectorKey, CarTarget]:
    """Return the targets with the pauses and the cautious starts that switches need."""
    changed = {}
    for car in situation.controllable_cars if situation.layout.switches_phases else ():
        key, switch = car.state.key, car.memory.switch
        target = planned.get(key, CarTarget())
        if switch and switch.pausing:
            to = "one phase" if switch.phases == 3 else "three phases"
            changed[key] = CarTarget(0, tier=target.tier, reason=f"it pauses to switch to {to}")
        elif switch and not switch.confirmed and target.max_kw > 0:
            least_kw = car.charger.wiring_on(_ONE_PHASE).power_kw(car.charger.min_a)
            changed[key] = target._replace(max_kw=least_kw, reserved_kw=0, reason="it starts on one phase")
    return {**planned, **changed} if changed else planned


def command(situation: Situation, shares: Sequence[Share], left: Sequence[float]) -> None:
    """Advance each car's switch, and command its phases. Call this after the cars have their limits.

    `left` is the headroom that the shares leave.
    """
    memories, unclaimed = situation.new_memory.cars, list(left)
    for share in shares if situation.layout.switches_phases else ():
        car, key = share.car, share.car.state.key
        if before := car.memory.switch:
            switch = _advanced(situation, share, before, unclaimed)
            memories[key] = memories[key]._replace(switch=switch)
            if switch.phases != before.phases:
                phases = _ONE_PHASE if switch.phases == 1 else car.charger.all_phases
                # It has not waited for a turn, so it is first in the queue.
                memories[key] = memories[key]._replace(phases=phases, balanced=False, since_s=-math.inf)
    for key, memory in memories.items() if situation.layout.switches_phases else ():
        if memory.switch:
            situation.commands.phases[key] = memory.switch.phases


def _advanced(situation: Situation, share: Share, switch: PhaseSwitch, unclaimed: list[float]) -> PhaseSwitch:
    car, now_s = share.car, situation.now_s
    if switch.pausing:
        to_three = switch.phases == 1
        switched = PhaseSwitch(now_s, 3 if to_three else 1, first=False, confirmed=to_three, failed=switch.failed)
        return switched if _rests(car, now_s) else switch
    if switch.phases == 1 and (len(car.memory.phases) > 1 + _on_delta(car) or _refuses_one_phase(car, switch)):
        return switch._replace(pausing=True, failed=True)  # the charger has not switched, so it is not asked again
    if not switch.confirmed:
        switch = switch._replace(confirmed=_shows_one_phase(car, switch))
        running_s = now_s - max(switch.switched_s, car.memory.since_s) if car.memory.limit_a else 0
        if not switch.confirmed and running_s > _PROOF_S:
            return switch._replace(pausing=True, failed=True)  # its samples cannot show a switch
    if not _other_is_better(situation, share, switch, unclaimed):
        return switch._replace(cause_since_s=None)
    since_s = now_s if switch.cause_since_s is None else switch.cause_since_s
    rested = now_s - switch.switched_s >= 60 * situation.layout.site.control.phase_switch_minutes or switch.first
    return switch._replace(cause_since_s=since_s, pausing=rested and now_s - since_s >= _CAUSE_S)


def _on_delta(car: CarStatus) -> bool:
    """Return whether the car's single phase lies between two lines, and so shows in two of the charger's currents."""
    return car.charger.wiring_on(_ONE_PHASE).between_lines


def _refuses_one_phase(car: CarStatus, switch: PhaseSwitch) -> bool:
    limit = car.state.limit
    return limit.wanted_one_phase and not limit.granted_one_phase and car.state.refused_until_s > switch.switched_s


def _can_be_told(car: CarStatus) -> bool:
    """Return whether a profile reaches this car alone. Without a transaction, it reaches all connectors."""
    return not car.state.fallback_only and ((car.state.session or 0) > 0 or car.charger.spec.connectors == 1)


def _rests(car: CarStatus, now_s: float) -> bool:
    """Return whether a pause is in force, and the car has had time to follow it."""
    state = car.state
    settled = state.limit.state in (LimitState.ACTIVE, LimitState.FALLBACK) and now_s - state.granted_s >= FOLLOW_S
    return settled and car.reserved_a == 0 and car.memory.limit_a == 0


def _shows_one_phase(car: CarStatus, switch: PhaseSwitch) -> bool:
    """Return whether a sample since the switch shows a car that charges with no more power than one phase gives."""
    state, wiring = car.state, car.charger.wiring_on(_ONE_PHASE)
    if not car.measured_a or state.measured_s <= max(switch.switched_s, state.granted_s) or not state.granted_a:
        return False
    if state.current_a[1] is not None:
        return car.measured_a > 3  # with more phases, it would have counted as a failure
    return state.power_kw is not None and 0.5 < state.power_kw / wiring.power_kw(state.granted_a) < 1.5


def _other_is_better(situation: Situation, share: Share, switch: PhaseSwitch, unclaimed: list[float]) -> bool:
    """Return whether the car would be better served with the other number of phases. If so, claim the room for it."""
    car, target_kw = share.car, share.target.max_kw
    charger, observed = car.charger, situation.new_memory.observed_lines.get(car.state.key[0])
    if not share.wanted_a or car.memory.is_full or not switch.confirmed or not _can_be_told(car):
        return False
    other = charger.all_phases if switch.phases == 1 else _ONE_PHASE
    coefficients, room = situation.layout.coefficients(charger, CarWiring(other, False, observed)), list(unclaimed)
    add_load(room, car.coefficients, share.allocated_a)
    fits_a = min(charger.max_a, math.floor(max_within(room, coefficients)[0]))
    three_min_kw = charger.wiring.power_kw(charger.min_a)
    if switch.phases == 1:
        now_kw = charger.wiring_on(_ONE_PHASE).power_kw(share.allocated_a)
        better = three_min_kw <= target_kw and min(target_kw, charger.wiring.power_kw(fits_a)) > _WORTH * now_kw
    else:  # a car that uses fewer phases by itself needs no switch
        small = target_kw < three_min_kw - 0.3
        better = not switch.failed and len(car.memory.phases) > 1 + _on_delta(car) and (small or not share.allocated_a)
    if better := better and fits_a >= charger.min_a:
        unclaimed[:] = room
        add_load(unclaimed, coefficients, -charger.min_a)
    return better
