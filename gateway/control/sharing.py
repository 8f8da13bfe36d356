"""Shares the headroom of every constraint among the controllable cars, in whole amperes.

A car cannot charge below its charger's minimum current, usually 6 A. Sharing therefore has two operations: admitting
cars at their minimum, in the order of a queue, and filling the admitted cars up evenly, lowest first (max-min
fairness). They are applied in this order:

1. Cars whose session would not survive a pause are admitted. Then priority cars are admitted and filled.
2. Cars for which the plan has reserved power are admitted, and filled up to that power.
3. All other cars that are not full are admitted. If they do not all fit, they take turns. A car that the building's
   load has just paused is admitted only if the others cannot use the headroom, since it may soon be paused again.
4. Urgent cars are filled, and then all cars.
5. Full cars are admitted, so that they can start again by themselves.
6. Cars keep as much of their present limit as nobody else needs, since reducing it would only cost a write.

The result is where each car should end up. `cars.command` decides how much of an increase can be sent yet.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from gateway.control.connector_state import ConnectorKey
from gateway.control.connectors import CarStatus
from gateway.control.layout import Coefficients, add_load, max_within
from gateway.control.state import CarTarget, Tier

_NO_TARGET = CarTarget()
_WORTH_A_RESTART_A = 2  # less unused headroom than this does not end a car's rest


@dataclass(slots=True)
class Share:
    """One car's part of the headroom."""

    car: CarStatus
    target: CarTarget
    wanted_a: int  # the target as a current, capped at what the charger will take
    allocated_a: int = 0
    stopped_by: int | None = None  # the index of the constraint that allowed no more


# Shares with their goals in A, grouped by the coefficients that their cars have in common.
_Groups = dict[Coefficients, list[tuple[Share, int]]]


def _current_for(car: CarStatus, power_kw: float) -> int:
    """Return the limit in A that lets a car draw a power, within its charger's range.

    The plan counts on all of a charger's phases; a car on fewer needs more current for the same power.
    """
    charger = car.charger
    if power_kw <= 0.01:
        return 0
    amps = charger.wiring_on(car.memory.phases).current_a(power_kw)
    wanted_a = charger.max_a if amps >= charger.max_a else max(charger.min_a, math.ceil(amps - 0.3))
    return min(wanted_a, car.state.fallback_a or 0) if car.state.fallback_only else wanted_a


def allocate(
    cars: Sequence[CarStatus],
    targets: Mapping[ConnectorKey, CarTarget],
    headroom: list[float],
    now_s: float,
    turn_s: float,
    resting: Collection[ConnectorKey],
) -> list[Share]:
    """Return a share for each car, and subtract the shares from `headroom`. A turn lasts for `turn_s`."""
    shares = _empty_shares(cars, targets, now_s)
    queue = [share for share in shares if share.wanted_a]
    queue.sort(key=lambda share: _queue_position(share, now_s, turn_s))
    not_full = [share for share in queue if not share.car.memory.is_full]

    def usable_a(share: Share) -> int:
        return min(share.wanted_a, share.car.demand_a)

    _admit([share for share in not_full if not share.car.charger.spec.allow_pause], headroom)
    priority = [share for share in not_full if share.target.tier == Tier.PRIORITY]
    _admit(priority, headroom)
    _fill(priority, headroom, usable_a)
    reserving = [share for share in not_full if share.target.reserved_kw]
    _admit(reserving, headroom)
    _fill(reserving, headroom, lambda share: min(usable_a(share), _current_for(share.car, share.target.reserved_kw)))
    rested = [s for s in not_full if s.car.state.key not in resting or s.target.tier < Tier.NORMAL]
    _admit(rested, headroom)
    if len(rested) < len(not_full):
        _admit_for_unused(not_full, headroom, usable_a)
    _fill([share for share in queue if share.target.tier == Tier.URGENT], headroom, usable_a)
    _fill(queue, headroom, usable_a)
    _admit([share for share in queue if share.car.memory.is_full], headroom)
    _fill(queue, headroom, lambda share: min(share.wanted_a, share.car.memory.limit_a))
    return shares


def _empty_shares(cars: Sequence[CarStatus], targets: Mapping[ConnectorKey, CarTarget], now_s: float) -> list[Share]:
    """Return a share of 0 A for each car. One whose charger has just refused an increase wants no more than it has."""
    shares = [
        Share(car, target := targets.get(car.state.key, _NO_TARGET), _current_for(car, target.max_kw)) for car in cars
    ]
    for share in shares:
        if not share.car.charger.spec.allow_pause and share.target.by_plan:  # only a user or a limit may pause it
            share.wanted_a = max(share.wanted_a, _current_for(share.car, share.car.least_kw))
        if share.car.state.refused_until_s > now_s:
            share.wanted_a = min(share.wanted_a, int(share.car.state.allowed_a(now_s, share.car.charger.max_a)))
    return shares


def _queue_position(share: Share, now_s: float, turn_s: float) -> tuple[bool, int, int, float]:
    """Return the sort key that decides who is admitted first. Full cars come last, and the rest go by tier.

    Within a tier, the order makes cars take turns: (0) running cars whose turn is not over, (1) paused cars that
    have waited for a turn or have never run, (2) running cars whose turn is over, (3) cars that were paused recently.
    """
    memory = share.car.memory
    turn_is_over = now_s - memory.since_s >= turn_s and (share.car.charger.spec.allow_pause or not memory.limit_a)
    if memory.limit_a:
        turn = (2, -memory.since_s) if turn_is_over else (0, memory.since_s)
    else:
        turn = (1 if turn_is_over or not memory.has_run else 3, memory.since_s)
    return memory.is_full, share.target.tier, *turn


def _admit(queue: Sequence[Share], headroom: list[float]) -> None:
    """Give each car that has nothing yet its minimum current, where that fits."""
    for share in queue:
        if not share.allocated_a:
            fits_a, constraint = max_within(headroom, share.car.coefficients)
            if fits_a >= share.car.charger.min_a:
                share.allocated_a = share.car.charger.min_a
                add_load(headroom, share.car.coefficients, -share.allocated_a)
            else:
                share.stopped_by = constraint


def _admit_for_unused(queue: Sequence[Share], headroom: list[float], goal_a: Callable[[Share], int]) -> None:
    """Admit further cars for as long as those that are admitted would leave headroom unused at their goals."""
    unused = list(headroom)
    for share in sorted(queue, key=lambda share: not share.allocated_a):
        taken_a = share.allocated_a
        if not taken_a:
            unused_a, share.stopped_by = max_within(unused, share.car.coefficients)
            if unused_a >= _WORTH_A_RESTART_A:
                _admit([share], headroom)
        if share.allocated_a:
            add_load(unused, share.car.coefficients, taken_a - goal_a(share))


def _fill(shares: Sequence[Share], headroom: list[float], goal_a: Callable[[Share], int]) -> None:
    """Increase the admitted cars towards their goals, lowest first.

    Cars with the same coefficients are handled as a group, which keeps a large site fast.
    """
    groups: _Groups = {}
    # In this order, an odd ampere goes to the car that has it already, so that no limit changes for nothing.
    for share in sorted(shares, key=lambda share: -share.car.memory.limit_a):
        if 0 < share.allocated_a < (goal := goal_a(share)):
            groups.setdefault(share.car.coefficients, []).append((share, goal))
    _fill_uncontested(groups, headroom)
    _fill_evenly(groups, headroom)


def _fill_uncontested(groups: _Groups, headroom: list[float]) -> None:
    """Give their goals to the groups whose constraints hold even with every car at its goal, and remove them."""
    left = list(headroom)
    for coefficients, members in groups.items():
        add_load(left, coefficients, sum(share.allocated_a - goal for share, goal in members))
    uncontested = [coefficients for coefficients in groups if all(left[index] >= -1e-6 for index, _ in coefficients)]
    for coefficients in uncontested:
        for share, goal in groups.pop(coefficients):
            add_load(headroom, coefficients, share.allocated_a - goal)
            share.allocated_a = goal


def _fill_evenly(groups: _Groups, headroom: list[float]) -> None:
    """Lift a common level by 1 A at a time, until every group has reached its goals or run into a constraint."""
    level_a = min((share.allocated_a for members in groups.values() for share, _ in members), default=0)
    while groups:
        level_a += 1
        for coefficients, members in list(groups.items()):
            rising = [share for share, _ in members if share.allocated_a < level_a]
            fits_a, constraint = max_within(headroom, coefficients)
            count = int(max(0, min(len(rising), fits_a)))
            for share in rising[:count]:
                share.allocated_a += 1
            add_load(headroom, coefficients, -count)
            members = groups[coefficients] = [(share, goal) for share, goal in members if share.allocated_a < goal]
            if count < len(rising) or not members:
                for share, _ in groups.pop(coefficients):
                    share.stopped_by = constraint
