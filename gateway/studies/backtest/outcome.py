"""Prices a strategy's run with the planner's own tariff model."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from gateway.planning.history import billing_period_s
from gateway.studies.backtest.case import Case
from optimizer.aliases import Array
from optimizer.planner import make_plan
from optimizer.problem import Problem, State
from optimizer.signal import Signal
from optimizer.tariff.unserved import UnservedPrices
from optimizer.timegrid import QUARTER_S, TimeGrid
from optimizer.wiring import Connection

SHORT_KWH = 0.1  # a session that lacks less has not been left short


@dataclass(frozen=True)
class StrategyRun:
    """What physically happened under one strategy."""

    grid_kw: Array  # in each quarter-hour
    delivered_kwh: Array  # to each session
    limit_violations: int  # quarter-hours in which a limit was broken
    end: State
    unmet_heat_kwh: float = 0.0


@dataclass(frozen=True)
class StrategyOutcome:
    """A strategy's run with its costs, each session's shortfall, and the figures for `--json`."""

    run: StrategyRun
    costs: Array  # by quarter-hour; unserved energy counts when the car leaves, and borrowed energy at the end
    short_kwh: Array
    figures: dict[str, Any]


def grid_of(case: Case, from_s: float, to_s: float) -> TimeGrid:
    """Return the time grid of quarter-hours between two times."""
    start, periods = datetime.fromtimestamp(from_s, UTC), int(to_s - from_s) // QUARTER_S
    return TimeGrid(start=start, step_minutes=15, periods=periods, timezone=case.site.site.timezone)


def _borrowed_kwh(case: Case, run: StrategyRun) -> float:
    """Return the electricity needed to restore every battery, tank and room to its initial state."""
    site, end = case.site, run.end
    kwh = run.unmet_heat_kwh + sum(tank.owed_kwh for tank in end.water_heaters.values())
    kwh += sum(b.equations.delivered_from((b.initial_soc - end.soc[b.id]) * b.capacity_kwh) for b in site.batteries)
    kwh += sum((h.initial_soc - end.soc[h.id]) * h.capacity_kwh for h in site.storage_heaters)
    kwh += sum((h.setpoint_c - end.temperature_c[h.id]) * h.kwh_per_degree for h in site.space_heaters)
    for pump in site.heat_pumps:
        heat_kwh = (pump.reference_c - end.temperature_c[pump.id]) * pump.loss_kw_per_degree * pump.time_constant_hours
        kwh += heat_kwh / case.series.value(pump.cop, case.end_s - 1)
    return kwh


def judge(case: Case, run: StrategyRun, peak_so_far_kw: float) -> StrategyOutcome:
    """Price a run: its bill, the energy that cars missed, and the stored energy that it used up.

    The bill is the planner's cost for a site whose only load is the run's grid power, so every fee counts as in a plan.
    """
    site, chargers = case.site, {charger.id: charger for charger in case.site.chargers}
    tariff = site.tariff.model_copy(update={"expected_peak_kw": 0, "dynamic_capacity": None})
    connection = Connection(timezone=site.site.timezone, load_kw=Signal.of("(grid)"))
    bills, unserved = np.zeros(case.quarters), np.zeros(case.quarters)
    short_kwh = np.maximum(0, np.array([visit.energy_kwh for visit in case.visits]) - run.delivered_kwh)
    leaving = np.array([(visit.departure_s - 1 - case.start_s) // QUARTER_S for visit in case.visits], dtype=int)
    from_s, peak_kw, mean_price = case.start_s, peak_so_far_kw, 0.0
    while from_s < case.end_s:  # one billing period at a time
        to_s = int(min(billing_period_s(site, from_s)[1], case.end_s))
        grid, first = grid_of(case, from_s, to_s), (from_s - case.start_s) // QUARTER_S
        part = slice(first, first + grid.periods)
        series = case.series.on(grid) | {"(grid)": run.grid_kw[part].tolist()}
        problem = Problem(site=connection, tariff=tariff, grid=grid, series=series, state=State(peak_kw=peak_kw))
        for item in make_plan(problem).costs.values():
            bills[part] += item
        prices, mean_price = UnservedPrices(problem), mean_price + sum(problem.buy_prices) / case.quarters
        for index in np.flatnonzero((leaving >= part.start) & (leaving < part.stop)).tolist():
            price, _ = prices.of(chargers[case.visits[index].charger].unserved_price, risky=True)
            unserved[leaving[index]] += price * short_kwh[index]
        from_s, peak_kw = to_s, 0.0
    by_driver: dict[object, float] = defaultdict(float)
    for index, visit in enumerate(case.visits):
        by_driver[visit.tag.casefold() or index] += short_kwh[index]
    costs, borrowed = bills + unserved, mean_price * _borrowed_kwh(case, run)
    costs[-1] += borrowed
    figures = {
        "total_cost": bills.sum() + unserved.sum(),
        "bill": bills.sum(),
        "unserved_cost": unserved.sum(),
        "borrowed_cost": borrowed,
        "unmet_heat_kwh": run.unmet_heat_kwh,
        "delivered_kwh": run.delivered_kwh.sum(),
        "sessions_short": int((short_kwh >= SHORT_KWH).sum()),
        "worst_session_short_kwh": short_kwh.max(initial=0),
        "worst_driver_short_kwh": max(by_driver.values(), default=0.0),
        "peak_kw": run.grid_kw.max(initial=0),
        "limit_violations": run.limit_violations,
    }
    rounded = {key: value if isinstance(value, int) else round(float(value), 3) for key, value in figures.items()}
    return StrategyOutcome(run, costs, short_kwh, rounded)
