"""The perfect-foresight strategy, which no real gateway can match: the planner, given all that will happen."""

from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np

from gateway.planning.history import billing_period_s
from gateway.studies.backtest.case import Case
from gateway.studies.backtest.outcome import StrategyRun, grid_of
from gateway.studies.backtest.site import NOISE
from optimizer.assets.car import Session
from optimizer.assets.water_heater import WaterHeaterState
from optimizer.ceilings import consumption_limits_kw, export_limits_kw
from optimizer.lines import line_limits, planned_kw
from optimizer.plan import Plan
from optimizer.planner import make_plan
from optimizer.problem import Problem, State
from optimizer.timegrid import DAY_S, QUARTER_S
from optimizer.wiring import CONNECTION

_KEPT_S, _BEYOND_S = 4 * DAY_S, 2 * DAY_S  # of each plan: the part that is used, and the look-ahead after it
_IMPROVE_S = 2  # of solver time, for each day planned
_ANY_POWER = {"min_kw": 0, "control": "smooth"}


def foresee(case: Case, peak_so_far_kw: float, reached: Callable[[float], None]) -> StrategyRun:
    """Plan the whole case with perfect foresight, and return the plans as a run.

    It plans four days at a time, or a month where there is a fee on the peak, and looks two days further. That keeps
    the solving time proportional to the number of days. Cars may take any power up to their charger's.
    """
    site = case.real_site
    grid_kw, delivered_kwh, broken = np.zeros(case.quarters), np.zeros(len(case.visits)), 0
    tariff = site.tariff.model_copy(update={"peak_period": site.tariff.peak_period or "month", "expected_peak_kw": 0})
    # By pausing within a quarter-hour, a car can take any mean power.
    chargers = tuple(c.model_copy(update=_ANY_POWER) if c.control != "none" else c for c in site.chargers)
    from_s, state = case.start_s, State(peak_kw=peak_so_far_kw)
    while from_s < case.end_s:
        # A fee on the peak ties a whole month together.
        period_end_s = billing_period_s(site, from_s)[1]
        to_s = int(min(case.end_s, period_end_s, from_s + (32 * DAY_S if tariff.peak_price else _KEPT_S)))
        grid, kept = grid_of(case, from_s, to_s + _BEYOND_S), (to_s - from_s) // QUARTER_S
        sessions = _sessions(case, delivered_kwh, from_s, grid.edges_s[-1])
        days = grid.periods / 96
        times = {"time_limit_seconds": site.planning.time_limit_seconds * days, "improve_seconds": _IMPROVE_S * days}
        problem = Problem.of(
            site,
            grid=grid,
            series=case.series.on(grid),
            sessions=tuple(sessions.values()),
            state=state,
            chargers=chargers,
            tariff=tariff,
            planning=site.planning.model_copy(update=times),
        )
        plan, first = make_plan(problem), (from_s - case.start_s) // QUARTER_S
        grid_kw[first : first + kept] = plan.grid_kw[:kept]
        for index, session in zip(sessions, plan.sessions, strict=True):
            delivered_kwh[index] += sum(session.power_kw[: max(0, kept - session.first_period)]) / 4
        broken += int(_broken(problem, plan)[:kept].sum())
        slots_kw = [np.mean(plan.grid_kw[s[0] : s[-1] + 1]) for s in grid.slots(tariff.peak_minutes) if s[0] < kept]
        peak_kw = 0.0 if to_s == period_end_s else max(state.peak_kw or 0.0, *map(float, slots_kw))
        from_s, state = to_s, _state_after(problem, plan, kept - 1, peak_kw)
        reached(from_s)
    return StrategyRun(grid_kw, delivered_kwh, broken, state)


def _sessions(case: Case, delivered_kwh: np.ndarray, from_s: float, to_s: float) -> dict[int, Session]:
    """Return the sessions between two times by index, each with the energy that it cannot leave until later."""
    ratings_kw, sessions = {charger.id: charger.max_kw for charger in case.site.chargers}, {}
    for index, visit in enumerate(case.visits):
        if visit.arrival_s < to_s and visit.departure_s > from_s:
            later_kwh = ratings_kw[visit.charger] * max(0.0, visit.departure_s - to_s) / 3600
            sessions[index] = Session(
                charger=visit.charger,
                connector=visit.connector,
                arrival=datetime.fromtimestamp(visit.arrival_s, UTC),
                departure=datetime.fromtimestamp(visit.departure_s, UTC),
                energy_kwh=max(0.0, visit.energy_kwh - delivered_kwh[index] - later_kwh),
            )
    return sessions


def _broken(problem: Problem, plan: Plan) -> np.ndarray:
    """Return for each period whether the plan exceeds an import, export, circuit or line limit."""
    broken: np.ndarray = -np.array(plan.grid_kw) > np.array(export_limits_kw(problem)) * NOISE + 0.1
    for node, limits_kw in consumption_limits_kw(problem).items():
        if node == CONNECTION or node in plan.circuit_kw:
            broken |= np.array(plan.circuit_kw.get(node, plan.grid_kw)) > np.array(limits_kw) * NOISE
    powers_kw = planned_kw(problem, plan.assets, plan.sessions)
    for limit in line_limits(problem):
        broken |= -limit.free_a(powers_kw) > limit.limit_a * (NOISE - 1)
    return broken


def _state_after(problem: Problem, plan: Plan, t: int, peak_kw: float) -> State:
    """Return the site's state at the end of period `t`, from which the next plan starts."""

    def values_of(key: str) -> dict[str, float]:
        return {name: series[key][t] for name, series in plan.assets.items() if key in series}

    owed = {h.id: max(0.0, values_of("periods_owed")[h.id]) * h.max_kw / 4 for h in problem.water_heaters}
    return State(
        soc={name: min(max(0.0, soc), 1.0) for name, soc in values_of("soc").items()},
        temperature_c=values_of("temperature_c"),
        water_heaters={name: WaterHeaterState(owed_kwh=kwh) for name, kwh in owed.items()},
        peak_kw=peak_kw,
    )
