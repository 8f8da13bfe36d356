"""A stationary battery's site file keys, and its part in the planner's model.

The equations are those of `BatteryModel`. This file adds what only a plan needs: the state at its end, and the return
from a state of charge outside the range.
"""

from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from optimizer.assets.asset import WiredAsset
from optimizer.assets.battery_model import BatteryModel
from optimizer.plan import Rank
from optimizer.spec import Efficiency, NonNegative, Number, Positive, Share, Spec, SpecError, require_order

if TYPE_CHECKING:
    from optimizer.model import SiteModel


class Ageing(Spec):
    """The cost of a battery's ageing, by the depth of its cycles and, with `calendar_years`, by time."""

    replacement_price: NonNegative  # per kWh of capacity
    segments: int = Field(default=4, ge=1, le=32)
    # One cycle of depth d uses up stress_factor * d ** stress_exponent of the battery. These suit NMC cells.
    stress_factor: Share = 5.24e-4
    stress_exponent: float = Field(default=2.03, ge=1, le=5)
    calendar_years: Positive | None = None
    # With these two, an idle, half-full battery lasts calendar_years. They are this project's own, not INVADE's.
    calendar_base: NonNegative = 0.3
    calendar_soc: NonNegative = 1.4
    tuning_factor: NonNegative = 1


class EfficiencyPoint(Spec):
    """The inverter's efficiency at one share of its rated power."""

    load: float = Field(gt=0, le=1)  # share of the rated power
    efficiency: Efficiency


class Cells(Spec):
    """The properties of a battery that do not depend on its size. Network files have these keys too."""

    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    min_soc: Share = 0.1
    max_soc: Share = 0.9
    initial_soc: Share = 0.5
    throughput_price: NonNegative = 0
    ageing: Ageing | None = None

    @property
    def equations(self) -> BatteryModel:
        """The battery model for these keys. It is not cached, because `model_copy` would keep a stale one."""
        return BatteryModel(
            charge_efficiency=self.charge_efficiency,
            discharge_efficiency=self.discharge_efficiency,
            min_soc=self.min_soc,
            max_soc=self.max_soc,
            throughput_price=self.throughput_price,
            ageing=self.ageing,
        )


class Battery(Cells, WiredAsset):
    """A stationary battery. Its powers are on the AC side."""

    capacity_kwh: Positive
    charge_kw: NonNegative
    discharge_kw: NonNegative
    inverter_efficiency: tuple[EfficiencyPoint, ...] = Field(default=(), max_length=12)
    final_soc: Share | None = None
    stored_price: Number | None = None  # what a kWh in the battery is worth at the end
    charge_taper_soc: Share | None = None
    discharge_taper_soc: Share | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        require_order(self, "min_soc", "final_soc", "max_soc")
        require_order(self, "min_soc", "discharge_taper_soc", "max_soc")
        require_order(self, "min_soc", "charge_taper_soc", "max_soc")
        loads = [point.load for point in self.inverter_efficiency]
        if loads and (loads != sorted(set(loads)) or loads[-1] != 1):
            raise SpecError(("inverter_efficiency",), "the loads must rise from point to point and end at 1")
        return self

    @property
    def min_final_soc(self) -> float | None:
        """The least state of charge at the plan's end. It defaults to `initial_soc`, unless the end has a price."""
        if self.final_soc is None and self.stored_price is None:
            return min(self.initial_soc, self.max_soc)
        return self.final_soc

    @property
    def equations(self) -> BatteryModel:
        return replace(
            super().equations,
            capacity_kwh=self.capacity_kwh,
            charge_kw=self.charge_kw,
            discharge_kw=self.discharge_kw,
            inverter_curve=tuple((point.load, point.efficiency) for point in self.inverter_efficiency),
            charge_taper_soc=self.charge_taper_soc,
            discharge_taper_soc=self.discharge_taper_soc,
        )

    def unmanaged(self) -> Self:
        return self.model_copy(
            update={"charge_kw": 0, "discharge_kw": 0, "final_soc": None, "stored_price": self.stored_price or 0}
        )

    def build(self, model: "SiteModel") -> None:
        """Write the equations of `BatteryModel` as constraints and costs, period by period."""
        size_kwh, start_soc = self.capacity_kwh, model.problem.state.soc.get(self.id, self.initial_soc)
        # A battery found outside its range may stay there; it cannot make the plan impossible.
        equations = self.equations.widened_to(start_soc)
        min_kwh, max_kwh = equations.min_kwh, equations.max_kwh
        charge_taper, discharge_taper = equations.charge_taper, equations.discharge_taper
        stored_kwh: list[Any] = [start_soc * size_kwh]
        powers = []
        for t, hours in enumerate(model.hours):
            charge, discharge = model.variable(0, equations.charge_kw), model.variable(0, equations.discharge_kw)
            for sign, power in ((1.0, charge), (-1.0, discharge)):
                model.draw(self.id, t, sign, power)
                model.pay(f"{self.id}/throughput", t, equations.throughput_price * hours, power)
                model.prefer_early(t, power)
            before, after = stored_kwh[-1], model.variable(min_kwh, max_kwh)
            model.require(after == before + hours * _stored_kw(model, equations, charge, discharge))
            if not equations.inverter_curve:
                # These follow from going one way at a time. They keep a relaxed plan from cycling a full battery.
                model.require(before + equations.stored_by(hours) * charge <= max_kwh)
                model.require(before - equations.drained_by(hours) * discharge >= min_kwh)
            if charge_taper:
                rated_kw, span_kwh = charge_taper
                model.require(span_kwh * charge + rated_kw * before <= rated_kw * max_kwh)
            if discharge_taper:
                rated_kw, span_kwh = discharge_taper
                model.require(span_kwh * discharge <= rated_kw * (before - min_kwh))
            self._return_to_range(model, start_soc, charge, discharge, after)
            stored_kwh.append(after)
            powers.append((charge, discharge))
        for one_way, rated_kw in zip(zip(*powers, strict=True), (self.charge_kw, self.discharge_kw), strict=True):
            model.prefer_steady(dict(enumerate(one_way)), [rated_kw / 10] * len(powers), rated_kw)
        model.outputs[self.id]["soc"] = [kwh / size_kwh for kwh in stored_kwh[1:]]
        self._end(model, start_soc, stored_kwh[-1])
        if self.ageing:
            self._add_ageing(model, equations, start_soc, stored_kwh)

    def _return_to_range(self, model: "SiteModel", start_soc: float, charge: Any, discharge: Any, after: Any) -> None:
        """Let a battery that starts outside its range move only towards it, until it is inside."""
        for sign, edge_soc, away in ((1, self.min_soc, discharge), (-1, self.max_soc, charge)):
            if (outside_soc := sign * (edge_soc - start_soc)) > 0:
                outside_kwh = model.variable(0, outside_soc * self.capacity_kwh)
                model.require(outside_kwh >= sign * (edge_soc * self.capacity_kwh - after))
                model.one_of([away], [outside_kwh])

    def _end(self, model: "SiteModel", start_soc: float, end_kwh: Any) -> None:
        """Add the value of the energy that is left at the plan's end, and the least that must be left."""
        last, size_kwh, final_soc = model.grid.periods - 1, self.capacity_kwh, self.min_final_soc
        if self.stored_price is not None:
            model.pay(f"{self.id}/stored", last, self.stored_price * start_soc * size_kwh)
            model.pay(f"{self.id}/stored", last, -self.stored_price, end_kwh)
        if final_soc is not None:
            # Standing still reaches the start, so that much is certain. The rest yields to the limits.
            end_kwh.lower = max(end_kwh.lb, min(start_soc, final_soc) * size_kwh)
            model.require(
                end_kwh + model.shortfall("final_soc", self.id, last, Rank.FINAL_STATE) >= final_soc * size_kwh
            )
            if model.problem.trading:  # the next day's schedule counts on no more than this
                model.require(
                    end_kwh - model.shortfall("final_soc", self.id, last, Rank.FINAL_STATE) <= final_soc * size_kwh
                )

    def _add_ageing(self, model: "SiteModel", equations: BatteryModel, start_soc: float, stored_kwh: list[Any]) -> None:
        """Add the costs of cycle and calendar ageing. The initial energy fills the cheapest depth segments."""
        prices = equations.segment_prices()
        segment_kwh, calendar_item = self.capacity_kwh / len(prices), f"{self.id}/calendar_ageing"
        before: list[Any] = [share * self.capacity_kwh for share in equations.segment_shares(start_soc)]
        for t, hours in enumerate(model.hours):
            after = [model.variable(0, segment_kwh) for _ in prices]
            model.require(sum(after) == stored_kwh[t + 1])
            for price, held_before, held_after in zip(prices, before, after, strict=True):
                taken_kwh = model.variable()
                model.require(taken_kwh + held_after >= held_before)
                model.pay(f"{self.id}/cycle_ageing", t, price, taken_kwh)
            before = after
            capacity_price, stored_price = equations.calendar_prices(hours)
            model.pay(calendar_item, t, capacity_price * self.capacity_kwh)
            # The mean stored energy is half that at the period's end plus half that at its start.
            model.pay(calendar_item, t, stored_price / 2, stored_kwh[t + 1])
            if t:
                model.pay(calendar_item, t, stored_price / 2, stored_kwh[t])
            else:
                model.pay(calendar_item, t, stored_price / 2 * stored_kwh[0])


def _stored_kw(model: "SiteModel", equations: BatteryModel, charge: Any, discharge: Any) -> Any:
    """Return the rate at which the stored energy grows, and forbid charging and discharging at once."""
    if not equations.inverter_curve:
        if equations.charge_kw and equations.discharge_kw:
            model.require(charge / equations.charge_kw + discharge / equations.discharge_kw <= 1)
            model.one_of([charge], [discharge])
        return equations.stored_by(charge) - equations.drained_by(discharge)
    # The working point is a mix of two neighbours on the curve from full discharge to full charge.
    points = [(*point, model.variable(0, 1)) for point in equations.working_points_kw()]
    mixes = [mix for *_, mix in points]
    model.require(sum(mixes) == 1)
    model.one_of(*pairwise(mixes))
    model.require(charge == sum(max(0.0, power_kw) * mix for power_kw, _, mix in points))
    model.require(discharge == sum(max(0.0, -power_kw) * mix for power_kw, _, mix in points))
    return sum(stored_kw * mix for _, stored_kw, mix in points)
