"""The physical site during a backtest: its cars and devices, its main meter, and the limits that were broken."""

import math
from functools import cache

import numpy as np

from gateway.control import site_limits
from gateway.control.layout import Layout, add_load
from gateway.control.state import DeviceState, Timed
from gateway.studies.backtest.cars import SimulatedCars
from gateway.studies.backtest.case import Case
from gateway.studies.backtest.devices import devices
from gateway.studies.backtest.outcome import StrategyRun
from optimizer.assets.water_heater import WaterHeaterState
from optimizer.electrical import Channel
from optimizer.problem import State
from optimizer.timegrid import QUARTER_S
from optimizer.wiring import CONNECTION

NOISE = 1.01  # up to 1% over a limit is not an excess
_TOLERATED_S = 30  # a quarter-hour counts as a violation once limits have been exceeded for longer in it


class BacktestSite:
    """The simulated site that one strategy runs on. Unless it is `managed`, cars charge without waiting for a limit.

    `loads` lists hold the load on each constraint of the site's `Layout`.
    """

    def __init__(self, case: Case, *, managed: bool) -> None:
        self._case, self._site = case, case.real_site
        self._layout = layout = Layout(self._site)
        self.cars, self.devices = SimulatedCars(layout, case.visits, managed=managed), devices(self._site)
        self.meter = DeviceState(math.inf)
        balanced = {asset.id: layout.per_kw_of(asset) for asset in self._site.generators}
        self._per_kw, self._building = layout.per_kw | balanced, layout.per_kw_of(None)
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

        Return the energy from the grid, the energy that the cars took, and whether a car became full.
        """
        self._enter_quarter(now_s)
        loads = [0.0] * len(self._limits)
        cars_kwh, filled = self.cars.advance(seconds, loads)
        for device in self.devices:
            device.power_kw = device.advance(self._values, now_s, seconds)
        grid_kwh = cars_kwh + self._add_others(loads) * seconds / 3600
        self._grid_kwh[self._quarter] += grid_kwh
        over_export_limit = -loads[self._layout.grid_power] > self._export_kw * NOISE + 0.1
        if over_export_limit or any(load > limit * NOISE for load, limit in zip(loads, self._limits, strict=True)):
            self._over_s[self._quarter] += seconds
        return grid_kwh, cars_kwh, filled

    def _add_others(self, loads: list[float]) -> float:
        """Add the building and the devices other than cars to `loads`, and return their total power."""
        load_kw = self._values(self._site.site.load_kw)
        add_load(loads, self._building, load_kw)
        for device in self.devices:
            add_load(loads, self._per_kw[device.id], device.power_kw)
        return load_kw + sum(device.power_kw for device in self.devices)

    def report(self, now_s: float) -> None:
        """Update the readings that the controller sees."""
        self.cars.report(now_s)
        for device in self.devices:
            device.report(now_s)
        if self._site.grid_meter:
            loads = [0.0] * len(self._limits)
            self.cars.add_present(loads)
            self._add_others(loads)
            for index in self._layout.constraints_of([CONNECTION]):
                if (channel := self._layout.constraints[index].channel) == Channel.POWER:
                    self.meter.power_kw = Timed(loads[index], now_s)
                else:
                    self.meter.current_a[channel] = Timed(loads[index], now_s)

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
