"""Sums the assets' power up through the circuits to the connection, and holds each sum to its limit."""

from optimizer.ceilings import consumption_limits_kw, export_limits_kw, lowest_kw
from optimizer.model import Flows, SiteModel
from optimizer.plan import Rank
from optimizer.solver.program import INFINITY
from optimizer.wiring import CONNECTION


def build(model: SiteModel) -> Flows:
    """Add the limits of stations, circuits and the connection, and return the site's net power.

    It also creates the variables for import and export, on which the tariff terms build.
    """
    problem, limits_kw = model.problem, consumption_limits_kw(model.problem)
    sums = {CONNECTION: Flows()} | {circuit.id: Flows() for circuit in problem.circuits}
    for asset in problem.assets:
        flows = model.flows[asset.id]
        if asset.id in limits_kw:
            flows = _limited(model, asset.id, flows, limits_kw[asset.id], limits_kw[asset.id])
        sums[asset.circuit or CONNECTION].add(flows)
    for circuit in sorted(problem.circuits, key=lambda c: -len(problem.circuits_above(c.id))):
        feed_in_limits_kw = lowest_kw(
            problem, circuit.usable_a, circuit.limit_kw
        )  # external limits are on consumption only
        flows = _limited(model, circuit.id, sums[circuit.id], limits_kw[circuit.id], feed_in_limits_kw)
        sums[circuit.parent or CONNECTION].add(flows)
    site, net = problem.site, sums[CONNECTION]
    for t, load_kw in enumerate(model.values(site.load_kw)):
        net.fixed_kw[t] += load_kw
    export_kw = export_limits_kw(problem)
    for t, import_kw in enumerate(limits_kw[CONNECTION]):
        low_kw, high_kw = net.range_kw(t)
        bought, sold = model.variable(0, max(0.0, high_kw)), model.variable(0, max(0.0, -low_kw))
        model.require_sum([(-1, bought), (1, sold), *net.terms[t]], -net.fixed_kw[t])
        if high_kw > import_kw:
            excess = model.shortfall("import_limit", site.name, t, Rank.LIMIT, model.hours[t])
            model.require_sum([(1, bought), (-1, excess)], -INFINITY, import_kw)
            model.import_caps[t] = import_kw, excess
        if -low_kw > export_kw[t]:
            excess = model.shortfall("export_limit", site.name, t, Rank.LIMIT, model.hours[t])
            model.require_sum([(1, sold), (-1, excess)], -INFINITY, export_kw[t])
            model.export_caps[t] = export_kw[t], excess
        model.bought.append(bought)
        model.sold.append(sold)
    return net


def _limited(
    model: SiteModel, name: str, flows: Flows, limits_kw: list[float], feed_in_limits_kw: list[float]
) -> Flows:
    """Hold a sum below `limits_kw` and its feed-in below `feed_in_limits_kw`, and return what the node above it sees.

    Where the sum could pass a limit, it is replaced by one bounded variable plus shortfalls. Elsewhere it needs no row.
    """
    passed_up = Flows()
    for t in sorted({*flows.terms, *flows.fixed_kw}):
        (low_kw, high_kw), limit_kw = flows.range_kw(t), limits_kw[t]
        if -feed_in_limits_kw[t] <= low_kw and high_kw <= limit_kw:
            passed_up.fixed_kw[t], passed_up.terms[t] = flows.fixed_kw[t], flows.terms[t]
            continue
        within = model.variable(max(min(0.0, low_kw), -feed_in_limits_kw[t]), min(max(0.0, high_kw), limit_kw))
        parts = [(1.0, within)]
        for sign, beyond_kw in ((1.0, high_kw - limit_kw), (-1.0, -low_kw - feed_in_limits_kw[t])):
            if beyond_kw > 0:
                excess = model.shortfall("circuit_limit", name, t, Rank.LIMIT, model.hours[t])
                excess.upper = beyond_kw
                parts.append((sign, excess))
        model.require_sum([*((-k, v) for k, v in parts), *flows.terms[t]], -flows.fixed_kw[t])
        passed_up.terms[t] = parts
    return passed_up
