"""Turns zones and requests into constraints on the sites' power, and reports how well each was met."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from gateway.operators.commitments import Commitment, settle
from gateway.studies.fleet.load import Fleet, Place
from gateway.studies.requests import PlacedRequest
from optimizer.aliases import Array, Figures
from optimizer.fleet.coupling import NOTICEABLE_KW, Coupling, Worth
from optimizer.plan import Plan
from optimizer.timegrid import TimeGrid

_WORTH = {"grid_operator": Worth.GRID_OPERATOR, "balance_party": Worth.BALANCE_PARTY}


def place_of(request: PlacedRequest) -> Place:
    return ("zone", request.zone) if request.zone else ("bus", request.bus) if request.bus else ("", "")


def zone_limits(fleet: Fleet, grid: TimeGrid) -> list[Coupling]:
    """Return a constraint on the sites for each import or export limit of a zone, net of its other load."""
    couplings = []
    for zone in fleet.file.zones:
        members = np.array(fleet.members["zone", zone.id], dtype=np.int64)
        for sign, direction, limit in ((1, "import", zone.import_limit_kw), (-1, "export", zone.export_limit_kw)):
            if limit is not None:
                most_kw = fleet.values(limit, grid) - sign * fleet.other_kw(zone.id, grid)
                couplings.append(Coupling(f"the {direction} limit of {zone.id}", members, sign, most_kw, Worth.LIMIT))
    return couplings


def headroom_limits(fleet: Fleet, grid: TimeGrid, baselines_kw: Array) -> list[Coupling]:
    """Return the constraints that keep the sites on each bus within its headroom around their baselines."""
    couplings = []
    for headroom, sign in product(fleet.headrooms, (1, -1)):
        members = np.array(fleet.members["bus", headroom.bus], dtype=np.int64)
        most_kw = sign * baselines_kw[members].sum(0) + headroom.on(grid, sign)
        couplings.append(Coupling(f"the room at {headroom.bus}", members, sign, most_kw, Worth.LIMIT))
    return couplings


def _shortfall(subject: str, short_kw: Array, grid: TimeGrid) -> list[Figures]:
    """Return one shortfall entry for `subject`, or none if `short_kw` is negligible in every period."""
    if not (over := short_kw > NOTICEABLE_KW).any():
        return []
    short_kwh, peak_kw = round(float(np.where(over, short_kw, 0) @ grid.hours), 4), round(float(short_kw.max()), 3)
    start = grid.starts[int(over.argmax())].isoformat()
    return [{"subject": subject, "start": start, "shortfall_kwh": short_kwh, "peak_kw": peak_kw}]


def overloads(couplings: Sequence[Coupling], profiles_kw: Array, grid: TimeGrid) -> list[Figures]:
    """Return a shortfall entry for each limit that the sites' power exceeds. Requests are not included."""
    limits = (coupling for coupling in couplings if coupling.worth == Worth.LIMIT)
    return [shortfall for limit in limits for shortfall in _shortfall(limit.name, limit.excess_kw(profiles_kw), grid)]


def car_shortfalls(names: Sequence[str], baselines: Sequence[Plan], plans: Sequence[Plan]) -> list[Figures]:
    """Return a shortfall entry for each site whose cars miss more energy than in its baseline."""
    shortfalls = []
    for name, baseline, plan in zip(names, baselines, plans, strict=True):
        if (missing_kwh := round(plan.missing_kwh(baseline), 3)) > 0.001:
            start = next((s.start for s in plan.shortfalls if s.kind == "unserved"), plan.grid.starts[0])
            shortfalls.append(
                {
                    "subject": f"the cars of {name}",
                    "start": start.isoformat(),
                    "shortfall_kwh": missing_kwh,
                    "peak_kw": None,
                }
            )
    return shortfalls


def summary(grid: TimeGrid, shortfalls: list[Figures]) -> Figures:
    """Return the JSON fields that all fleet commands share."""
    return {
        "start": grid.starts[0].isoformat(),
        "step_minutes": grid.step_minutes,
        "shortfall_kwh": round(sum((shortfall["shortfall_kwh"] for shortfall in shortfalls), 0.0), 4),
        "shortfalls": shortfalls,
    }


class Demands:
    """What a fleet must meet: its zones' limits and its requests, as constraints in `couplings`.

    `commitments` has the requests by place and period. In these, `received_s` is the request's index in the fleet,
    which stands for the order of arrival.
    """

    def __init__(
        self, fleet: Fleet, grid: TimeGrid, baselines_kw: Array, fixed_kw: Mapping[tuple[Place, float], float] = {}
    ) -> None:
        """Build the constraints. `fixed_kw` has the baselines that an earlier run fixed, by place and start."""
        self._fleet, self._grid, self._baselines_kw = fleet, grid, baselines_kw
        self.commitments: dict[tuple[Place, int], list[Commitment]] = defaultdict(list)
        for number, request in enumerate(fleet.requests):
            place = place_of(request)
            baseline_kw = baselines_kw[fleet.members[place]].sum(0)
            for block in request.blocks:
                for t in grid.shares(block.start.timestamp(), block.end.timestamp()):
                    span_s, up_kw = grid.edges_s[t : t + 2], block.up_kw or -(block.down_kw or 0)
                    from_kw = fixed_kw.get((place, span_s[0]), float(baseline_kw[t]))
                    self.commitments[place, t].append(
                        Commitment(span_s[0], span_s[1], from_kw, up_kw, request.role, "", request.id, number)
                    )
        self.couplings = [*zone_limits(fleet, grid), *self._request_constraints()]

    def _request_constraints(self) -> list[Coupling]:
        """Return the constraints that the requests put on the sites.

        Requests for the same place are settled by the rule of INVADE D5.4, 11.2. Between places, a grid operator's
        request weighs more.
        """
        limits_kw: dict[tuple[int, int], Array] = defaultdict(lambda: np.full(self._grid.periods, np.inf))
        for (_, t), commitments in self.commitments.items():
            winner = settle(commitments)
            sign, alike = 1 if winner.up_kw > 0 else -1, [c for c in commitments if c.direction == winner.direction]
            # The grid operator's own part keeps its weight, also where a larger request serves it.
            firm = (
                [settle(from_grid_operator)]
                if (from_grid_operator := [c for c in alike if c.role == "grid_operator"])
                else []
            )
            for commitment in (winner, *firm):
                limits_kw[int(commitment.received_s), sign][t] = sign * commitment.target_kw
        couplings = []
        for (number, sign), most_kw in limits_kw.items():
            request = self._fleet.requests[number]
            members = np.array(self._fleet.members[place_of(request)], dtype=np.int64)
            couplings.append(Coupling(f"the request {request.id}", members, sign, most_kw, _WORTH[request.role]))
        return couplings

    def figures(self, profiles_kw: Array, more: Sequence[Figures] = ()) -> Figures:
        """Return how well these power profiles meet each zone and request. `more` has further shortfalls to list."""
        fleet, grid = self._fleet, self._grid
        asked_kw, moved_kw, overruled_kw, short_kw = np.zeros((4, len(fleet.requests), grid.periods))
        for (place, t), commitments in self.commitments.items():
            power_kw, direction, counted_kw = (
                profiles_kw[fleet.members[place], t].sum(),
                settle(commitments).direction,
                0.0,
            )
            for commitment in sorted(commitments, key=lambda commitment: abs(commitment.up_kw)):
                cell = int(commitment.received_s), t
                asked_kw[cell] = abs(commitment.up_kw)
                if commitment.direction != direction:
                    overruled_kw[cell] = asked_kw[cell]
                    continue
                moved_kw[cell] = np.clip(
                    np.sign(commitment.up_kw) * (commitment.baseline_kw - power_kw), 0, asked_kw[cell]
                )
                # A kWh that would have served two requests is missed once, by the smaller.
                short_kw[cell] = max(0.0, asked_kw[cell] - moved_kw[cell] - counted_kw)
                counted_kw += short_kw[cell]
        shortfalls, answers = overloads(self.couplings, profiles_kw, grid), []
        for number, request in enumerate(fleet.requests):
            shortfalls += _shortfall(f"the request {request.id}", short_kw[number], grid)
            kwh = {
                key: float(kw[number] @ grid.hours)
                for key, kw in (
                    ("requested_kwh", asked_kw),
                    ("available_kwh", moved_kw),
                    ("overruled_kwh", overruled_kw),
                )
            }
            whole_kwh = sum(
                (b.up_kw or b.down_kw or 0) * (b.end.timestamp() - b.start.timestamp()) / 3600 for b in request.blocks
            )
            kwh["outside_kwh"] = max(0.0, whole_kwh - kwh["requested_kwh"])
            answers.append({"id": request.id} | {key: round(value, 3) for key, value in kwh.items()})
        return summary(grid, [*shortfalls, *more]) | {
            "requests": answers,
            "in_no_zone": [name for name, entry in zip(fleet.names, fleet.file.sites, strict=True) if not entry.zone],
            "zones": {zone.id: self._zone_figures(zone.id, profiles_kw) for zone in fleet.file.zones},
        }

    def _zone_figures(self, name: str, profiles_kw: Array) -> Figures:
        members, other_kw = self._fleet.members["zone", name], self._fleet.other_kw(name, self._grid)
        sums_kw = (kw[members].sum(0) + other_kw for kw in (self._baselines_kw, profiles_kw))
        return {key: kw.round(3).tolist() for key, kw in zip(("baseline_kw", "power_kw"), sums_kw, strict=True)}
