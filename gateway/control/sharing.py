"""Shares the room on every bound among cars, in whole amperes."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from gateway.control.layout import Footprint, fit, use
from gateway.control.outlets import CarStatus
from gateway.control.state import CarWish, OutletKey, Tier

_NO_WISH = CarWish()


@dataclass(slots=True)
class Share:
    car: CarStatus
    wish: CarWish
    wanted_a: int
    amps: int = 0
    stopped_by: int | None = None  # the bound that allowed no more


def _amps(car: CarStatus, power_kw: float) -> int:
    """The plan counts on all of a charger's phases; a car on fewer needs more current for the same power."""
    charger = car.charger
    if power_kw <= 0.01:
        return 0
    amps = power_kw * 1000 / (len(car.memory.phases) * charger.spec.voltage_v)
    wanted_a = charger.max_a if amps >= charger.max_a else max(charger.min_a, math.ceil(amps - 0.3))
    return min(wanted_a, car.state.floor_a or 0) if car.state.floor_only else wanted_a


def share(
    cars: Sequence[CarStatus], wishes: Mapping[OutletKey, CarWish], room: list[float], now_s: float, turn_s: float
) -> list[Share]:
    """Takes what it hands out from `room`."""
    shares = [Share(car, wish := wishes.get(car.state.key, _NO_WISH), _amps(car, wish.most_kw)) for car in cars]
    for s in shares:
        if s.car.state.refused_until_s > now_s:
            s.wanted_a = min(s.wanted_a, int(s.car.state.allowed_a(now_s, s.car.charger.max_a)))
    queue = sorted((s for s in shares if s.wanted_a), key=lambda s: _place(s, now_s, turn_s))

    def used_a(s: Share) -> int:
        return min(s.wanted_a, s.car.appetite_a)

    first = [s for s in queue if s.wish.tier == Tier.PRIORITY and not s.car.memory.is_full]
    _admit(first, room)
    _fill(first, room, used_a)
    claiming = [s for s in queue if s.wish.claim_kw and not s.car.memory.is_full]
    _admit(claiming, room)
    _fill(claiming, room, lambda s: min(used_a(s), _amps(s.car, s.wish.claim_kw)))
    _admit([s for s in queue if not s.car.memory.is_full], room)
    _fill([s for s in queue if s.wish.tier == Tier.URGENT], room, used_a)
    _fill(queue, room, used_a)
    _admit(queue, room)  # a full car's standing offer takes only room that no other wants
    # Room that nobody uses stays with whoever has it: taking it away would only cost a write.
    _fill(queue, room, lambda s: min(s.wanted_a, s.car.memory.limit_a))
    return shares


def _place(s: Share, now_s: float, turn_s: float) -> tuple[bool, int, int, float]:
    """Who gets the least current first, when there is not enough for all."""
    memory = s.car.memory
    long_enough = now_s - memory.since_s >= turn_s
    if memory.limit_a:
        turn = (2, -memory.since_s) if long_enough else (0, memory.since_s)
    else:
        turn = (1 if long_enough or not memory.has_run else 3, memory.since_s)
    return memory.is_full, s.wish.tier, *turn


def _admit(queue: Sequence[Share], room: list[float]) -> None:
    for s in queue:
        if not s.amps:
            fits_a, bound = fit(room, s.car.footprint)
            if fits_a >= s.car.charger.min_a:
                s.amps = s.car.charger.min_a
                use(room, s.car.footprint, -s.amps)
            else:
                s.stopped_by = bound


def _fill(shares: Sequence[Share], room: list[float], goal_a: Callable[[Share], int]) -> None:
    """Raise the lowest first. Cars with the same footprint rise as a group, which keeps a large site fast."""
    groups: dict[Footprint, list[tuple[Share, int]]] = {}
    # The odd ampere goes to whoever has it already.
    for s in sorted(shares, key=lambda s: -s.car.memory.limit_a):
        if 0 < s.amps < (goal := goal_a(s)):
            groups.setdefault(s.car.footprint, []).append((s, goal))
    left = list(room)
    for footprint, members in groups.items():
        use(left, footprint, sum(s.amps - goal for s, goal in members))
    for footprint in [footprint for footprint in groups if all(left[index] >= -1e-6 for index, _ in footprint)]:
        for s, goal in (members := groups.pop(footprint)):
            use(room, footprint, s.amps - goal)
            s.amps = goal
    level_a = min((s.amps for members in groups.values() for s, _ in members), default=0)
    while groups:
        level_a += 1
        for footprint, members in list(groups.items()):
            rising = [s for s, _ in members if s.amps < level_a]
            fits, bound = fit(room, footprint)
            count = int(max(0, min(len(rising), fits)))
            for s in rising[:count]:
                s.amps += 1
            use(room, footprint, -count)
            members = groups[footprint] = [(s, goal) for s, goal in members if s.amps < goal]
            if count < len(rising) or not members:
                for s, _ in groups.pop(footprint):
                    s.stopped_by = bound
