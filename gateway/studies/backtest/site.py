"""The physical site during a backtest: its cars and devices, its main meter, and the limits that were broken."""

import math
from functools import cache

import numpy as np

from gateway.control import site_limits
from gateway.control.layout import Layout
from gateway.control.state import DeviceState, Timed
from gateway.studies.backtest.cars import SimulatedCars
from gateway.studies.backtest.case import Case
from gateway.studies.backtest.devices import devices
from gateway.studies.backtest.loads import Loads, per_kw
from gateway.studies.backtest.outcome import StrategyRun
from optimizer.assets.water_heater import WaterHeaterState
from optimizer.electrical import Channel
from optimizer.problem import State
from optimizer.timegrid import QUARTER_S
from optimizer.wiring import CONNECTION

NOISE = 1.01  # up to 1% over a limit is not an excess
_TOLERATED_S = 30  # a quarter-hour counts as a violation once limits have been exceeded for longer in it


class BacktestSite:
    """The simulated site that one strategy runs on. Unless it is `managed`, cars charge without waiting for a limit."""

    def __init__(self, case: Case, *, managed: bool) -> None:
        self._case, self._site = case, case.real_site
        self._layout = layout = Layout(self._site)
        self.cars, self.devices = SimulatedCars(layout, case.visits, managed=managed), devices(self._site)
        self.meter = DeviceState(math.inf)
        wired = (*self._site.batteries, *self._site.generators, *self._site.heaters)
        self._per_kw = {asset.id: per_kw(layout, asset.supply, layout.nodes_above(asset)) for asset in wired}
        self._building = per_kw(layout, layout.supply, [CONNECTION])
        self._grid_kwh, self._over_s = np.zeros(case.quarters), np.zeros(case.quarters)
        self._quarter = -1

    def _enter_quarter(self, now_s: float) -> None:
        """Look up the series' values and the limits when a new quarter-hour begins."""
        if (quarter := int(now_s - self._case.start_s) // QUARTER_S) != self._quarter:
            site, series, self._quarter = self._site, self._case.series, quarter
            self._values = cache(lambda signal: series.value(signal, now_s))
            self._limits = self._layout.limits(site_limits.limits_now_kw(site, series, now_s))
            self._export_kw = site_limits.export_limit_kw(site, series, now_s)

    def advance(self, now_s: float, seconds: float) -> tuple[float, float, bool]:
        """Run the site for `seconds`, which must end within the same quarter-hour.

        Return the energy from the grid, the part of it that the chargers took, and whether a car became full.
        """
        self._enter_quarter(now_s)
        loads = Loads(self._layout)
        cars_kwh, filled = self.cars.advance(seconds, loads)
        for device in self.devices:
            device.power_kw = device.advance(self._values, now_s, seconds)
        grid_kwh = cars_kwh + self._add_others(loads) * seconds / 3600
        self._grid_kwh[self._quarter] += grid_kwh
        if self._exceeds_a_limit(loads.amounts()):
            self._over_s[self._quarter] += seconds
        return grid_kwh, cars_kwh, filled

    def _exceeds_a_limit(self, amounts: list[float]) -> bool:
        """Return whether a limit is exceeded. On a site that is planned `per_line`, feed-in counts on each line too."""
        lines = zip(amounts, self._layout.constraints, strict=True) if self._site.per_line else ()
        return (
            -amounts[self._layout.grid_power] > self._export_kw * NOISE + 0.1
            or any(amount > limit * NOISE for amount, limit in zip(amounts, self._limits, strict=True))
            or any(-amount > constraint.limit * NOISE for amount, constraint in lines)
        )

    def _add_others(self, loads: Loads) -> float:
        """Add the building and the devices other than cars to `loads`, and return their total power."""
        load_kw = self._values(self._site.site.load_kw)
        loads.add(self._building, load_kw)
        for device in self.devices:
            loads.add(self._per_kw[device.id], device.power_kw)
        return load_kw + sum(device.power_kw for device in self.devices)

    def report(self, now_s: float) -> None:
        """Update the readings that the controller sees."""
        self.cars.report(now_s)
        for device in self.devices:
            device.report(now_s)
        if self._site.grid_meter:
            loads = Loads(self._layout)
            self.cars.add_present(loads)
            self._add_others(loads)
            amounts, unmeasured = loads.amounts(), self._layout.unmeasured.get(self._site.grid_meter.id)
            for index in self._layout.constraints_of([CONNECTION]):
                if (channel := self._layout.constraints[index].channel) == Channel.POWER:
                    self.meter.power_kw = Timed(amounts[index], now_s)
                elif channel != unmeasured:
                    self.meter.current_a[channel] = Timed(amounts[index], now_s)

    def result(self) -> StrategyRun:
        """Return the result of the finished run."""
        grid_kw, broken = self._grid_kwh * 3600 / QUARTER_S, int((self._over_s > _TOLERATED_S).sum())
        self.report(self._case.end_s)
        end = State(
            soc={device.id: device.state.soc.value for device in self.devices if device.state.soc},
            temperature_c={
                device.id: device.state.temperature_c.value for device in self.devices if device.state.temperature_c
            },
            water_heaters={device.id: WaterHeaterState(owed_kwh=device.owed_kwh) for device in self.devices},
        )
        unmet_kwh = sum((device.unmet_heat_kwh for device in self.devices), 0.0)
        return StrategyRun(grid_kw, np.array(self.cars.delivered_kwh), broken, end, unmet_kwh)
