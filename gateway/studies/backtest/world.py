"""The site as it really is during a replay, and what its meter and fuses see."""

import math
from functools import cache

import numpy as np

from gateway.control import outlook
from gateway.control.layout import POWER, Layout, use
from gateway.control.state import DeviceState, Timed
from gateway.studies.backtest.case import Case
from gateway.studies.backtest.garage import Garage
from gateway.studies.backtest.outcome import StrategyRun
from gateway.studies.backtest.twins import twins
from optimizer.assets.water_heater import WaterHeaterState
from optimizer.problem import State
from optimizer.timegrid import QUARTER_S
from optimizer.wiring import CONNECTION

NOISE = 1.01
_PATIENCE_S = 30  # a quarter counts as broken once a limit has been exceeded for this long in it


class BacktestSite:
    def __init__(self, case: Case, *, managed: bool) -> None:
        self._case, self._site = case, case.real_site
        self._layout = layout = Layout(self._site)
        self.garage, self.twins = Garage(layout, case.visits, managed=managed), twins(self._site)
        self.meter = DeviceState(math.inf)
        balanced = {asset.id: layout.per_kw_of(asset, self._site.site.phases) for asset in self._site.generators}
        self._per_kw, self._building = layout.per_kw | balanced, layout.per_kw_of(None, self._site.site.phases)
        self._grid_kwh, self._over_s = np.zeros(case.quarters), np.zeros(case.quarters)
        self._quarter = -1

    def _enter(self, now_s: float) -> None:
        if (quarter := int(now_s - self._case.start_s) // QUARTER_S) != self._quarter:
            site, series, self._quarter = self._site, self._case.series, quarter
            self._values = cache(lambda signal: series.value(signal, now_s))
            self._limits = self._layout.limits(outlook.limits_now_kw(site, series, now_s))
            self._export_kw = outlook.export_limit_kw(site, series, now_s)

    def advance(self, now_s: float, seconds: float) -> tuple[float, float, bool]:
        """Within one quarter. Returns the energy of the grid and of the cars, and whether a car became full."""
        self._enter(now_s)
        loads = [0.0] * len(self._limits)
        cars_kwh, filled = self.garage.advance(seconds, loads)
        for twin in self.twins:
            twin.power_kw = twin.advance(self._values, now_s, seconds)
        grid_kwh = cars_kwh + self._add_others(loads) * seconds / 3600
        self._grid_kwh[self._quarter] += grid_kwh
        feeding = -loads[self._layout.grid_power] > self._export_kw * NOISE + 0.1
        if feeding or any(load > limit * NOISE for load, limit in zip(loads, self._limits, strict=True)):
            self._over_s[self._quarter] += seconds
        return grid_kwh, cars_kwh, filled

    def _add_others(self, loads: list[float]) -> float:
        load_kw = self._values(self._site.site.load_kw)
        use(loads, self._building, load_kw)
        for twin in self.twins:
            use(loads, self._per_kw[twin.id], twin.power_kw)
        return load_kw + sum(twin.power_kw for twin in self.twins)

    def report(self, now_s: float) -> None:
        self.garage.report(now_s)
        for twin in self.twins:
            twin.report(now_s)
        if self._site.grid_meter:
            loads = [0.0] * len(self._limits)
            self.garage.add_present(loads)
            self._add_others(loads)
            for index in self._layout.bounds_of([CONNECTION]):
                if (channel := self._layout.bounds[index].channel) == POWER:
                    self.meter.power_kw = Timed(loads[index], now_s)
                else:
                    self.meter.current_a[channel] = Timed(loads[index], now_s)

    def course(self) -> StrategyRun:
        grid_kw, broken = self._grid_kwh * 3600 / QUARTER_S, int((self._over_s > _PATIENCE_S).sum())
        self.report(self._case.end_s)
        end = State(
            soc={twin.id: twin.state.soc.value for twin in self.twins if twin.state.soc},
            temperature_c={twin.id: twin.state.temperature_c.value for twin in self.twins if twin.state.temperature_c},
            water_heaters={twin.id: WaterHeaterState(owed_kwh=twin.owed_kwh) for twin in self.twins},
        )
        unmet_kwh = sum((twin.unmet_heat_kwh for twin in self.twins), 0.0)
        return StrategyRun(grid_kw, np.array(self.garage.delivered_kwh), broken, end, unmet_kwh)
