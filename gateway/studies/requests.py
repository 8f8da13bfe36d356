"""Reads external limits and flexibility requests from a file, and applies them for `sitegate plan --requests`.

Each is evaluated in order with the daemon's own code, so the answers are those that a running gateway would give.
"""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from gateway.base.validation import refuse, validated
from gateway.operators.capacity import Cap, Capacity, merged, read_caps
from gateway.operators.commitments import Commitment, FlexibilityRequest, RequestEvaluation, settled, targets
from gateway.runtime.refusal import Refusal
from gateway.sitefile.operators import Role
from gateway.sitefile.schema import SiteFile
from optimizer.obligations import Obligations
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.spec import LARGEST, Name, NonNegative, Spec
from optimizer.timegrid import StepMinutes, TimeGrid
from protocols.errors import InputError, suggestion
from protocols.files.yaml_tree import Tree, read_yaml
from protocols.oscp.messages import Forecast, Moment


class PlacedRequest(FlexibilityRequest):
    """A flexibility request with its sender's role. In a fleet, `zone` or `bus` says where it applies."""

    role: Role = "grid_operator"
    zone: Name | None = None
    bus: Name | None = None

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if self.zone and self.bus:
            raise ValueError("is for a zone or for a bus, not both")
        return self


class BusHeadroom(Spec):
    """How far the sites on a bus may move from their baseline, so that shifted load causes no new overload."""

    bus: Name
    start: Moment
    step_minutes: StepMinutes
    up_kw: tuple[NonNegative, ...]  # less consumption, for each period
    down_kw: tuple[NonNegative, ...]

    def on(self, grid: TimeGrid, sign: int) -> list[float]:
        """Return the most that `sign` times the power may rise in each period, or infinity where no value is given."""
        most_kw, step_s, first_s = [math.inf] * grid.periods, 60 * self.step_minutes, self.start.timestamp()
        for index, kw in enumerate(self.down_kw if sign > 0 else self.up_kw):
            for t in grid.shares(first_s + index * step_s, first_s + (index + 1) * step_s):
                most_kw[t] = min(most_kw[t], kw)
        return most_kw


class RequestFile(Spec):
    """A file of OSCP capacity limits, flexibility requests and the headroom at each bus (`room`)."""

    limits: tuple[Forecast, ...] = ()
    requests: tuple[PlacedRequest, ...] = ()
    room: tuple[BusHeadroom, ...] = ()
    operator_silent: bool = False


def study(
    path: Path, site: SiteFile, problem: Problem, solve: Callable[[Problem], Plan], bus: str | None = None
) -> tuple[Problem, list[dict[str, Any]]]:
    """Return the problem with the file's limits and all commitments added, and the answer to each request.

    With `bus`, requests and headroom for other buses are skipped.
    """
    tree = read_yaml(path)
    file, commitments, answers = validated(tree, RequestFile), list[Commitment](), []
    external_limits = _external_limits(tree, file, site, problem.grid)
    problem = problem.replaced(obligations=external_limits)
    buses = sorted({headroom.bus for headroom in file.room} | {request.bus for request in file.requests if request.bus})
    if bus and buses and bus not in buses:
        raise InputError.at(path, None, f"has nothing for the bus {bus!r}{suggestion(bus, buses)}")
    if headrooms := [headroom for headroom in file.room if bus in (None, headroom.bus)]:
        problem = problem.replaced(obligations=_within_headroom(headrooms, external_limits, solve(problem)))
    for index, request in enumerate(file.requests):
        if bus and request.bus not in (None, bus):
            continue
        try:
            evaluation = RequestEvaluation(request, request.role, request.role, commitments, problem, solve(problem))
        except Refusal as refusal:
            refuse(tree, [(("requests", index), str(refusal))])
        answer, accepted = evaluation.answer(solve(evaluation.problem))
        answers.append(answer)
        commitments += accepted
        # Keep the evaluation's other obligations, so that no later plan meets a commitment at the cars' expense.
        terms = {"targets": targets(settled(commitments), problem.grid)}
        problem = problem.replaced(obligations=evaluation.problem.obligations.model_copy(update=terms))
    return problem, answers


def _external_limits(tree: Tree, file: RequestFile, site: SiteFile, grid: TimeGrid) -> Obligations:
    """Merge the file's capacity limits in order, and return them for the periods of `grid`."""
    caps: list[Cap] = []
    for index, limit in enumerate(file.limits):
        try:
            caps = merged(caps, read_caps(site, limit, ""), grid.edges_s[0])
        except Refusal as refusal:
            refuse(tree, [(("limits", index), str(refusal))])
    return Capacity(site, caps, silent=file.operator_silent).on(grid)


def _within_headroom(headrooms: Sequence[BusHeadroom], external_limits: Obligations, baseline: Plan) -> Obligations:
    """Return the external limits, tightened so that the site stays within its headroom around the baseline."""

    def capped(sign: int, limits_kw: list[float] | None) -> list[float]:
        rises_kw = map(min, zip(*(headroom.on(baseline.grid, sign) for headroom in headrooms), strict=True))
        parts = zip(limits_kw or [LARGEST] * baseline.grid.periods, baseline.grid_kw, rises_kw, strict=True)
        return [min(limit_kw, max(0.0, sign * kw + rise_kw)) for limit_kw, kw, rise_kw in parts]

    import_kw = external_limits.capacity_kw | {"": capped(1, external_limits.capacity_kw.get(""))}
    return Obligations(
        capacity_kw=import_kw,
        capacity_a=external_limits.capacity_a,
        export_capacity_kw=capped(-1, external_limits.export_capacity_kw),
    )
