"""What flexible load can do for a grid before anything is curtailed (InterFlex 4 and 5)."""

from collections.abc import Sequence

from optimizer.aliases import Array
from optimizer.assets.generator import Generator
from optimizer.fleet.central import FleetModel
from optimizer.fleet.coupling import Coupling
from optimizer.fleet.member import Member, net_terms
from optimizer.goals import exchange, iterative
from optimizer.plan import Plan
from optimizer.planner import make_plan
from optimizer.signal import Signal


def with_own_curtailment(member: Member) -> Member:
    """Return the site with its forecasts lowered by what it curtails by itself, as at negative prices."""
    problem, series = member.problem, dict[str, tuple[float, ...]]()

    def as_planned(generator: Generator) -> Generator:
        planned = member.baseline.assets[generator.id]
        if not any(planned["curtailed_kw"]):
            return generator
        series[column := f"{generator.id} as planned"] = tuple(max(0.0, -kw) for kw in planned["power_kw"])
        return generator.model_copy(update={"forecast_kw": Signal.of(column)})

    generators = {key: tuple(map(as_planned, getattr(problem, key))) for key in ("pv", "chp")}
    return Member.alone(problem.replaced(series={**problem.series, **series}, **generators)) if series else member


def _sparing_generation(members: Sequence[Member], limits: Sequence[Coupling]) -> FleetModel:
    """Return the fleet's model with the least curtailment as its first goal."""
    model = FleetModel(members, limits)
    model.before_cost([term for site in model.sites for term in site.forgone_kwh])
    return model


def relieving(members: Sequence[Member], limits: Sequence[Coupling], seconds: float) -> list[Plan]:
    """Return the plans that keep the limits with the least curtailment, and then at the least cost.

    This is demand response. With many stepped units, the search uses a tenth of `seconds` to improve on its first
    answer.
    """
    return _sparing_generation(members, limits).solve(seconds).plans


def balancing(
    members: Sequence[Member], limits: Sequence[Coupling], other_kw: Array, *, optimise: bool, seconds: float
) -> list[Plan]:
    """Return the plans that exchange the least with the grid above, by optimisation or by the iterative method.

    `other_kw` is the area's load outside these sites.
    """
    model = _sparing_generation(members, limits)
    program, sites = model.program, model.sites
    if optimise:
        imports, exports = [], []
        for t, fixed_kw in enumerate(other_kw):
            imports.append(program.variable(0, max(0, fixed_kw) + sum(site.bought[t].ub for site in sites)))
            exports.append(program.variable(0, max(0, -fixed_kw) + sum(site.sold[t].ub for site in sites)))
            terms = [term for site in sites for term in net_terms(site, t, -1)]
            program.require_sum([(1, imports[t]), (-1, exports[t]), *terms], fixed_kw)
        model.before_cost(exchange.squared_exchange(program, sites[0].hours, imports, exports))
    else:
        # Cars and heaters stay as each site has planned them, so the valleys and peaks are those that will be.
        bases = [(m.problem, _resting(m)) for m in members]
        schedules = iterative.schedules_kw(bases, other_kw)
        targets_kw = [
            {name: s["power_kw"] for name, s in plan.assets.items()} | kw
            for (_, plan), kw in zip(bases, schedules, strict=True)
        ]
        model.before_cost(
            [term for site, kw in zip(sites, targets_kw, strict=True) for term in exchange.distance_from(site, kw)]
        )
    return model.solve(seconds).plans


def _resting(member: Member) -> Plan:
    """Return the site's plan with batteries at rest, heat pumps on their setpoint and nothing curtailed."""
    problem = member.problem
    keys = ("batteries", "heat_pumps", "pv", "chp")
    return make_plan(problem.replaced(**{key: tuple(a.unmanaged() for a in getattr(problem, key)) for key in keys}))
