"""Turns the cars' shares into limits, with reductions before increases.

A reduction is commanded at once. The current that it frees stays reserved for its car until that car has followed
(see `connectors`), and an increase gets only what is free beside all such reservations. The constraints therefore
hold in whatever order the chargers receive their limits.
"""

import math
from collections.abc import Mapping

from gateway.control import surplus
from gateway.control.connector_state import ConnectorKey
from gateway.control.connectors import CarStatus
from gateway.control.layout import add_load, max_within
from gateway.control.sharing import Share
from gateway.control.situation import Situation
from gateway.control.state import CarTarget
from optimizer.electrical import Channel

_MIN_PARTIAL_INCREASE_A = 3  # a smaller part of an increase is not worth a write, and waits until the rest fits
_REST_S = 300  # for how long a car that the building's load has paused lets the others go first


def targets(situation: Situation) -> Mapping[ConnectorKey, CarTarget]:
    """Return the cars' targets: following the surplus, or without the plan's caps under a commitment to draw more.

    Such a commitment comes with an import limit of its own, which keeps the cars from overshooting it.
    """
    commitment = next(
        (limit for limit in situation.external_limits if limit.channel == Channel.EXPORT and not limit.firm), None
    )
    if commitment is None:
        return surplus.followed(situation, situation.targets.cars)
    return {
        key: target._replace(max_kw=math.inf, reason=commitment.name)
        if target.by_plan and target.max_kw < math.inf
        else target
        for key, target in situation.targets.cars.items()
    }


def command(situation: Situation, free: list[float], shares: list[Share]) -> None:
    """Command a limit for every car.

    `free` is the headroom that is left with every car at its reserved current. Increases are taken from it by tier,
    and within a tier the lowest limit goes first.
    """
    for share in sorted(shares, key=lambda share: (share.target.tier, share.car.memory.limit_a)):
        car, memory, limit_a = share.car, share.car.memory, share.allocated_a
        if limit_a > memory.limit_a:
            fits_a = car.reserved_a + max_within(free, car.coefficients)[0]
            if fits_a < limit_a:
                part_a = math.floor(fits_a)
                worthwhile = part_a >= max(car.charger.min_a, memory.limit_a + _MIN_PARTIAL_INCREASE_A)
                limit_a = part_a if worthwhile else memory.limit_a
            add_load(free, car.coefficients, -max(0.0, limit_a - car.reserved_a))
        if not limit_a:
            _note_rest(situation, share)
        if limit_a != memory.limit_a:
            since_s = memory.since_s if bool(limit_a) == bool(memory.limit_a) else situation.now_s
            memory = memory._replace(limit_a=limit_a, since_s=since_s, has_run=memory.has_run or limit_a > 0)
        situation.new_memory.cars[car.state.key] = memory
        situation.commands.cars[car.state.key] = limit_a, _reason(situation, share, limit_a)
    headroom = situation.headroom()
    for car in situation.cars:
        if car.uncontrollable:
            _command_uncontrollable(situation, car, headroom)


def _note_rest(situation: Situation, share: Share) -> None:
    """Remember a paused car as resting if a rise in the building's load has paused it, now or recently."""
    key, old, index = share.car.state.key, situation.old_memory, share.stopped_by
    until_s = old.resting_until_s.get(key, -math.inf)
    if share.car.memory.limit_a and index is not None and index in old.estimates:
        rose = situation.new_memory.estimates[index].peak > old.estimates[index].peak
        until_s = situation.now_s + _REST_S if rose else until_s
    if situation.now_s < until_s:
        situation.new_memory.resting_until_s[key] = until_s


def _command_uncontrollable(situation: Situation, car: CarStatus, headroom: list[float]) -> None:
    """Repeat an uncontrollable car's last limit, or ask it to pause if pausing all other cars is not enough.

    The pause is not counted on, but it may work. Where there is a meter, that must show the overload first.
    """
    key, memory, readings = car.state.key, car.memory, situation.readings
    reason = "it does not follow new limits" if car.state.reachable else "it is offline"
    for index, _ in car.coefficients if car.state.reachable else ():
        if (
            memory.limit_a
            and headroom[index] < -1e-6
            and (index not in readings or readings[index].value > situation.limits[index])
        ):
            memory, reason = memory._replace(limit_a=0, since_s=situation.now_s), situation.limited_by(index)
    situation.new_memory.cars[key], situation.commands.cars[key] = memory, (memory.limit_a, reason)
    if memory.ignores_limit:
        text = f"ignores its limit: {car.reserved_a:g} A is kept free for it"
        situation.commands.alarms[key[0], "ignores_limit"] = text


def _reason(situation: Situation, share: Share, limit_a: int) -> str:
    """Explain a controllable car's limit to the user."""
    if limit_a < share.allocated_a:
        return "waiting for others to come down"
    if share.car.state.fallback_only:
        return "its clock is wrong, so it gets no more than its floor"
    if share.car.state.refused_until_s > situation.now_s:
        return "it has refused a higher limit"
    if limit_a >= share.wanted_a:
        return share.target.reason
    if share.stopped_by is None or limit_a >= share.car.demand_a:
        return f"the car takes only {share.car.memory.steady_a or 0:.0f} A"
    return situation.limited_by(share.stopped_by) + ("" if limit_a else "; waiting its turn")
