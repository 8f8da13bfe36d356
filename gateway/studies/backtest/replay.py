"""Runs one strategy through the days. Time jumps from one change to the next."""

from collections.abc import Callable

from gateway.studies.backtest.case import Case
from gateway.studies.backtest.controller import BacktestController
from gateway.studies.backtest.site import BacktestSite
from optimizer.timegrid import QUARTER_S

_REACTION_S = 1
_SETTLING_S = 10  # after a change the control step looks again this soon, and then ever less often
_PLANT_S = 60  # batteries and heaters drift, so they are looked at this often


def replay(
    case: Case, world: BacktestSite, controller: BacktestController | None, reached: Callable[[float], None]
) -> None:
    """With no pilot, nothing is controlled. `reached` gets the time once a quarter."""
    cars, now_s = world.cars, float(case.start_s)
    tick_s = 60 * min(15, case.site.planning.step_minutes or 15)
    longest_s = min(_PLANT_S, case.site.control.lease_seconds) if world.devices else tick_s
    due_s, wait_s, filled = now_s, _SETTLING_S, False
    while now_s < case.end_s:
        left, came = cars.departures(now_s), cars.arrivals(now_s)
        if controller:
            controller.departed(left)
            controller.arrived(came)
        if left or came or filled:
            due_s, wait_s = min(due_s, now_s + _REACTION_S), _SETTLING_S
        if now_s % tick_s == 0 or now_s % QUARTER_S == 0:  # the new quarter's load and prices show a moment later
            due_s = now_s + _REACTION_S
            if now_s % QUARTER_S == 0:
                reached(now_s)
        if now_s >= due_s:
            wait_s = _SETTLING_S if controller and controller.step(now_s) else wait_s
            due_s, wait_s = now_s + min(wait_s, longest_s), min(3 * wait_s, tick_s)
        edges_s = (now_s // step_s * step_s + step_s for step_s in (tick_s, QUARTER_S))
        until_s = min(due_s, cars.next_change_s(now_s), *edges_s)
        grid_kwh, cars_kwh, filled = world.advance(now_s, until_s - now_s)
        if controller:
            controller.metered(now_s, until_s - now_s, grid_kwh, cars_kwh)
        now_s = until_s
    reached(now_s)
