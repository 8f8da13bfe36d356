"""Turns shares into limits. Cuts go out at once; raises get only what is free for certain."""

import math
from collections.abc import Mapping

from gateway.control.connectors import CarStatus
from gateway.control.layout import add_load, max_within
from gateway.control.sharing import Share
from gateway.control.situation import Situation
from gateway.control.state import CarTarget, ConnectorKey
from optimizer.electrical import Channel

_WORTH_A_WRITE_A = 3  # the least part of a raise that is sent before the rest fits


def targets(at: Situation) -> Mapping[ConnectorKey, CarTarget]:
    """While we have promised to draw more, cars do not wait for the plan. That promise brings its own upper bound."""
    promise = next((limit for limit in at.external_limits if limit.channel == Channel.EXPORT and not limit.firm), None)
    if promise is None:
        return at.targets.cars
    return {
        key: target._replace(max_kw=math.inf, reason=promise.name)
        if target.by_plan and target.max_kw < math.inf
        else target
        for key, target in at.targets.cars.items()
    }


def command(at: Situation, free: list[float], shares: list[Share]) -> None:
    for s in sorted(shares, key=lambda s: (s.target.tier, s.car.memory.limit_a)):
        car, memory, limit_a = s.car, s.car.memory, s.amps
        if limit_a > memory.limit_a:
            fits_a = car.held_a + max_within(free, car.coefficients)[0]
            if fits_a < limit_a:
                part_a = math.floor(fits_a)
                worthwhile = part_a >= max(car.charger.min_a, memory.limit_a + _WORTH_A_WRITE_A)
                limit_a = part_a if worthwhile else memory.limit_a
            add_load(free, car.coefficients, -max(0.0, limit_a - car.held_a))
        if limit_a != memory.limit_a:
            since_s = memory.since_s if bool(limit_a) == bool(memory.limit_a) else at.now_s
            memory = memory._replace(limit_a=limit_a, since_s=since_s, has_run=memory.has_run or limit_a > 0)
        at.after.cars[car.state.key] = memory
        at.commands.cars[car.state.key] = limit_a, _reason(at, s, limit_a)
    headroom = at.headroom()
    for car in at.cars:
        if car.fixed:
            _command_fixed(at, car, headroom)


def _command_fixed(at: Situation, car: CarStatus, headroom: list[float]) -> None:
    """We do not count on it to follow. But if cutting all others is not enough, a pause is still worth asking for."""
    key, memory = car.state.key, car.memory
    reason = "it does not follow new limits" if car.state.reachable else "it is offline"
    for index, _ in car.coefficients if car.state.reachable else ():
        if (
            memory.limit_a
            and headroom[index] < -1e-6
            and (index not in at.readings or at.readings[index].value > at.limits[index])
        ):
            memory, reason = memory._replace(limit_a=0, since_s=at.now_s), at.limited_by(index)
    at.after.cars[key], at.commands.cars[key] = memory, (memory.limit_a, reason)
    if memory.ignoring:
        at.commands.alarms[key[0], "ignores_limit"] = f"ignores its limit: {car.held_a:g} A is kept free for it"


def _reason(at: Situation, s: Share, limit_a: int) -> str:
    if limit_a < s.amps:
        return "waiting for others to come down"
    if s.car.state.fallback_only:
        return "its clock is wrong, so it gets no more than its floor"
    if s.car.state.refused_until_s > at.now_s:
        return "it has refused a higher limit"
    if limit_a >= s.wanted_a:
        return s.target.reason
    if s.stopped_by is None or limit_a >= s.car.appetite_a:
        return f"the car takes only {s.car.memory.steady_a or 0:.0f} A"
    return at.limited_by(s.stopped_by) + ("" if limit_a else "; waiting its turn")
