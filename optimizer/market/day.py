"""The inputs of one trading day, and the planner's problems for it.

The day-ahead schedule and the upper bound with perfect foresight are both solved by the planner, on its battery model.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from optimizer.aliases import Array
from optimizer.assets.battery import Battery
from optimizer.ceilings import consumption_limits_kw, export_limits_kw
from optimizer.lines import BUILDING, LineRoom, Load, line_limits
from optimizer.market.terms import Imbalance, Trading
from optimizer.problem import Planning, Problem, State
from optimizer.signal import Signal
from optimizer.spec import LARGEST
from optimizer.tariff.terms import Tariff
from optimizer.timegrid import TimeGrid
from optimizer.wiring import CONNECTION, Connection


def _line_room_kw(problem: Problem, battery: Battery) -> list[Array]:
    """Return the most that a battery's lines let it charge and discharge, beside the building and the generators."""
    powers_kw = {Load(g.id): -np.array(problem.values(g.forecast_kw)) for g in problem.generators}
    room = LineRoom(line_limits(problem), powers_kw | {BUILDING: np.array(problem.values(problem.site.load_kw))})
    return [np.broadcast_to(room.room_kw(Load(battery.id), way), problem.grid.periods) for way in (1, -1)]


@dataclass(frozen=True)
class TradingDay:
    """A battery, its prices and its limits in each quarter-hour up to a local midnight."""

    grid: TimeGrid
    battery: Battery
    price: Array  # day-ahead
    fee: Array  # on each kWh that is imported
    rest_kw: Array  # all of the site but this battery
    import_kw: Array
    export_kw: Array
    peak_terms: Tariff  # only its fees on the peak and on subscribed power

    @classmethod
    def within(cls, problem: Problem, part: slice, battery: Battery, rest_kw: Array) -> Self:
        """Make a trading day from some quarter-hours of a site's problem.

        The battery is limited by its circuits and lines, must end at `initial_soc`, and has no calendar ageing.
        """
        tariff, limits_kw = problem.tariff, consumption_limits_kw(problem)
        starts = problem.grid.starts[part]
        paid_kw = max(problem.peak_so_far_kw, tariff.expected_peak_kw)
        keys = ("subscribed_kw", "overconsumption_price", "peak_price", "peak_basis")
        # A taper lets a battery come near an end of its range, but never reach it.
        margin = 0.02 * (battery.max_soc - battery.min_soc)
        low_soc = battery.min_soc + margin * (battery.discharge_taper_soc is not None)
        midnight_soc = min(
            max(battery.initial_soc, low_soc), battery.max_soc - margin * (battery.charge_taper_soc is not None)
        )
        circuit_kw = min([LARGEST, *(min(limits_kw[name][part]) for name in problem.circuits_above(battery.circuit))])
        up_kw, down_kw = (room_kw[part] for room_kw in _line_room_kw(problem, battery))
        # The room on its lines becomes a limit on the exchange. Where that is negative, it limits the battery.
        import_kw, export_kw = rest_kw + up_kw, down_kw - rest_kw
        traded = {
            "circuit": None,
            "charge_kw": min(battery.charge_kw, circuit_kw, *up_kw[import_kw < 0].tolist()),
            "discharge_kw": min(battery.discharge_kw, circuit_kw, *down_kw[export_kw < 0].tolist()),
            "initial_soc": midnight_soc,
            "final_soc": midnight_soc,
            "stored_price": None,
            "ageing": battery.ageing and battery.ageing.model_copy(update={"calendar_years": None}),
        }
        return cls(
            TimeGrid(start=starts[0], step_minutes=15, periods=len(starts), timezone=problem.grid.timezone),
            battery.model_copy(update=traded),
            np.array(problem.values(tariff.buy)[part]),
            np.add(problem.values(tariff.grid_fee)[part], problem.values(tariff.tax)[part]),
            rest_kw,
            np.minimum(import_kw.clip(0, LARGEST), limits_kw[CONNECTION][part]),
            # An export that the site has by itself is not absorbed by the battery's losses.
            np.clip(np.minimum(export_kw.clip(0), export_limits_kw(problem)[part]), -rest_kw, LARGEST),
            Tariff(peak_so_far_kw=paid_kw, **{key: getattr(tariff, key) for key in keys}),
        )

    def with_battery(self, **keys: object) -> Self:
        return replace(self, battery=self.battery.model_copy(update=keys))

    def having_peaked(self, paid_kw: float) -> Self:
        """Return the day with another peak that has already been paid for."""
        return replace(self, peak_terms=self.peak_terms.model_copy(update={"peak_so_far_kw": paid_kw}))

    def under(self, scheduled_kw: Array) -> Self:
        """Return the day for deviating from a schedule, with limits that raise no fee that the schedule kept down."""
        terms, most_kw = self.peak_terms, self.import_kw
        if terms.subscribed_kw is not None and terms.overconsumption_price:
            most_kw = np.minimum(most_kw, np.maximum(terms.subscribed_kw, scheduled_kw))
        if terms.peak_price:
            most_kw = np.minimum(most_kw, max(terms.peak_so_far_kw, scheduled_kw.max()))
        return replace(self, import_kw=most_kw, peak_terms=Tariff())

    def schedule_problem(self, step_minutes: int, soc: float | None = None) -> Problem:
        """Return the problem of the day-ahead schedule (chapter 3), with one power for each period of the prices."""
        return self._problem(self.price, Trading(steady_periods=step_minutes // 15), soc)

    def scheduled_kw(self, battery_kw: Array, step_minutes: int) -> Array:
        """Return the schedule of the whole connection, as a mean over each period of the prices."""
        size = step_minutes // 15
        return np.repeat((self.rest_kw + battery_kw).reshape(-1, size).mean(1), size)

    def foresight_problem(self, scheduled_kw: Array, shortage: Array, surplus: Array) -> Problem:
        """Return the problem of the best deviations from a schedule, with every imbalance price known."""
        rows = zip(scheduled_kw.tolist(), shortage.tolist(), surplus.tolist(), strict=True)
        imbalance = tuple(Imbalance(scheduled_kw=kw, shortage_price=a, surplus_price=b) for kw, a, b in rows)
        return self._problem(0 * self.price, Trading(imbalance=imbalance), None)

    def _problem(self, price: Array, trading: Trading, soc: float | None) -> Problem:
        """Return the planner's problem for this battery alone, with one price for import and export."""
        series = {
            "price": price,
            "fee": self.fee,
            "rest": self.rest_kw,
            "import": self.import_kw,
            "export": self.export_kw,
        }
        column = Signal.of
        return Problem(
            grid=self.grid,
            series={name: values.tolist() for name, values in series.items()},
            site=Connection(load_kw=column("rest"), import_limit_kw=column("import"), export_limit_kw=column("export")),
            tariff=self.peak_terms.model_copy(
                update={"buy": column("price"), "sell": column("price"), "grid_fee": column("fee")}
            ),
            planning=Planning(improve_seconds=5),
            batteries=(self.battery,),
            state=State(soc={} if soc is None else {self.battery.id: soc}),
            trading=trading,
        )
