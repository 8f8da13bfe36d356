"""The equations of a stationary battery (INVADE D5.4, chapter 3), free of any solver.

This is the only place that knows them. `battery.py` writes them as the planner's constraints, `battery_stepper.py`
evaluates them for given powers, and `optimizer/network/storage.py` writes them as a matrix.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar

if TYPE_CHECKING:
    from optimizer.aliases import Array
    from optimizer.assets.battery import Ageing

_Amount = TypeVar("_Amount", float, "Array")
_HOURS_PER_YEAR = 8760


class Taper(NamedTuple):
    """A power limit that falls in a straight line from `rated_kw` to zero over the last `span_kwh` of the range.

    With x the energy between the start of a period and that end of the range, span_kwh * power <= rated_kw * x.
    """

    rated_kw: float
    span_kwh: float


@dataclass(frozen=True, kw_only=True)
class BatteryModel:
    """A battery's change of energy, bounds on power and cost of wear, as coefficients.

    Power is on the AC side. In a period of h hours the battery charges c kW or discharges d kW, never both.

    Energy: stored' = stored + h * (charge_efficiency * c - d / discharge_efficiency). With an inverter curve, both
    efficiencies are multiplied by the inverter's at each of its points, and the change is linear between the points.

    Bounds: c <= charge_kw, d <= discharge_kw, and the state of charge stays between min_soc and max_soc. With soc
    taken at the period's start, the tapers are c <= charge_kw * (max_soc - soc) / (max_soc - charge_taper_soc) and
    d <= discharge_kw * (soc - min_soc) / (discharge_taper_soc - min_soc).

    Wear: throughput costs throughput_price * (c + d) * h. `segment_prices` gives the cycle ageing, and
    `calendar_prices` the calendar ageing. The ageing's `tuning_factor` multiplies both.

    The default size is for network studies, which take only the coefficients that do not depend on size.
    """

    charge_efficiency: float
    discharge_efficiency: float
    min_soc: float
    max_soc: float
    throughput_price: float
    ageing: "Ageing | None"
    capacity_kwh: float = 1.0
    charge_kw: float = 1.0
    discharge_kw: float = 1.0
    inverter_curve: tuple[tuple[float, float], ...] = ()  # share of the rated power, and the efficiency there
    charge_taper_soc: float | None = None
    discharge_taper_soc: float | None = None

    # Energy. The four conversions leave out the inverter curve, so they are linear: they also convert powers,
    # coefficients and solver variables.

    def stored_by(self, charged_kwh: _Amount) -> _Amount:
        """Return the energy that the cells gain when this much is charged."""
        return charged_kwh * self.charge_efficiency

    def drained_by(self, discharged_kwh: _Amount) -> _Amount:
        """Return the energy that the cells lose when this much is discharged."""
        return discharged_kwh / self.discharge_efficiency

    def needed_to_store(self, stored_kwh: _Amount) -> _Amount:
        """Return the energy that must be charged for the cells to gain this much."""
        return stored_kwh / self.charge_efficiency

    def delivered_from(self, stored_kwh: _Amount) -> _Amount:
        """Return the energy that is discharged when the cells lose this much."""
        return stored_kwh * self.discharge_efficiency

    def working_points_kw(self) -> list[tuple[float, float]]:
        """Return pairs of AC power and the rate at which the stored energy grows, from full discharge to full charge.

        The rate is linear between the points. Unlike the conversions above, it includes the inverter curve.
        """
        curve = self.inverter_curve or ((1.0, 1.0),)
        outs = [(-load * self.discharge_kw, 1 / self.delivered_from(inverter)) for load, inverter in reversed(curve)]
        ins = [(load * self.charge_kw, self.stored_by(inverter)) for load, inverter in curve]
        return [(power_kw, power_kw * factor) for power_kw, factor in (*outs, (0.0, 1.0), *ins)]

    # Bounds

    @property
    def min_kwh(self) -> float:
        return self.min_soc * self.capacity_kwh

    @property
    def max_kwh(self) -> float:
        return self.max_soc * self.capacity_kwh

    @property
    def usable_kwh(self) -> float:
        return self.capacity_kwh * (self.max_soc - self.min_soc)

    @property
    def charge_taper(self) -> Taper | None:
        if self.charge_taper_soc is None:
            return None
        return Taper(self.charge_kw, (self.max_soc - self.charge_taper_soc) * self.capacity_kwh)

    @property
    def discharge_taper(self) -> Taper | None:
        if self.discharge_taper_soc is None:
            return None
        return Taper(self.discharge_kw, (self.discharge_taper_soc - self.min_soc) * self.capacity_kwh)

    def widened_to(self, soc: float) -> Self:
        """Return the model with its range, and with it the tapers, stretched to include a state of charge."""
        return replace(self, min_soc=min(self.min_soc, soc), max_soc=max(self.max_soc, soc))

    # Wear

    def segment_prices(self) -> list[float]:
        """Return the cycle ageing of taking one stored kWh from each depth segment, cheapest first.

        The capacity is split into J equal segments. With R = replacement_price and
        f(x) = stress_factor * x ** stress_exponent, a kWh from segment j costs R * J * (f(j / J) - f((j - 1) / J)).
        A battery without ageing has one segment, which is free.
        """
        if not (ageing := self.ageing):
            return [0.0]
        count = ageing.segments
        stress = [ageing.stress_factor * (j / count) ** ageing.stress_exponent for j in range(count + 1)]
        scale = ageing.tuning_factor * ageing.replacement_price * count
        return [scale * (deep - shallow) for shallow, deep in pairwise(stress)]

    def segment_shares(self, soc: float) -> list[float]:
        """Split a share of the capacity over the depth segments, filling the cheapest first."""
        count = self.ageing.segments if self.ageing else 1
        return [min(1 / count, max(0.0, soc - j / count)) for j in range(count)]

    def usable_shares(self) -> list[float]:
        """Return the share of the capacity that a cycle over the whole range takes from each depth segment."""
        return self.segment_shares(self.max_soc - self.min_soc)

    def calendar_prices(self, hours: float) -> tuple[float, float]:
        """Return the calendar ageing over that time, for each kWh of capacity and for each kWh stored on average.

        Together they make replacement_price * capacity_kwh * hours / (8760 * calendar_years)
        * (calendar_base + calendar_soc * mean soc).
        """
        if not (ageing := self.ageing) or not ageing.calendar_years:
            return 0.0, 0.0
        price = ageing.tuning_factor * ageing.replacement_price / (ageing.calendar_years * _HOURS_PER_YEAR) * hours
        return price * ageing.calendar_base, price * ageing.calendar_soc
