"""Shares the room on every bound among cars, in whole amperes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from gateway.control.connectors import CarStatus
from gateway.control.layout import Coefficients, add_load, max_within
from gateway.control.state import CarTarget, ConnectorKey, Tier

_NO_TARGET = CarTarget()


@dataclass(slots=True)
class Share:
    car: CarStatus
    target: CarTarget
    wanted_a: int
    amps: int = 0
    stopped_by: int | None = None  # the bound that allowed no more


def _amps(car: CarStatus, power_kw: float) -> int:
    """The plan counts on all of a charger's phases; a car on fewer needs more current for the same power."""
    charger = car.charger
    if power_kw <= 0.01:
        return 0
    amps = charger.wiring_on(car.memory.phases).current_a(power_kw)
    wanted_a = charger.max_a if amps >= charger.max_a else max(charger.min_a, math.ceil(amps - 0.3))
    return min(wanted_a, car.state.fallback_a or 0) if car.state.fallback_only else wanted_a


def share(
    cars: Sequence[CarStatus],
    targets: Mapping[ConnectorKey, CarTarget],
    headroom: list[float],
    now_s: float,
    turn_s: float,
) -> list[Share]:
    """Takes what it hands out from `headroom`."""
    shares = [Share(car, target := targets.get(car.state.key, _NO_TARGET), _amps(car, target.max_kw)) for car in cars]
    for s in shares:
        if s.car.state.refused_until_s > now_s:
            s.wanted_a = min(s.wanted_a, int(s.car.state.allowed_a(now_s, s.car.charger.max_a)))
    queue = sorted((s for s in shares if s.wanted_a), key=lambda s: _place(s, now_s, turn_s))

    def used_a(s: Share) -> int:
        return min(s.wanted_a, s.car.appetite_a)

    first = [s for s in queue if s.target.tier == Tier.PRIORITY and not s.car.memory.is_full]
    _admit(first, headroom)
    _fill(first, headroom, used_a)
    claiming = [s for s in queue if s.target.reserved_kw and not s.car.memory.is_full]
    _admit(claiming, headroom)
    _fill(claiming, headroom, lambda s: min(used_a(s), _amps(s.car, s.target.reserved_kw)))
    _admit([s for s in queue if not s.car.memory.is_full], headroom)
    _fill([s for s in queue if s.target.tier == Tier.URGENT], headroom, used_a)
    _fill(queue, headroom, used_a)
    _admit(queue, headroom)  # a full car's standing offer takes only room that no other wants
    # Room that nobody uses stays with whoever has it: taking it away would only cost a write.
    _fill(queue, headroom, lambda s: min(s.wanted_a, s.car.memory.limit_a))
    return shares


def _place(s: Share, now_s: float, turn_s: float) -> tuple[bool, int, int, float]:
    """Who gets the least current first, when there is not enough for all."""
    memory = s.car.memory
    long_enough = now_s - memory.since_s >= turn_s
    if memory.limit_a:
        turn = (2, -memory.since_s) if long_enough else (0, memory.since_s)
    else:
        turn = (1 if long_enough or not memory.has_run else 3, memory.since_s)
    return memory.is_full, s.target.tier, *turn


def _admit(queue: Sequence[Share], headroom: list[float]) -> None:
    for s in queue:
        if not s.amps:
            fits_a, constraint = max_within(headroom, s.car.coefficients)
            if fits_a >= s.car.charger.min_a:
                s.amps = s.car.charger.min_a
                add_load(headroom, s.car.coefficients, -s.amps)
            else:
                s.stopped_by = constraint


def _fill(shares: Sequence[Share], headroom: list[float], goal_a: Callable[[Share], int]) -> None:
    """Raise the lowest first. Cars with the same footprint rise as a group, which keeps a large site fast."""
    groups: dict[Coefficients, list[tuple[Share, int]]] = {}
    # The odd ampere goes to whoever has it already.
    for s in sorted(shares, key=lambda s: -s.car.memory.limit_a):
        if 0 < s.amps < (goal := goal_a(s)):
            groups.setdefault(s.car.coefficients, []).append((s, goal))
    left = list(headroom)
    for coefficients, members in groups.items():
        add_load(left, coefficients, sum(s.amps - goal for s, goal in members))
    for coefficients in [
        coefficients for coefficients in groups if all(left[index] >= -1e-6 for index, _ in coefficients)
    ]:
        for s, goal in (members := groups.pop(coefficients)):
            add_load(headroom, coefficients, s.amps - goal)
            s.amps = goal
    level_a = min((s.amps for members in groups.values() for s, _ in members), default=0)
    while groups:
        level_a += 1
        for coefficients, members in list(groups.items()):
            rising = [s for s, _ in members if s.amps < level_a]
            fits, constraint = max_within(headroom, coefficients)
            count = int(max(0, min(len(rising), fits)))
            for s in rising[:count]:
                s.amps += 1
            add_load(headroom, coefficients, -count)
            members = groups[coefficients] = [(s, goal) for s, goal in members if s.amps < goal]
            if count < len(rising) or not members:
                for s, _ in groups.pop(coefficients):
                    s.stopped_by = constraint
