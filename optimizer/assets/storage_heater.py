"""A night storage heater: a core that is charged when allowed, and gives heat on demand (InterFlex D5.6, 2.2).

The stored heat follows stored' = (1 - loss_per_hour) ** h * stored + (p - heat_demand_kw) * h, between 0 and
capacity_kwh. Demand that it cannot meet is a shortfall. It ends at or above `final_soc`, or else `initial_soc`.
"""

from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field

from optimizer.assets.asset import Heater
from optimizer.plan import Rank
from optimizer.signal import Amount, Flag, Signal
from optimizer.spec import Positive, Share

if TYPE_CHECKING:
    from optimizer.model import SiteModel


class StorageHeater(Heater):
    """A night storage heater, which may be charged at any time that `charge_allowed` permits."""

    max_kw: Positive
    capacity_kwh: Positive
    heat_demand_kw: Amount
    loss_per_hour: float = Field(default=0, ge=0, lt=1)  # the share of the stored heat that is wasted
    charge_allowed: Flag = Signal.of(1)
    initial_soc: Share = 0.5
    final_soc: Share | None = None
    control: Literal["on_off", "none"] = "on_off"

    def unmanaged(self) -> Self:
        return self.model_copy(update={"control": "none", "final_soc": 0})

    def kept(self, hours: float) -> float:
        """Return the share of the stored heat that is not lost in that time."""
        return float((1 - self.loss_per_hour) ** hours)

    def build(self, model: "SiteModel") -> None:
        """Add the power and the stored heat of each period, and the least heat that must be left at the end."""
        before: Any = model.problem.state.soc.get(self.id, self.initial_soc) * self.capacity_kwh
        unmanaged_kwh, socs, powers = before, [], []
        allowed, demands_kw = model.values(self.charge_allowed), model.values(self.heat_demand_kw)
        for t, hours in enumerate(model.hours):
            # Left alone, it charges whenever it may, until it is full.
            unmanaged_kwh = self.kept(hours) * unmanaged_kwh - demands_kw[t] * hours
            most_kw = self.max_kw if allowed[t] else 0.0
            filling_kw = min(most_kw, (self.capacity_kwh - unmanaged_kwh) / hours)
            unmanaged_kwh = max(0.0, unmanaged_kwh + filling_kw * hours)
            # The relay is on for part of the period, so any mean power can be had.
            power = model.variable(filling_kw, filling_kw) if self.control == "none" else model.variable(0, most_kw)
            missing_kw = model.shortfall("heat", self.id, t, Rank.COMFORT, hours)
            missing_kw.upper = demands_kw[t]
            after = model.variable(0, self.capacity_kwh)
            model.require(after == self.kept(hours) * before + hours * (power + missing_kw - demands_kw[t]))
            model.draw(self.id, t, 1.0, power)
            model.prefer_early(t, power)
            powers.append(power)
            socs.append((before := after) / self.capacity_kwh)
        if self.control != "none":
            model.prefer_steady(dict(enumerate(powers)), [self.max_kw / 10] * len(powers), self.max_kw)
        model.outputs[self.id]["soc"] = socs
        final_kwh = (self.initial_soc if self.final_soc is None else self.final_soc) * self.capacity_kwh
        model.require(before + model.shortfall("final_soc", self.id, len(socs) - 1, Rank.FINAL_STATE) >= final_kwh)
