"""`fleet plan`: finds the baselines, the cheapest joint plan that meets all limits and requests, and the payments."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from gateway.studies.fleet.demands import Demands, car_shortfalls, headroom_limits
from gateway.studies.fleet.load import Fleet
from gateway.studies.fleet.workers import DaskSites, LocalSites, dask_client
from optimizer.aliases import Array, Figures, Progress
from optimizer.errors import SolverError
from optimizer.fleet.admm import AgentPool, Coordinator
from optimizer.fleet.agent import Agent
from optimizer.fleet.central import FleetModel, FleetOutcome
from optimizer.fleet.coupling import NOTICEABLE_KW, typical_price
from optimizer.fleet.member import Member
from optimizer.flexibility import flexibility_kw
from optimizer.plan import Plan

_BASELINES = "Each site on its own"


class FleetOptions(NamedTuple):
    """How to solve a fleet. With neither a scheduler nor workers, ADMM runs in this process."""

    method: str
    scheduler: str | None = None
    workers: int = 2
    seconds: float = 600  # for the central model


def profiles_kw(plans: Sequence[Plan]) -> Array:
    """Return the plans' grid power, by site and period."""
    return np.array([plan.grid_kw for plan in plans])


def members_of(fleet: Fleet, report: Progress) -> list[Member]:
    """Plan each site on its own, which gives its baseline."""
    members: list[Member] = []
    for name, problem in fleet.problems.items():
        report(_BASELINES, 0.5 * len(members) / len(fleet.problems))
        try:
            members.append(Member.alone(problem))
        except SolverError as error:
            raise SolverError(f"{name}: {error}") from None
    return members


def plan_fleet(fleet: Fleet, options: FleetOptions, report: Progress) -> Figures:
    """Plan the fleet with one central model or with ADMM, and return the figures for `--json`."""
    fleet.common_grid()
    started_s = time.perf_counter()
    if options.method == "central":
        members = members_of(fleet, report)
        baselines = [member.baseline for member in members]
        demands = _demands(fleet, baselines)
        report("One model of all sites", 0.5)
        outcome = _baseline_outcome(fleet, baselines, demands) or FleetModel(members, demands.couplings).solve(
            options.seconds
        )
    else:
        with ExitStack() as stack:
            report(_BASELINES, 0)
            typical = typical_price(list(fleet.problems.values()))
            sites: AgentPool = (
                DaskSites(stack.enter_context(dask_client(options.scheduler, options.workers)), fleet.problems, typical)
                if options.scheduler or options.workers
                else LocalSites(fleet.problems, typical)
            )
            introductions = list(sites.call(Agent.introduce, dict.fromkeys(range(len(fleet.names)), ())).values())
            baselines = [introduction.baseline for introduction in introductions]
            demands = _demands(fleet, baselines)
            movable = [coupling for coupling in demands.couplings if len(coupling.members)]
            outcome = (
                _baseline_outcome(fleet, baselines, demands)
                or Coordinator(sites, introductions, movable, typical, report).run()
            )
    figures = _figures(fleet, baselines, outcome, demands)
    return {"method": options.method, "plan_seconds": round(time.perf_counter() - started_s, 2)} | figures


def _demands(fleet: Fleet, baselines: list[Plan]) -> Demands:
    grid, baselines_kw = baselines[0].grid, profiles_kw(baselines)
    demands = Demands(fleet, grid, baselines_kw)
    demands.couplings += headroom_limits(fleet, grid, baselines_kw)
    return demands


def _baseline_outcome(fleet: Fleet, baselines: list[Plan], demands: Demands) -> FleetOutcome | None:
    """Return the baselines as the outcome if they already meet every constraint, and otherwise None."""
    power_kw = profiles_kw(baselines)
    if any(len(c.members) and (c.excess_kw(power_kw) > NOTICEABLE_KW).any() for c in demands.couplings):
        return None
    cheapest = all(problem.planning.goal == "cost" for problem in fleet.problems.values())
    return FleetOutcome(baselines, sum(plan.gap or 0.0 for plan in baselines) if cheapest else None)


def _figures(fleet: Fleet, baselines: list[Plan], outcome: FleetOutcome, demands: Demands) -> Figures:
    """Return the result as JSON fields. A site is paid its extra cost, and one that gains keeps its gain."""
    figures = demands.figures(profiles_kw(outcome.plans), car_shortfalls(fleet.names, baselines, outcome.plans))
    sites: dict[str, Figures] = {}
    for name, entry, baseline, plan in zip(fleet.names, fleet.file.sites, baselines, outcome.plans, strict=True):
        extra = plan.objective - baseline.objective
        sites[name] = {
            "bus": entry.bus,
            "baseline_cost": round(baseline.objective, 4),
            "cost": round(plan.objective, 4),
            "extra_cost": round(extra, 4) + 0.0,
            "payment": round(max(0.0, extra), 4),
            "baseline_kw": baseline.grid_kw,
            **dict(zip(("up_kw", "down_kw"), flexibility_kw(fleet.problems[name], baseline), strict=True)),
            "grid_kw": plan.grid_kw,
            "assets": plan.assets,
            "shortfalls": [shortfall.model_dump(mode="json") for shortfall in plan.shortfalls],
        }
    return {
        "objective": round(sum(plan.objective for plan in outcome.plans), 4),
        "baseline_objective": round(sum(plan.objective for plan in baselines), 4),
        "payments": round(sum(site["payment"] for site in sites.values()), 4),
        "gap": None if outcome.gap is None or (outcome.rounds and figures["shortfalls"]) else round(outcome.gap, 4),
        "rounds": [
            {"primal_kw": round(r.primal_kw, 4), "dual_price": round(r.dual, 6), "seconds": round(r.seconds, 3)}
            for r in outcome.rounds
        ],
        **figures,
        "sites": sites,
    }
