"""Turns shares into limits. Cuts go out at once; raises get only what is free for certain."""

import math

from gateway.control.layout import fit, use
from gateway.control.sharing import Share
from gateway.control.situation import Situation

_WORTH_A_WRITE_A = 3  # the least part of a raise that is sent before the rest fits


def command(at: Situation, free: list[float], shares: list[Share]) -> None:
    for s in sorted(shares, key=lambda s: (s.wish.tier, s.car.memory.limit_a)):
        car, memory, limit_a = s.car, s.car.memory, s.amps
        if limit_a > memory.limit_a:
            fits_a = car.held_a + fit(free, car.footprint)[0]
            if fits_a < limit_a:
                part_a = math.floor(fits_a)
                worthwhile = part_a >= max(car.charger.min_a, memory.limit_a + _WORTH_A_WRITE_A)
                limit_a = part_a if worthwhile else memory.limit_a
            use(free, car.footprint, -max(0.0, limit_a - car.held_a))
        if limit_a != memory.limit_a:
            since_s = memory.since_s if bool(limit_a) == bool(memory.limit_a) else at.now_s
            memory = memory._replace(limit_a=limit_a, since_s=since_s, has_run=memory.has_run or limit_a > 0)
        at.after.cars[car.state.key] = memory
        at.commands.cars[car.state.key] = limit_a, _reason(at, s, limit_a)
    for car in at.cars:
        if car.fixed:
            key, limit_a = car.state.key, car.memory.limit_a
            at.after.cars[key] = car.memory
            at.commands.cars[key] = limit_a, "it does not follow new limits"
            if car.memory.ignoring:
                text = f"ignores its limit of {limit_a} A: {car.held_a:g} A is kept free for it"
                at.commands.alarms[key[0], "ignores its limit"] = text


def _reason(at: Situation, s: Share, limit_a: int) -> str:
    if limit_a < s.amps:
        return "waiting for others to come down"
    if s.car.state.floor_only:
        return "its clock is wrong, so it gets no more than its floor"
    if limit_a >= s.wanted_a:
        return s.wish.reason
    if s.stopped_by is None or limit_a >= s.car.appetite_a:
        return f"the car takes only {s.car.memory.takes_a or 0:.0f} A"
    return at.limited_by(s.stopped_by) + ("" if limit_a else "; waiting its turn")
