"""Estimates the available flexibility: how far a plan's net power could move in each period, taken on its own.

It is worked out from the plan without a solve, so only the answer to a request is binding. Up means less consumption,
and down means more. The helpers return an array for each asset or car, with up in row 0 and down in row 1.
"""

from collections import defaultdict

import numpy as np

from optimizer.aliases import Array
from optimizer.assets.battery_stepper import BatteryStepper
from optimizer.ceilings import consumption_limits_kw, export_limits_kw
from optimizer.lines import LineRoom, Load, line_limits, planned_kw
from optimizer.plan import Plan
from optimizer.problem import Problem
from optimizer.wiring import CONNECTION


def flexibility_kw(problem: Problem, plan: Plan) -> tuple[list[float], list[float]]:
    """Return the site's flexibility up and down, within the export limit and the headroom of every circuit and line."""
    up_kw = np.zeros(problem.grid.periods)
    down_kw: dict[str, Array] = defaultdict(lambda: np.zeros(problem.grid.periods))
    others = _batteries(problem, plan) | _generators_and_heaters(problem, plan)
    moves = _within_lines(problem, plan, _cars(problem, plan) | {Load(name): kw for name, kw in others.items()})
    limits_kw = consumption_limits_kw(problem)
    for asset in problem.assets:
        if asset.id in moves:
            station_kw = np.subtract(limits_kw.get(asset.id, np.inf), plan.assets[asset.id]["power_kw"])
            up_kw += moves[asset.id][0]
            down_kw[asset.circuit or CONNECTION] += np.minimum(moves[asset.id][1], station_kw)
    for circuit in sorted(problem.circuits, key=lambda c: -len(problem.circuits_above(c.id))):
        down_kw[circuit.parent or CONNECTION] += np.minimum(down_kw[circuit.id], plan.headroom_kw[circuit.id])
    up_kw = np.minimum(up_kw, np.array(plan.grid_kw) + export_limits_kw(problem))
    site_down_kw = np.minimum(down_kw[CONNECTION], plan.headroom_kw[CONNECTION])
    return np.maximum(0, up_kw).round(2).tolist(), np.maximum(0, site_down_kw).round(2).tolist()


def _within_lines(problem: Problem, plan: Plan, moves: dict[Load, Array]) -> dict[str, Array]:
    """Return each asset's part of the moves that fit the lines together. Those that come first get the room."""
    limits, powers_kw = line_limits(problem), planned_kw(problem, plan.assets, plan.sessions)
    fitting: dict[str, Array] = defaultdict(lambda: np.zeros((2, problem.grid.periods)))
    for row, direction in enumerate((-1, 1)):
        room = LineRoom(limits, powers_kw)
        for load, move_kw in moves.items():
            fitting[load.asset][row] += room.take_kw(load, move_kw[row], direction)
    return dict(fitting)


def _sum_after(values: Array) -> Array:
    """Return, for each period, the sum of the values after it."""
    return np.cumsum(values[::-1])[::-1] - values


def _cars(problem: Problem, plan: Plan) -> dict[Load, Array]:
    """Return each car's flexibility, on the grid's side.

    A car can give up what it can still make good later, and take now what it would have taken later.
    """
    moves = {}
    chargers = {charger.id: charger for charger in problem.chargers}
    for index, (session, planned) in enumerate(zip(problem.sessions, plan.sessions, strict=True)):
        charger, stay = chargers[session.charger], planned.periods
        if charger.control == "none" or session.priority or not planned.power_kw:
            continue
        shares = problem.grid.shares(session.arrival.timestamp(), session.departure.timestamp()).values()
        present = np.array((session.uncertainty and session.uncertainty.staying) or list(shares))[
            : len(planned.power_kw)
        ]
        hours, power_kw = np.array(problem.grid.hours[stay]), np.array(planned.power_kw)
        least_kw, max_kw = charger.range_kw(session)
        spare_kw = max_kw * present - power_kw
        optional_kw = np.maximum(0, power_kw - least_kw * present * (not charger.allow_pause))
        move_kw = np.zeros((2, problem.grid.periods))
        move_kw[0, stay] = np.minimum(optional_kw, _sum_after(spare_kw * hours) / hours)
        move_kw[1, stay] = np.minimum(spare_kw, _sum_after(power_kw * hours) / hours)
        moves[Load(charger.id, index)] = move_kw / charger.efficiency
    return moves


def _batteries(problem: Problem, plan: Plan) -> dict[str, Array]:
    """Return how far each battery is from the lowest and the highest power that it could hold in each period.

    A battery whose schedule a market has fixed offers nothing.
    """
    hours, moves = np.array(problem.grid.hours), {}
    for battery in problem.batteries:
        if battery.id not in problem.obligations.scheduled_kw:
            planned = plan.assets[battery.id]
            start_socs = np.array([problem.state.soc.get(battery.id, battery.initial_soc), *planned["soc"][:-1]])
            lowest_kw, highest_kw = BatteryStepper(battery).power_range_kw(start_socs * battery.capacity_kwh, hours)
            moves[battery.id] = np.array([planned["power_kw"] - lowest_kw, highest_kw - planned["power_kw"]])
    return moves


def _generators_and_heaters(problem: Problem, plan: Plan) -> dict[str, Array]:
    """Return the flexibility of the generators that can be curtailed, and of the heaters."""
    hours, moves = np.array(problem.grid.hours), {}

    def planned(name: str, key: str = "power_kw") -> Array:
        return np.array(plan.assets[name][key])

    def add_heater(name: str, least_kw: object, most_kw: object, above_kw: Array, below_kw: Array) -> None:
        """Record an asset's flexibility as the lesser of what its power range and its stored heat allow.

        `above_kw` is the heat above its lowest level and `below_kw` that below its highest, each as a power.
        """
        ranges_kw = np.subtract(planned(name), np.array(least_kw)), np.subtract(np.array(most_kw), planned(name))
        moves[name] = np.minimum(np.array(ranges_kw), np.array([above_kw, below_kw]))

    for generator in (g for g in problem.generators if g.curtail_price is not None):
        moves[generator.id] = np.array([planned(generator.id, "curtailed_kw"), -planned(generator.id)])
    for heater in (heater for heater in problem.storage_heaters if heater.control != "none"):
        stored_kw, most_kw = (
            heater.capacity_kwh / hours,
            heater.max_kw * np.array(problem.values(heater.charge_allowed)),
        )
        add_heater(
            heater.id, 0, most_kw, planned(heater.id, "soc") * stored_kw, (1 - planned(heater.id, "soc")) * stored_kw
        )
    for pump in problem.heat_pumps:
        gain, indoor_c = np.array([gain for *_, gain in pump.responses(problem)]), planned(pump.id, "temperature_c")
        least_kw = pump.min_kw * (not pump.can_stop)
        add_heater(pump.id, least_kw, pump.max_kw, (indoor_c - pump.min_c) / gain, (pump.max_c - indoor_c) / gain)
    for tank in problem.water_heaters:
        # It can wait where it runs undelayed, and run where it is being held back.
        may_wait = np.array(problem.values(tank.flex_allowed)) * (tank.max_off_minutes >= problem.grid.step_minutes)
        undelayed = np.array(problem.values(tank.baseline_kw)) > 0
        waiting = planned(tank.id, "periods_owed") > 0.5
        moves[tank.id] = np.array([planned(tank.id) * may_wait * undelayed, (tank.max_kw - planned(tank.id)) * waiting])
    return moves
