"""A heat pump in a building of one thermal mass and one resistance to the outdoors (InterFlex D5.6, 5.3).

With e = exp(-h / time_constant_hours), the temperature follows T' = e * T + (1 - e) * (outdoor_c + cop * p /
loss_kw_per_degree), within min_c and max_c. It ends at or above the setpoint.

The pump is not turned down below min_kw, or below the power that holds the setpoint where that is less. With `can_stop`
it is either off or at min_kw or more.
"""

import math
from typing import TYPE_CHECKING, Any, Self

from pydantic import model_validator

from optimizer.assets.asset import Heater
from optimizer.plan import Rank
from optimizer.signal import Factor, Signal, Varying
from optimizer.spec import Celsius, NonNegative, Positive, require_order

if TYPE_CHECKING:
    from optimizer.model import SiteModel
    from optimizer.problem import Problem

_BALANCING_BAND = 0.1  # the goal `balance` may use this share more or less energy than holding the setpoint


class HeatPump(Heater):
    """A heat pump whose building may be kept anywhere between `min_c` and `max_c`."""

    max_kw: Positive
    min_kw: NonNegative = 0
    can_stop: bool = False  # it may switch off, and not only turn down to min_kw
    cop: Factor = Signal.of(3)
    outdoor_c: Varying
    loss_kw_per_degree: Positive
    time_constant_hours: Positive
    min_c: Celsius
    max_c: Celsius
    setpoint_c: Celsius | None = None  # unset: the middle of the band
    initial_c: Celsius | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        require_order(self, "min_c", "setpoint_c", "max_c")
        require_order(self, "min_kw", "max_kw")
        return self

    @property
    def reference_c(self) -> float:
        return (self.min_c + self.max_c) / 2 if self.setpoint_c is None else self.setpoint_c

    def start_c(self, problem: "Problem") -> float:
        return problem.state.temperature_c.get(self.id, self.reference_c if self.initial_c is None else self.initial_c)

    def response(self, hours: float, outdoor_c: float, cop: float) -> tuple[float, float, float]:
        """Return `kept`, `drift_c` and `gain`, so that T' = kept * T + drift_c + gain * p after that time."""
        kept = math.exp(-hours / self.time_constant_hours)
        return kept, (1 - kept) * outdoor_c, (1 - kept) * cop / self.loss_kw_per_degree

    def responses(self, problem: "Problem") -> list[tuple[float, float, float]]:
        return list(map(self.response, problem.grid.hours, problem.values(self.outdoor_c), problem.values(self.cop)))

    def unmanaged(self) -> Self:
        return self.model_copy(update={"min_c": self.reference_c, "max_c": self.reference_c, "min_kw": 0})

    def build(self, model: "SiteModel") -> None:
        """Add the power and the temperature of each period, and require the plan to end at or above the setpoint."""
        before: Any = self.start_c(model.problem)
        coolest_c, reference_kwh, power, temperatures_c = before, 0.0, {}, []
        for t, (kept, drift_c, gain) in enumerate(self.responses(model.problem)):
            holding_kw = min(self.max_kw, max(0.0, ((1 - kept) * self.reference_c - drift_c) / gain))
            reference_kwh += holding_kw * model.hours[t]
            # In mild weather the pump's own thermostat takes it below its minimum.
            least_kw = 0.0 if self.can_stop else min(self.min_kw, holding_kw)
            power[t] = model.variable(least_kw, self.max_kw)
            # A house that the weather alone makes too warm does not count as a shortfall.
            coolest_c = max(self.min_c, kept * coolest_c + drift_c + gain * least_kw)
            after = model.comfort_band(self.id, t, self.min_c, max(self.max_c, coolest_c), model.hours[t] / gain)
            model.require(after == kept * before + drift_c + gain * power[t])
            model.draw(self.id, t, 1.0, power[t])
            temperatures_c.append(before := after)
        if self.can_stop and self.min_kw:
            model.minimum_power(power, [self.min_kw] * len(power))
        model.outputs[self.id]["temperature_c"] = temperatures_c
        # Ending cold would be a saving borrowed from the next plan.
        size = self.loss_kw_per_degree * self.time_constant_hours
        model.require(
            before + model.shortfall("final_heat", self.id, len(power) - 1, Rank.FINAL_STATE, size) >= self.reference_c
        )
        if model.problem.planning.goal == "balance":
            used_kwh, outside_kwh = model.total([(model.hours[t], kw) for t, kw in power.items()]), model.variable()
            model.require(used_kwh - outside_kwh <= (1 + _BALANCING_BAND) * reference_kwh)
            model.require(used_kwh + outside_kwh >= (1 - _BALANCING_BAND) * reference_kwh)
            model.forgone_kwh.append((1, outside_kwh))
