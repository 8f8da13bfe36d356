"""One trading day as the battery finds it, and the planner's problems for it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from optimizer.assets.battery import Battery
from optimizer.ceilings import consumption_limits_kw, export_limits_kw
from optimizer.market.settlement import Array
from optimizer.market.terms import Imbalance, Trading
from optimizer.problem import Planning, Problem, State
from optimizer.signal import Signal
from optimizer.spec import LARGEST
from optimizer.tariff.terms import Tariff
from optimizer.timegrid import TimeGrid
from optimizer.wiring import CONNECTION, Connection

HOURS = 0.25


@dataclass(frozen=True)
class Day:
    """In quarters, up to a local midnight."""

    grid: TimeGrid
    battery: Battery
    price: Array  # day-ahead
    fee: Array  # on each kWh that is imported
    rest_kw: Array  # all of the site but this battery
    import_kw: Array
    export_kw: Array

    @classmethod
    def within(cls, problem: Problem, part: slice, battery: Battery, rest_kw: Array) -> Self:
        """Some quarters of a site's problem."""
        tariff, limits_kw = problem.tariff, consumption_limits_kw(problem)
        starts, import_kw = problem.grid.starts[part], np.array(limits_kw[CONNECTION][part])
        # Trading never raises a fee on the peak.
        paid_kw = [tariff.subscribed_kw] if tariff.subscribed_kw is not None and tariff.overconsumption_price else []
        if tariff.peak_price:
            paid_kw.append(max(problem.state.peak_kw or tariff.peak_so_far_kw, tariff.expected_peak_kw, rest_kw.max()))
        import_kw = np.minimum(import_kw, np.maximum(rest_kw, min([LARGEST, *paid_kw])))
        wire_kw = min([LARGEST, *(min(limits_kw[name][part]) for name in problem.circuits_above(battery.circuit))])
        traded = {
            "circuit": None,
            "charge_kw": min(battery.charge_kw, wire_kw),
            "discharge_kw": min(battery.discharge_kw, wire_kw),
            "final_soc": min(max(battery.initial_soc, battery.min_soc), battery.max_soc),
            "stored_price": None,
            "ageing": battery.ageing and battery.ageing.model_copy(update={"calendar_years": None}),
        }
        return cls(
            TimeGrid(start=starts[0], step_minutes=15, periods=len(starts), timezone=problem.grid.timezone),
            battery.model_copy(update=traded),
            np.array(problem.values(tariff.buy)[part]),
            np.add(problem.values(tariff.grid_fee)[part], problem.values(tariff.tax)[part]),
            rest_kw,
            import_kw,
            np.minimum(LARGEST, export_limits_kw(problem)[part]),
        )

    def with_battery(self, **keys: object) -> Self:
        return replace(self, battery=self.battery.model_copy(update=keys))

    def schedule_problem(self, step_minutes: int, soc: float | None = None) -> Problem:
        """Level 1 (chapter 3). The battery's power is the same throughout each period of the prices."""
        size = step_minutes // 15

        def periods(values: Array) -> Array:
            return values.reshape(-1, size)

        rest_kw = periods(self.rest_kw).mean(1)
        # Each limit has to hold in the worst quarter of its period.
        series = {
            "price": periods(self.price).mean(1),
            "fee": periods(self.fee).mean(1),
            "rest": rest_kw,
            "import": np.clip(periods(self.import_kw - self.rest_kw).min(1) + rest_kw, 0, LARGEST),
            "export": np.clip(periods(self.export_kw + self.rest_kw).min(1) - rest_kw, 0, LARGEST),
        }
        return self._problem(series, step_minutes, Trading(), soc)

    def foresight_problem(self, scheduled_kw: Array, shortage: Array, surplus: Array) -> Problem:
        """The best deviations from a schedule, with every imbalance price known."""
        rows = zip(scheduled_kw.tolist(), shortage.tolist(), surplus.tolist(), strict=True)
        imbalance = tuple(Imbalance(scheduled_kw=kw, shortage_price=a, surplus_price=b) for kw, a, b in rows)
        series = {"price": 0 * self.price, "fee": self.fee, "rest": self.rest_kw}
        series |= {"import": self.import_kw, "export": self.export_kw}
        return self._problem(series, 15, Trading(imbalance=imbalance), None)

    def _problem(self, series: dict[str, Array], step_minutes: int, trading: Trading, soc: float | None) -> Problem:
        grid, column = self.grid, Signal.of
        return Problem(
            grid=TimeGrid(
                start=grid.start, step_minutes=step_minutes, periods=len(series["rest"]), timezone=grid.timezone
            ),
            series={name: values.tolist() for name, values in series.items()},
            site=Connection(load_kw=column("rest"), import_limit_kw=column("import"), export_limit_kw=column("export")),
            tariff=Tariff(buy=column("price"), sell=column("price"), grid_fee=column("fee")),
            planning=Planning(improve_seconds=5),
            batteries=(self.battery,),
            state=State(soc={self.battery.id: self.battery.final_soc or 0.0 if soc is None else soc}),
            trading=trading,
        )
