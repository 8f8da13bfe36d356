"""Closes the pauses in a solved plan that cost nothing to close.

A price on starts inside the model would treble its size, and would spread a car thinly over its stay instead of
charging it at once.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

from optimizer.solver.highs import Highs, Point
from optimizer.solver.program import TOLERANCE, Bounds, Program, Steady, column

_MOST_TRIES = 60  # linear programs for one plan
_LONGEST_PAUSE = 8  # periods; a longer one is there for a reason


def with_fewer_pauses(program: Program, highs: Highs, point: Point, valid: Callable[[Point], bool]) -> Iterator[Point]:
    """Yield solutions with ever fewer starts, by closing one pause at a time where that costs next to nothing.

    The earliest pauses come first, because later ones will be planned again before they happen.
    """
    same_price = program.same_price_periods
    pauses = sorted(
        (load.first + before, index, before)
        for index, load in enumerate(program.steady)
        for before, after in pairwise(_in_use(load, point.values))
        if 1 < after - before <= _LONGEST_PAUSE + 1
        and not same_price.isdisjoint((load.first + max(0, before) + 1, load.first + after))
    )
    if not pauses:
        return
    tries = 0
    with highs.trial():
        # Every other choice stays as it is, so that each try is one linear program.
        highs.narrow(
            [(i, round(point.values[i]), round(point.values[i])) for i in program.binaries[: program.own_binaries]]
        )
        highs.narrow([bounds for load in program.steady for bounds in _held_bounds(load, point.values)])
        for _, index, before in pauses:
            load = program.steady[index]
            for pattern in _closings(_in_use(load, point.values), before):
                if (tries := tries + 1) > _MOST_TRIES:
                    return
                mark = highs.mark
                highs.replace(_pattern_bounds(load, pattern))
                found = highs.relaxed()
                if found and found.cost <= point.cost + load.start_cost and valid(found):
                    yield (point := found)
                    break
                highs.undo(mark)


def _in_use(load: Steady, values: Sequence[float]) -> list[int]:
    """Return the places of the periods in which a load runs. -1 stands for the moment before the plan."""
    return [-1] * load.running + [i for i, v in enumerate(load.variables) if values[column(v)] > TOLERANCE]


def _closings(used: list[int], before: int) -> Iterator[set[int]]:
    """Yield the ways to close the pause after a period: fill it, or shift the run on either side across it."""
    after = next((i for i in used if i > before), before + 1)
    if before not in used or after == before + 1:
        return
    earlier, later, length = {before}, {after}, after - before - 1
    while min(earlier) - 1 in used:
        earlier.add(min(earlier) - 1)
    while max(later) + 1 in used:
        later.add(max(later) + 1)
    yield {*used, *range(before, after)}
    if -1 not in earlier:
        yield {*used} - earlier | {i + length for i in earlier}
    yield {*used} - later | {i - length for i in later}


def _held_bounds(load: Steady, values: Sequence[float]) -> Bounds:
    """Return bounds that keep a load running in the periods in which it runs, and off in the others."""
    return [
        (column(v), min(least, value), v.ub) if (value := values[column(v)]) > TOLERANCE else (column(v), 0.0, 0.0)
        for v, least in zip(load.variables, load.least, strict=True)
    ]


def _pattern_bounds(load: Steady, pattern: set[int]) -> Bounds:
    """Return bounds that make a load run in exactly the periods of a pattern."""
    last = max(pattern) if load.stops_itself else None
    return [
        (column(v), min(v.ub, least * (i != last)), v.ub) if i in pattern else (column(v), 0.0, 0.0)
        for i, (v, least) in enumerate(zip(load.variables, load.least, strict=True))
    ]
