"""Holds the current in each line to its limits, with a row only in the periods in which a limit can bind."""

import math
from collections import defaultdict

import numpy as np

from optimizer.lines import BUILDING, LineLimit, Load, Weight
from optimizer.model import Flows, SiteModel
from optimizer.plan import Rank
from optimizer.solver.program import INFINITY, Term, Var


def build(model: SiteModel) -> None:
    """Add the rows. A line's excess is reported as the energy that it stands for on that line."""
    if not model.line_limits:
        return
    site, flows = model.problem.site, _flows(model)
    ranges_kw = {load: np.zeros((2, model.grid.periods)) for load in flows}
    for load, flow in flows.items():
        for t in {*flow.terms, *flow.fixed_kw}:
            ranges_kw[load][:, t] = flow.range_kw(t)
    directions = {load: (high.max() > 0, low.min() < 0) for load, (low, high) in ranges_kw.items()}
    excesses: dict[tuple[str, str, int], Var] = {}
    written: list[tuple[object, ...]] = []
    for limit in model.line_limits:
        # Many limits differ only for a direction that no device takes.
        weights = {
            load: Weight(weight.drawn_a * directions[load][0], weight.fed_a * directions[load][1])
            for load, weight in limit.weights.items()
            if any(directions.get(load, ()))
        }
        key = limit.kind, limit.node, limit.line, limit.limit_a.tolist(), weights
        if key in written or _follows_from_power(model, limit, weights, directions):
            continue
        written.append(key)
        highest_a = sum(weight.current_a(ranges_kw[load]).max(0) for load, weight in weights.items())
        rows = _rows(np.flatnonzero(highest_a > limit.limit_a + 1e-9).tolist(), weights, flows)
        subject = f"{limit.node or site.name} {limit.line.name}"
        for t, (fixed_a, terms) in sorted(rows.items()):
            if (place := (limit.kind, subject, t)) not in excesses:
                kwh_per_a = site.supply.summed_power_kw(1) * model.hours[t]
                excesses[place] = model.shortfall(limit.kind, subject, t, Rank.LIMIT, kwh_per_a)
            model.require_sum([*terms, (-1, excesses[place])], -INFINITY, float(limit.limit_a[t]) - fixed_a)


def _flows(model: SiteModel) -> dict[Load, Flows]:
    """Return the power of each load on the grid's side."""
    problem = model.problem
    efficiencies = {charger.id: charger.efficiency for charger in problem.chargers}
    flows = {Load(asset.id): model.flows[asset.id] for asset in problem.assets if asset.id not in efficiencies}
    flows[BUILDING] = Flows()
    flows[BUILDING].fixed_kw.update(enumerate(model.values(problem.site.load_kw)))
    for index, session in enumerate(problem.sessions):
        flow = flows[Load(session.charger, index)] = Flows()
        for t, (factor, variable) in model.sessions[index].power.items():
            flow.terms[t].append((factor / efficiencies[session.charger], variable))
    return flows


def _follows_from_power(
    model: SiteModel, limit: LineLimit, weights: dict[Load, Weight], directions: dict[Load, tuple[bool, bool]]
) -> bool:
    """Return whether a fuse's limit in kW already holds this one, because all its loads count as balanced."""
    balanced_a = model.problem.site.supply.current_a(1)
    # A load on other lines counts in the fuse's power, where its feed-in could hide an excess on this line.
    others_feed = any(fed and load not in weights for load, (_, fed) in directions.items())
    return (
        limit.kind == "line_limit"
        and not others_feed
        and all(
            math.isclose(weight.drawn_a, balanced_a * directions[load][0])
            and math.isclose(weight.fed_a, -balanced_a * directions[load][1])
            for load, weight in weights.items()
        )
    )


def _rows(
    periods: list[int], weights: dict[Load, Weight], flows: dict[Load, Flows]
) -> dict[int, tuple[float, list[Term]]]:
    """Return a limit's current in each of these periods, as a fixed part and terms."""
    fixed_a: dict[int, float] = defaultdict(float)
    terms: dict[int, list[Term]] = {t: [] for t in periods}
    for load, (drawn_a, fed_a) in weights.items() if periods else ():
        flow = flows[load]
        for t in terms.keys() & {*flow.terms, *flow.fixed_kw}:
            # A generator's curtailment is less feed-in. A battery has a variable for each direction.
            only_feeds = flow.fixed_kw[t] < 0
            fixed_a[t] += flow.fixed_kw[t] * (-fed_a if only_feeds else drawn_a)
            for factor, variable in flow.terms[t]:
                if per_kw := -fed_a if only_feeds or factor < 0 else drawn_a:
                    terms[t].append((factor * per_kw, variable))
    return {t: (fixed_a[t], terms[t]) for t in periods}
