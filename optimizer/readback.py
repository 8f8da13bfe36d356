"""Turns the solver's numbers into a plan."""

from collections import defaultdict

import numpy as np
from pyomo.core import value

from optimizer.aliases import Array
from optimizer.ceilings import consumption_limits_kw, export_limits_kw
from optimizer.lines import LineRoom, Load, planned_kw
from optimizer.model import Flows, SessionPower, SiteModel
from optimizer.plan import Plan, SessionPlan, Shortfall
from optimizer.solver.program import column
from optimizer.spec import LARGEST
from optimizer.wiring import CONNECTION

_NOTICEABLE = 1e-3  # smaller powers, energies and shares count as the solver's noise


def _tidy(number: float) -> float:
    return round(number, 6) + 0.0  # the sum turns -0.0 into 0.0


def read_plan(model: SiteModel, values: list[float], optimal: bool, gap: float | None) -> Plan:
    """Build the plan from a solution. The program's variables must already hold the same values."""
    problem, periods = model.problem, model.grid.periods
    assets = {
        asset.id: {"power_kw": _power_kw(model.flows[asset.id], values, periods)}
        | {name: [_tidy(value(e)) for e in series] for name, series in model.outputs[asset.id].items()}
        for asset in problem.assets
    }
    costs = _costs(model)
    sums_kw = _sums_kw(model, assets)
    sessions = [_session(model, index) for index in range(len(problem.sessions))]
    headroom_kw = {name: np.array(kw) - sums_kw[name] for name, kw in consumption_limits_kw(problem).items()}
    for name, room_kw in _line_room_kw(model, assets, sessions).items():
        headroom_kw[name] = np.minimum(room_kw, headroom_kw.get(name, LARGEST))
    certain_kwh, uncertain_kwh = (u.fixed_kwh + sum(k * v.value for k, v in u.terms) for u in model.unserved)
    return Plan.model_construct(
        grid=model.grid,
        objective=_tidy(sum(map(sum, costs.values()))),
        optimal=optimal,
        gap=gap,
        plan_seconds=0.0,
        grid_kw=[_tidy(kw) for kw in sums_kw[CONNECTION].tolist()],
        circuit_kw={c.id: [_tidy(kw) for kw in sums_kw[c.id].tolist()] for c in problem.circuits},
        buy_price=problem.buy_prices,
        costs={item: by_period for item, by_period in costs.items() if any(abs(c) > 1e-9 for c in by_period)},
        assets=assets,
        sessions=sessions,
        headroom_kw={name: np.minimum(LARGEST, kw).round(3).tolist() for name, kw in headroom_kw.items()},
        export_congested=np.flatnonzero(
            -sums_kw[CONNECTION] >= np.array(export_limits_kw(problem)) - _NOTICEABLE
        ).tolist(),
        shortfalls=_shortfalls(model),
        unserved_kwh=(certain_kwh, uncertain_kwh),
    )


def _costs(model: SiteModel) -> dict[str, list[float]]:
    """Return each item's cost in each period."""
    costs = {}
    for item, entries in model.costs.items():
        costs[item] = by_period = [0.0] * model.grid.periods
        for t, price, variable in entries:
            by_period[t] += price if variable is None else price * variable.value
    return costs


def _sums_kw(model: SiteModel, assets: dict[str, dict[str, list[float]]]) -> defaultdict[str, Array]:
    """Return the power of each asset, each circuit and the connection. A circuit with no assets reads as zero."""
    problem, periods = model.problem, model.grid.periods
    sums_kw = defaultdict(lambda: np.zeros(periods), {CONNECTION: np.array(model.values(problem.site.load_kw))})
    for asset in problem.assets:
        power_kw = np.array(assets[asset.id]["power_kw"])
        for name in (asset.id, *problem.circuits_above(asset.circuit), CONNECTION):
            sums_kw[name] += power_kw
    return sums_kw


def _line_room_kw(
    model: SiteModel, assets: dict[str, dict[str, list[float]]], sessions: list[SessionPlan]
) -> dict[str, Array]:
    """Return how much more each device could draw on the lines that it loads. A charger's are those of its cars."""
    if not model.line_limits:
        return {}
    problem, periods = model.problem, model.grid.periods
    room, rooms_kw = LineRoom(model.line_limits, planned_kw(problem, assets, sessions)), {}
    for asset in problem.assets:
        of_cars_kw = np.full(periods, np.nan)
        for index in problem.sessions_by_charger.get(asset.id, ()):
            stay, room_kw = sessions[index].periods, np.broadcast_to(room.room_kw(Load(asset.id, index)), periods)
            of_cars_kw[stay] = np.fmin(of_cars_kw[stay], room_kw[stay])
        rooms_kw[asset.id] = np.where(np.isnan(of_cars_kw), room.room_kw(Load(asset.id)), of_cars_kw)
    return rooms_kw


def _power_kw(flows: Flows, values: list[float], periods: int) -> list[float]:
    power_kw = [0.0] * periods
    for t in {*flows.fixed_kw, *flows.terms}:
        power_kw[t] = _tidy(flows.fixed_kw[t] + sum(k * values[column(v)] for k, v in flows.terms[t]))
    return power_kw


def _session(model: SiteModel, index: int) -> SessionPlan:
    session, planned = model.problem.sessions[index], model.sessions[index]
    power_kw = {t: factor * variable.value for t, (factor, variable) in planned.power.items()}
    served_kwh = sum(kw * model.hours[t] for t, kw in power_kw.items())
    return SessionPlan(
        charger=session.charger,
        connector=session.connector,
        first_period=min(power_kw, default=0),
        power_kw=[_tidy(kw) for kw in power_kw.values()],
        unserved_kwh=_tidy(max(0.0, session.energy_kwh - served_kwh)),
        offer_kw=[_offer_kw(planned, t) for t in power_kw] if session.uncertainty else None,
        max_kw=session.max_kw,
    )


def _offer_kw(planned: SessionPower, t: int) -> float:
    """Return the limit to offer an uncertain car, so that it is expected to draw the planned power."""
    given_kw = planned.power[t][1].value
    possible_kw = min(planned.most_kw, given_kw + planned.withheld[t].value)
    # Later periods are means, in which a car that may be full takes less than it is offered.
    share = given_kw / max(_NOTICEABLE, possible_kw if t else planned.most_kw)
    # A car that gets all it takes gets an open limit, so that it can show that it wants more.
    return planned.rated_kw if share > 1 - _NOTICEABLE else _tidy(share * planned.most_kw)


def _shortfalls(model: SiteModel) -> list[Shortfall]:
    """Return one shortfall for each car that leaves short, and one total for each other kind and subject."""
    found: dict[object, Shortfall] = {}
    for miss in model.shortfall_variables:
        amount = miss.size * miss.variable.value
        if amount < 1e-6:
            continue
        key = (miss.kind, miss.subject, column(miss.variable) if miss.kind == "unserved" else None)
        earlier = found.get(key)
        found[key] = Shortfall(
            kind=miss.kind,
            subject=miss.subject,
            start=earlier.start if earlier else model.grid.starts[miss.period],
            amount=_tidy(amount + (earlier.amount if earlier else 0.0)),
            unit="degree-hours" if miss.kind in ("too_cold", "too_warm") else "kWh",
        )
    return [shortfall for shortfall in found.values() if shortfall.amount > _NOTICEABLE]
