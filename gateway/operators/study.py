"""Limits and requests from a file, for `sitegate plan`: each is taken as the daemon would take it, in order."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from gateway.operators.capacity import Cap, Capacity, merged, read_caps
from gateway.operators.claims import Claim, Enquiry, Request, settled, targets
from gateway.operators.refusal import Refusal
from gateway.sitefile.load import refuse, validated
from gateway.sitefile.operators import Role
from gateway.sitefile.schema import SiteFile
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.spec import Name, Spec
from protocols.files.yaml_tree import read_yaml
from protocols.oscp.messages import Forecast


class PlacedRequest(Request):
    """`zone` and `bus` say where in a fleet it applies."""

    role: Role = "grid_operator"
    zone: Name | None = None
    bus: Name | None = None

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if self.zone and self.bus:
            raise ValueError("is for a zone or for a bus, not both")
        return self


class RequestFile(Spec):
    limits: tuple[Forecast, ...] = ()
    requests: tuple[PlacedRequest, ...] = ()
    operator_silent: bool = False


def study(
    path: Path, site: SiteFile, problem: Problem, solve: Callable[[Problem], Plan]
) -> tuple[Problem, list[dict[str, Any]]]:
    """The problem with all that is imposed and promised, and the answer to each request."""
    tree = read_yaml(path)
    file, caps, claims, answers = validated(tree, RequestFile), list[Cap](), list[Claim](), []
    for place, limit in enumerate(file.limits):
        try:
            caps = merged(caps, read_caps(site, limit, ""), problem.grid.edges_s[0])
        except Refusal as refusal:
            refuse(tree, [(("limits", place), str(refusal))])
    imposed = Capacity(site, caps, silent=file.operator_silent).on(problem.grid)
    problem = problem.replaced(obligations=imposed)
    for place, request in enumerate(file.requests):
        try:
            enquiry = Enquiry(request, request.role, request.role, claims, problem, solve(problem))
        except Refusal as refusal:
            refuse(tree, [(("requests", place), str(refusal))])
        answer, promised = enquiry.answer(solve(enquiry.problem))
        answers.append(answer)
        claims += promised
        # No later plan may keep these promises at the cars' expense either.
        terms = {"targets": targets(settled(claims), problem.grid)}
        problem = problem.replaced(obligations=enquiry.problem.obligations.model_copy(update=terms))
    return problem, answers
