"""Local balancing without an optimisation (InterFlex D5.6, 5.3, algorithms 1 to 3).

Batteries put local generation into the deepest valleys of the net load, slice by slice, and give it back on the highest
peaks. Heat pumps are then warmest at each day's valley and coolest at its peak.

The method leaves out a battery's tapers and inverter curve. The planner, which has them, follows the resulting
schedules as closely as it can.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optimizer.aliases import Array
from optimizer.assets.battery import Battery
from optimizer.assets.heat_pump import HeatPump
from optimizer.plan import Plan
from optimizer.problem import Problem

_MOST_SLICES = 1024
_RIPPLE = 0.01  # of the battery's power: a smaller overshoot does not count
_NEGLIGIBLE_KWH = 1e-6  # less than this is not worth moving


def schedules_kw(sites: Sequence[tuple[Problem, Plan]], other_kw: Array | float = 0) -> list[dict[str, list[float]]]:
    """Return the schedules of each site's batteries and heat pumps, which together level the area's net load.

    Each site comes with its unmanaged plan, and `other_kw` is the area's load outside the sites.
    """
    net_kw = np.sum([unmanaged.grid_kw for _, unmanaged in sites], 0) + other_kw
    generation_kw, schedules = np.zeros(len(net_kw)), [dict[str, list[float]]() for _ in sites]
    for problem, unmanaged in sites:
        for generator in problem.generators:
            generation_kw -= unmanaged.assets[generator.id]["power_kw"]
    for (problem, _), schedule in zip(sites, schedules, strict=True):
        for battery in problem.batteries:
            power_kw = _battery_kw(problem, battery, net_kw, generation_kw)
            net_kw, generation_kw = net_kw + power_kw, generation_kw - np.maximum(0, power_kw)
            schedule[battery.id] = power_kw.tolist()
    for (problem, unmanaged), schedule in zip(sites, schedules, strict=True):
        for pump in problem.heat_pumps:
            schedule[pump.id] = _heat_pump_kw(problem, pump, net_kw)
            net_kw = net_kw + schedule[pump.id] - unmanaged.assets[pump.id]["power_kw"]
    return schedules


def _battery_kw(problem: Problem, battery: Battery, net_kw: Array, generation_kw: Array) -> Array:
    """Return a battery's schedule, halving the slices until no valley or peak overshoots the level around it."""
    slices = 1
    while True:
        filler = _ValleyFiller(problem, battery, net_kw, generation_kw, battery.capacity_kwh / slices)
        while filler.charge() + filler.discharge() > _NEGLIGIBLE_KWH:
            pass
        step_kw = filler.slice_kwh / min(problem.grid.hours[-1], 1.0)
        if slices >= _MOST_SLICES or not filler.overshoots() or step_kw < _RIPPLE * battery.charge_kw:
            return filler.power_kw
        slices *= 2


@dataclass
class _ValleyFiller:
    """Builds one battery's schedule by moving slices of energy of one size."""

    problem: Problem
    battery: Battery
    net_kw: Array
    generation_kw: Array
    slice_kwh: float

    def __post_init__(self) -> None:
        battery, self.equations = self.battery, self.battery.equations
        self.hours, self.power_kw = np.array(self.problem.grid.hours), np.zeros(len(self.net_kw))
        start_soc = self.problem.state.soc.get(battery.id, battery.initial_soc)
        self.stored_kwh = np.full(len(self.net_kw), start_soc * battery.capacity_kwh)
        self.min_kwh = np.full(len(self.net_kw), self.equations.min_kwh)
        self.min_kwh[-1] = (battery.min_final_soc or battery.min_soc) * battery.capacity_kwh

    def charge(self) -> float:
        """Charge from local generation until no period can take more, and return the energy moved."""
        equations, moved_kwh = self.equations, 0.0
        while True:
            free_kwh = equations.max_kwh - np.maximum.accumulate(self.stored_kwh[::-1])[::-1]
            free_kw = (np.minimum(equations.charge_kw, self.generation_kw) - self.power_kw) * (self.power_kw >= 0)
            possible_kwh = np.minimum(free_kw * self.hours, equations.needed_to_store(free_kwh))
            if not (kwh := self._move(possible_kwh, 1, equations.stored_by(1.0))):
                return moved_kwh
            moved_kwh += kwh

    def discharge(self) -> float:
        """Discharge into the net load until no period can take more, and return the energy moved."""
        equations, moved_kwh = self.equations, 0.0
        while True:
            spare_kwh = np.minimum.accumulate((self.stored_kwh - self.min_kwh)[::-1])[::-1]
            free_kw = (np.minimum(equations.discharge_kw, self.net_kw) + self.power_kw) * (self.power_kw <= 0)
            possible_kwh = np.minimum(free_kw * self.hours, equations.delivered_from(spare_kwh))
            if not (kwh := self._move(possible_kwh, -1, equations.drained_by(1.0))):
                return moved_kwh
            moved_kwh += kwh

    def _move(self, possible_kwh: Array, sign: int, stored_per_kwh: float) -> float:
        """Charge one slice in the lowest period that can take it, or discharge one in the highest. Return its size."""
        if possible_kwh.max() <= _NEGLIGIBLE_KWH:
            return 0.0
        t = int(np.argmin(np.where(possible_kwh > _NEGLIGIBLE_KWH, sign * (self.net_kw + self.power_kw), np.inf)))
        kwh = min(self.slice_kwh, float(possible_kwh[t]))
        self.power_kw[t] += sign * kwh / self.hours[t]
        self.stored_kwh[t:] += sign * kwh * stored_per_kwh
        return kwh

    def overshoots(self) -> bool:
        """Return whether charging has lifted a period above a neighbour, or discharging has pushed one below."""
        rise_kw, direction = np.diff(self.net_kw + self.power_kw), np.sign(self.power_kw)
        stands_out_kw = np.maximum(-rise_kw * direction[:-1], rise_kw * direction[1:])
        return bool(np.any(stands_out_kw > _RIPPLE * self.battery.charge_kw))


def _heat_pump_kw(problem: Problem, pump: HeatPump, net_kw: Array) -> list[float]:
    """Return the power that steers the temperature in straight lines between each day's turning points.

    They are `max_c` in the valley of the net load, `min_c` at its peak, and the setpoint at the day's end.
    """
    responses, temperature_c, power_kw = pump.responses(problem), pump.start_c(problem), []
    for day in problem.grid.grouped(lambda start: start.date()):
        valley, peak = day[int(np.argmin(net_kw[day]))], day[int(np.argmax(net_kw[day]))]
        corners = {day[0] - 1: temperature_c, valley: pump.max_c, peak: pump.min_c} | {day[-1]: pump.reference_c}
        for t, target_c in zip(
            day, np.interp(day, sorted(corners), [corners[t] for t in sorted(corners)]), strict=True
        ):
            kept, drift_c, gain = responses[t]
            power_kw.append(min(pump.max_kw, max(0.0, (float(target_c) - kept * temperature_c - drift_c) / gain)))
            temperature_c = kept * temperature_c + drift_c + gain * power_kw[-1]
    return power_kw
