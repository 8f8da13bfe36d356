"""What a strategy came to, priced by the planner's own tariff."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from gateway.backtest.case import Case
from gateway.ledger.energy import QUARTER_S
from gateway.ledger.past import Array
from gateway.planning.history import billing_period_s
from optimizer.planner import make_plan
from optimizer.problem import Problem, State
from optimizer.signal import Signal
from optimizer.tariff.unserved import UnservedPrices
from optimizer.timegrid import TimeGrid
from optimizer.wiring import Connection

SHORT_KWH = 0.1  # a session that lacks less has not been left short


@dataclass(frozen=True)
class Course:
    grid_kw: Array  # in each quarter
    delivered_kwh: Array  # to each session
    limit_violations: int  # quarters in which a limit was broken


@dataclass(frozen=True)
class Outcome:
    course: Course
    costs: Array  # of each quarter, with unserved energy where the car left
    short_kwh: Array
    figures: dict[str, Any]


def grid_of(case: Case, from_s: float, to_s: float) -> TimeGrid:
    start, periods = datetime.fromtimestamp(from_s, UTC), int(to_s - from_s) // QUARTER_S
    return TimeGrid(start=start, step_minutes=15, periods=periods, timezone=case.site.site.timezone)


def judge(case: Case, course: Course, peak_so_far_kw: float) -> Outcome:
    site, chargers = case.site, {charger.id: charger for charger in case.site.chargers}
    tariff = site.tariff.model_copy(update={"expected_peak_kw": 0, "dynamic_capacity": None})
    connection = Connection(timezone=site.site.timezone, load_kw=Signal.of("(grid)"))
    bills, unserved = np.zeros(case.quarters), np.zeros(case.quarters)
    short_kwh = np.maximum(0, np.array([visit.energy_kwh for visit in case.visits]) - course.delivered_kwh)
    leaving = np.array([(visit.departure_s - 1 - case.start_s) // QUARTER_S for visit in case.visits], dtype=int)
    from_s, peak_kw = case.start_s, peak_so_far_kw
    while from_s < case.end_s:  # one billing period at a time
        to_s = int(min(billing_period_s(site, from_s)[1], case.end_s))
        grid, first = grid_of(case, from_s, to_s), (from_s - case.start_s) // QUARTER_S
        part = slice(first, first + grid.periods)
        series = case.series.on(grid) | {"(grid)": course.grid_kw[part].tolist()}
        problem = Problem(site=connection, tariff=tariff, grid=grid, series=series, state=State(peak_kw=peak_kw))
        for costs in make_plan(problem).costs.values():
            bills[part] += costs
        prices = UnservedPrices(problem)
        for index in np.flatnonzero((leaving >= part.start) & (leaving < part.stop)).tolist():
            price, _ = prices.of(chargers[case.visits[index].charger].unserved_price, risky=True)
            unserved[leaving[index]] += price * short_kwh[index]
        from_s, peak_kw = to_s, 0.0
    by_driver: dict[object, float] = defaultdict(float)
    for index, visit in enumerate(case.visits):
        by_driver[visit.tag.casefold() or index] += short_kwh[index]
    figures = {
        "total_cost": bills.sum() + unserved.sum(),
        "bill": bills.sum(),
        "unserved_cost": unserved.sum(),
        "delivered_kwh": course.delivered_kwh.sum(),
        "sessions_short": int((short_kwh >= SHORT_KWH).sum()),
        "worst_session_short_kwh": short_kwh.max(initial=0),
        "worst_driver_short_kwh": max(by_driver.values(), default=0.0),
        "peak_kw": course.grid_kw.max(initial=0),
        "limit_violations": course.limit_violations,
    }
    rounded = {key: value if isinstance(value, int) else round(float(value), 3) for key, value in figures.items()}
    return Outcome(course, bills + unserved, short_kwh, rounded)
