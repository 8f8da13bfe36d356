"""A room with an electric heater (INVADE D5.4, chapter 6).

The temperature follows T' = T + (p - heat_loss_kw) * h / kwh_per_degree. It equals setpoint_c, except during an
activation, when it lies between min_c and max_c.

Activations are limited in number, in length and by a rest between them. They are counted by local day, and a series of
up to 25 hours is one day. An activation may run on past the end of the plan.
"""

import math
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from optimizer.assets.asset import Heater
from optimizer.signal import Flag, Signal, Varying
from optimizer.spec import Celsius, NonNegative, Positive, Spec, require_order

if TYPE_CHECKING:
    from optimizer.model import SiteModel


_NOTICEABLE_C = 0.025  # a room that is closer to its setpoint counts as being on it


class Activations(Spec):
    """The activations of a space heater that began before the plan."""

    today: int = Field(default=0, ge=0)
    running_minutes: NonNegative | None = None
    rested_minutes: NonNegative | None = None  # since the last one ended


class SpaceHeater(Heater):
    """An electric room heater that may leave its setpoint for a limited number of activations a day."""

    max_kw: Positive
    heat_loss_kw: Varying
    kwh_per_degree: Positive
    setpoint_c: Celsius
    min_c: Celsius
    max_c: Celsius
    initial_c: Celsius | None = None
    flex_allowed: Flag = Signal.of(1)
    max_activations_per_day: int = Field(default=4, ge=0)
    max_activation_minutes: NonNegative = 240
    min_rest_minutes: NonNegative = 60
    activation_price: NonNegative = 0

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        require_order(self, "min_c", "setpoint_c", "max_c")
        return self

    def unmanaged(self) -> Self:
        return self.model_copy(update={"flex_allowed": Signal.of(0)})

    def build(self, model: "SiteModel") -> None:
        """Add the power and the temperature of each period. Only an activation lets the room leave its setpoint."""
        state = model.problem.state
        active, stops = self._activations(model, state.activations.get(self.id, Activations()))
        before: Any = state.temperature_c.get(self.id, self.setpoint_c if self.initial_c is None else self.initial_c)
        shifts: list[Any] = []
        below_c, above_c, temperatures_c = self.min_c - self.setpoint_c, self.max_c - self.setpoint_c, []
        for t, (hours, loss_kw) in enumerate(zip(model.hours, model.values(self.heat_loss_kw), strict=True)):
            # `shift` is how far an activation has taken the room. Anything beyond that is a shortfall.
            power, shift = model.variable(0, self.max_kw), model.variable(below_c, above_c)
            per_kw = hours / self.kwh_per_degree
            model.require(shift >= below_c * active[t])
            model.require(shift <= above_c * active[t])
            # Implied once `active` is 0 or 1. They keep a fraction of an activation from moving the room at full speed.
            if t:
                model.require(shift - shifts[-1] >= -max(0.0, loss_kw) * per_kw * (active[t] + stops[t]))
                model.require(shift - shifts[-1] <= max(0.0, self.max_kw - loss_kw) * per_kw * (active[t] + stops[t]))
            after = model.comfort_band(
                self.id, t, self.setpoint_c + shift, self.setpoint_c + shift, self.kwh_per_degree
            )
            model.require(after == before + (power - loss_kw) * per_kw)
            model.draw(self.id, t, 1.0, power)
            temperatures_c.append(before := after)
            shifts.append(shift)
        # An activation that held the setpoint for as long as a rest would really be two.
        model.departs(shifts, active, _NOTICEABLE_C, max(1, math.ceil(self.min_rest_minutes / model.grid.step_minutes)))
        model.outputs[self.id] |= {"temperature_c": temperatures_c, "activated": active}

    def _activations(self, model: "SiteModel", past: Activations) -> tuple[list[Any], list[Any]]:
        """Add the rules on activations. Return, for each period, whether one runs and whether one has just stopped."""
        edges_s, allowed = model.grid.edges_s, model.values(self.flex_allowed)
        longest_s, rest_s = 60 * self.max_activation_minutes + 1, 60 * self.min_rest_minutes - 1
        ends_by_s = edges_s[0] + longest_s - 60 * past.running_minutes if past.running_minutes is not None else 0
        rested_s = edges_s[0] + rest_s - 60 * past.rested_minutes if past.rested_minutes is not None else 0
        active: list[Any] = []
        starts: list[Any] = []
        stops: list[Any] = []
        oldest_start = oldest_stop = 0
        for t, hours in enumerate(model.hours):
            running, start, stop = model.binary(), model.variable(0, 1), model.variable(0, 1)
            running.upper = float(allowed[t] > 0 and edges_s[t] >= rested_s)
            model.require(start - stop == running - (active[-1] if t else float(past.running_minutes is not None)))
            active.append(running)
            starts.append(start)
            stops.append(stop)
            while oldest_start <= t and edges_s[t + 1] - edges_s[oldest_start] > longest_s:
                oldest_start += 1
            while oldest_stop < t and edges_s[t] - edges_s[oldest_stop] >= rest_s:
                oldest_stop += 1
            # It started recently enough, or is the one that was running; and none has stopped too recently.
            model.require(running <= sum(starts[oldest_start:]) + float(edges_s[t + 1] <= ends_by_s))
            model.require(running + sum(stops[oldest_stop:]) <= 1)
            model.pay(f"{self.id}/activation", t, self.activation_price * hours, running)
            model.prefer_early(0, running, self.max_kw)
        # A plan of one day is one day, wherever it starts.
        one_day = sum(model.hours) <= 25
        for day in model.grid.grouped(lambda start: one_day or start.date()):
            left = max(0, self.max_activations_per_day - (past.today if day[0] == 0 else 0))
            model.require(sum(starts[t] for t in day) <= left)
        return active, stops
