"""Runs one strategy through the days of a backtest."""

from collections.abc import Callable

from gateway.studies.backtest.case import Case
from gateway.studies.backtest.controller import BacktestController
from gateway.studies.backtest.site import BacktestSite
from optimizer.timegrid import QUARTER_S

_REACTION_S = 1  # from an event to the control step that responds to it
_SETTLING_S = 10  # after a change the control step runs again this soon, and then ever less often
_DEVICE_STEP_S = 60  # batteries and heaters drift, so the control step runs at least this often


def replay(
    case: Case, world: BacktestSite, controller: BacktestController | None, reached: Callable[[float], None]
) -> None:
    """Simulate the case from start to end. Without a controller, nothing is controlled.

    Time jumps from one event to the next, and by a minute at most where there are batteries, generators or heaters.
    `reached` is called with the time in each quarter-hour, to report progress.
    """
    cars, now_s = world.cars, float(case.start_s)
    tick_s, longest_s = _intervals_s(case, world)
    due_s, wait_s, filled = now_s, _SETTLING_S, False
    while now_s < case.end_s:
        departed, arrived = cars.departures(now_s), cars.arrivals(now_s)
        if controller:
            controller.departed(departed)
            controller.arrived(arrived)
        if departed or arrived or filled:
            due_s, wait_s = min(due_s, now_s + _REACTION_S), _SETTLING_S
        if now_s % tick_s == 0 or now_s % QUARTER_S == 0:  # new load and prices show a moment later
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


def _intervals_s(case: Case, world: BacktestSite) -> tuple[int, float]:
    """Return the length of a planning step, up to a quarter-hour, and the longest time between control steps."""
    tick_s = 60 * min(15, case.site.planning.step_minutes or 15)
    return tick_s, min(_DEVICE_STEP_S, case.site.control.lease_seconds) if world.devices else tick_s
