"""A water heater as a shiftable volume of energy (INVADE D5.4, chapter 5).

The tank's temperature is unknown, so its thermostat's usual runs (the baseline) are delayed but never cut short. The
heater is on or off. Each run gets all its energy between its start and the earliest of three moments: `max_off_minutes`
after its end, `min_rest_minutes` before the next run, and the first period in which `flex_allowed` is 0. It costs
`shift_price` for each hour of mean delay.

In the daemon, the relay is on whenever no run is being held back.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from optimizer.assets.asset import Heater
from optimizer.signal import Amount, Flag, Signal
from optimizer.spec import NonNegative, Positive, Spec

if TYPE_CHECKING:
    from optimizer.model import SiteModel

# A remainder of less than this share of a period does not get a period of its own.
_NEGLIGIBLE_SHARE = 0.1


class WaterHeaterState(Spec):
    """The heating that a water heater is still owed when the plan starts."""

    owed_kwh: NonNegative = 0  # held back so far
    minutes_since_run: NonNegative = 0  # since the baseline last asked for heat


@dataclass
class _Run:
    """Consecutive periods in which the baseline heats, and the energy that they need."""

    first: int
    end: int  # the period after its baseline
    energy_kwh: float
    movable: bool
    ended_s: float


class WaterHeater(Heater):
    """An electric water heater whose heating may be delayed by a relay."""

    max_kw: Positive
    baseline_kw: Amount
    max_off_minutes: NonNegative = 90
    min_rest_minutes: NonNegative = 0
    flex_allowed: Flag = Signal.of(1)
    shift_price: NonNegative = 0

    def unmanaged(self) -> Self:
        return self.model_copy(update={"max_off_minutes": 0})

    def build(self, model: "SiteModel") -> None:
        """Find the window in which each run must get its energy, and add the choice of periods within it."""
        edges_s, periods = model.grid.edges_s, model.grid.periods
        allowed = model.values(self.flex_allowed)
        runs = self._runs(model, allowed)
        waiting: list[Any] = [0.0] * periods
        for index, run in enumerate(runs):
            latest_s = run.ended_s + 60 * self.max_off_minutes if run.movable else run.ended_s
            following = runs[index + 1].first if index + 1 < len(runs) else periods
            if following < periods:
                latest_s = min(latest_s, edges_s[following] - 60 * self.min_rest_minutes)
            end = run.end
            while end < periods and edges_s[end + 1] <= latest_s + 1 and allowed[end]:
                end += 1
            # What is overdue is heated at once, even past the window.
            while end < following and self.max_kw * sum(model.hours[run.first : end]) < run.energy_kwh - 1e-6:
                end += 1
            # For each period, how many periods of heating are still to come after it.
            later: Any = 0.0
            for t, on in reversed(self._build_run(model, run, range(run.first, end)).items()):
                waiting[t], later = later, later + on
        model.outputs[self.id]["periods_owed"] = waiting

    def _runs(self, model: "SiteModel", allowed: list[float]) -> list[_Run]:
        """Split the baseline into runs. Energy that is still owed comes first."""
        state = model.problem.state.water_heaters.get(self.id, WaterHeaterState())
        edges_s = model.grid.edges_s
        runs: list[_Run] = []
        if state.owed_kwh:
            runs.append(_Run(0, 0, state.owed_kwh, bool(allowed[0]), edges_s[0] - 60 * state.minutes_since_run))
        for t, kw in enumerate(self._as_runs(model)):
            if kw <= 0:
                continue
            if not runs or runs[-1].end != t or runs[-1].movable != bool(allowed[t]):
                runs.append(_Run(t, t, 0.0, bool(allowed[t]), 0.0))
            run = runs[-1]
            run.end, run.ended_s = t + 1, edges_s[t + 1]
            run.energy_kwh += kw * model.hours[t]
        return runs

    def _as_runs(self, model: "SiteModel") -> Iterator[float]:
        """Yield the baseline as full power or none. A lower power is a mean, and becomes short runs of equal energy."""
        behind_kwh = 0.0
        for kw, hours in zip(model.values(self.baseline_kw), model.hours, strict=True):
            behind_kwh = behind_kwh + min(kw, self.max_kw) * hours if kw else 0.0
            on = behind_kwh > 1e-9
            behind_kwh -= on * self.max_kw * hours
            yield on * self.max_kw

    def _build_run(self, model: "SiteModel", run: _Run, window: range) -> dict[int, Any]:
        """Add one run's heating within its window. Return the on/off variables, or none if the run has no choice."""
        step_hours, need_hours = model.grid.step_minutes / 60, run.energy_kwh / self.max_kw
        if not window:
            return {}

        def whole_periods(hours: float) -> int:
            return max(0, math.ceil(hours / step_hours - _NEGLIGIBLE_SHARE))

        # The first period may be a short one: it counts only if it spares a whole period later.
        needed = max(1, whole_periods(need_hours))
        spared = needed - min(needed, whole_periods(need_hours - model.hours[window[0]]))
        if not run.movable or needed >= len(window):
            for t in window[: needed + 1 - spared]:
                model.draw(self.id, t, self.max_kw)
            return {}
        on = {t: model.binary() for t in window}
        model.require(model.total([(spared if t == window[0] else 1, on[t]) for t in window]) == needed)
        model.prefer_steady(on, [1.0] * len(on), self.max_kw)
        price = self.shift_price * step_hours / needed
        model.pay(f"{self.id}/shift", window[-1], -price * sum(range(needed)))
        for delay, t in enumerate(window):
            model.draw(self.id, t, self.max_kw, on[t])
            model.pay(f"{self.id}/shift", window[-1], price * delay, on[t])
            model.prefer_early(t, on[t], self.max_kw)
        return on
