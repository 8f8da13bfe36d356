"""Works out the limits on the current in each line, and how much of them a plan leaves to each device.

They are the facets of every fuse, for power drawn and for power fed in, and the limit on imbalance. Like `ceilings`,
this does not load Pyomo.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from typing import Literal, NamedTuple

import numpy as np

from optimizer.aliases import Array
from optimizer.assets.asset import WiredAsset
from optimizer.electrical import Channel, Facet, Wiring
from optimizer.plan import SessionPlan
from optimizer.problem import Problem
from optimizer.wiring import CONNECTION, Fused


class Load(NamedTuple):
    """Something with a wiring and a power of its own: an asset, one car at a charger, or the building."""

    asset: str
    session: int | None = None  # its index in the problem


BUILDING = Load(CONNECTION)
Mix = list[tuple[float, Wiring]]  # the wirings that carry a load, each with its share of the power
Powers = Mapping[Load, Array]  # on the grid's side, in kW. A load that is left out has none


class Weight(NamedTuple):
    """The current that one kW of a load adds to a limit. It is negative where the load relieves the limit."""

    drawn_a: float
    fed_a: float

    def current_a(self, power_kw: Array) -> Array:
        return np.where(power_kw > 0, self.drawn_a * power_kw, -self.fed_a * power_kw)

    def room_kw(self, power_kw: Array, free_a: Array, direction: int) -> Array:
        """Return how far a power can rise (`direction` 1) or fall (-1) until it has used up `free_a`."""
        ahead_a, behind_a = self[::direction]
        if ahead_a <= 0:
            return np.full(len(power_kw), math.inf)
        most_a = self.current_a(power_kw) + np.maximum(0, free_a)
        # A load that relieves the limit may be needed to, and then cannot even go as far as zero.
        return np.asarray(most_a / np.where(most_a < 0, -behind_a, ahead_a) - direction * power_kw)


class LineLimit(NamedTuple):
    """One linear limit on the current in a line of the connection or of a circuit."""

    kind: Literal["line_limit", "imbalance"]
    node: str
    line: Channel
    limit_a: Array  # in each period
    weights: dict[Load, Weight]

    def free_a(self, powers_kw: Powers) -> Array:
        """Return what the powers leave of the limit. It is negative where they exceed it."""
        used_a = (weight.current_a(powers_kw[load]) for load, weight in self.weights.items() if load in powers_kw)
        return self.limit_a - sum(used_a)


def line_limits(problem: Problem) -> list[LineLimit]:
    """Return the limits on single lines. There are none unless the site is planned `per_line`."""
    if not problem.per_line:
        return []
    behind: dict[str, dict[Load, Mix]] = {circuit.id: {} for circuit in problem.circuits}
    behind[CONNECTION] = {BUILDING: [(1.0, problem.site.supply)]}
    for load, circuit, mix in _loads(problem):
        for node in (*problem.circuits_above(circuit), CONNECTION):
            behind[node][load] = mix
    places: dict[str, Fused] = {CONNECTION: problem.site, **{circuit.id: circuit for circuit in problem.circuits}}
    fuses = [limit for node, place in places.items() for limit in _fuse(problem, node, place, behind[node])]
    return [*fuses, *_imbalance(problem, behind[CONNECTION])]


def _loads(problem: Problem) -> Iterator[tuple[Load, str | None, Mix]]:
    """Yield each load but the building, with its circuit and its wiring."""
    chargers = {charger.id: charger for charger in problem.chargers}
    for asset in problem.assets:
        if isinstance(asset, WiredAsset):
            yield Load(asset.id), asset.circuit, [(1.0, asset.supply)]
        elif not any(asset is pool and pool.chargers for pool in problem.arrivals):
            yield Load(asset.id), asset.circuit, [(1.0, problem.site.supply)]
    for index, session in enumerate(problem.sessions):
        charger = chargers[session.charger]
        yield Load(charger.id, index), charger.circuit, [(1.0, charger.wiring_on(session.phases))]
    for pool in (pool for pool in problem.arrivals if pool.chargers):
        parts = [(share / chargers[name].efficiency, chargers[name].supply) for name, share in pool.chargers.items()]
        whole = sum(part for part, _ in parts) or 1.0
        yield Load(pool.id), pool.circuit, [(part / whole, wiring) for part, wiring in parts]


def _load_a(mix: Mix, facet: Facet) -> float:
    return sum(wiring.load_on(facet) * wiring.current_a(share) for share, wiring in mix)


def _fuse(problem: Problem, node: str, place: Fused, loads: Mapping[Load, Mix]) -> Iterator[LineLimit]:
    """Yield a limit for each facet and direction. A grid operator's limit on a line applies to consumption only."""
    supply, fuse_a = problem.site.supply, np.full(problem.grid.periods, place.usable_a or math.inf)
    external_a = problem.obligations.capacity_a.get(node, {})
    for facet in problem.facets if place.usable_a or external_a else ():
        drawing, feeding = {}, {}
        for load, mix in loads.items():
            if load_a := _load_a(mix, facet):
                relief_a = sum(wiring.relief_on(facet, supply) * wiring.current_a(share) for share, wiring in mix)
                drawing[load], feeding[load] = Weight(load_a, -relief_a), Weight(-relief_a, load_a)
        limit_a = np.minimum(fuse_a, external_a.get(facet.line.name, math.inf))
        yield LineLimit("line_limit", node, facet.line, limit_a, drawing)
        yield LineLimit("line_limit", node, facet.line, fuse_a, feeding)


def _imbalance(problem: Problem, loads: Mapping[Load, Mix]) -> Iterator[LineLimit]:
    """Yield a limit on what unbalanced devices draw from each line, plus what they feed into another.

    No device counts as evening out another, since it may stop at any moment.
    """
    if not (most_a := problem.site.max_imbalance_a):
        return
    supply, limit_a = problem.site.supply, np.full(problem.grid.periods, most_a)
    uneven = {load: [part for part in mix if not part[1].is_balanced_on(supply)] for load, mix in loads.items()}
    for line, other in permutations(supply.loaded_lines, 2):
        weights = {load: Weight(_load_a(mix, Facet(line)), _load_a(mix, Facet(other))) for load, mix in uneven.items()}
        yield LineLimit("imbalance", CONNECTION, line, limit_a, {load: w for load, w in weights.items() if any(w)})


def planned_kw(
    problem: Problem, assets: Mapping[str, Mapping[str, list[float]]], sessions: Sequence[SessionPlan]
) -> dict[Load, Array]:
    """Return each load's power, from a plan's assets and sessions. A charger's power is that of its cars."""
    efficiencies = {charger.id: charger.efficiency for charger in problem.chargers}
    powers_kw = {Load(name): np.array(s["power_kw"]) for name, s in assets.items() if name not in efficiencies}
    powers_kw[BUILDING] = np.array(problem.values(problem.site.load_kw))
    for index, session in enumerate(sessions):
        power_kw = powers_kw[Load(session.charger, index)] = np.zeros(problem.grid.periods)
        power_kw[session.periods] = np.divide(session.power_kw, efficiencies[session.charger])
    return powers_kw


class LineRoom:
    """What some powers leave of the limits on single lines."""

    def __init__(self, limits: Sequence[LineLimit], powers_kw: Powers) -> None:
        self._powers_kw = powers_kw
        self._on: dict[Load, list[tuple[Weight, Array]]] = {}
        for limit in limits:
            free_a = limit.free_a(powers_kw)
            for load, weight in limit.weights.items():
                self._on.setdefault(load, []).append((weight, free_a))

    def room_kw(self, load: Load, direction: int = 1) -> Array | float:
        """Return how far a load's power alone could rise (`direction` 1) or fall (-1) in each period."""
        room_kw: Array | float = math.inf
        for weight, free_a in self._on.get(load, ()):
            power_kw = self._powers_kw.get(load, np.zeros(len(free_a)))
            room_kw = np.minimum(room_kw, weight.room_kw(power_kw, free_a, direction))
        return room_kw

    def take_kw(self, load: Load, wanted_kw: Array, direction: int) -> Array:
        """Return as much of a change in a load's power as fits, and leave only the rest of the room to other loads."""
        taken_kw = np.clip(wanted_kw, 0, np.maximum(0, self.room_kw(load, direction)))
        for weight, free_a in self._on.get(load, ()):
            power_kw = self._powers_kw[load]
            free_a -= weight.current_a(power_kw + direction * taken_kw) - weight.current_a(power_kw)
        return np.asarray(taken_kw)
