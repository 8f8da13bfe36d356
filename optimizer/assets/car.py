"""Chargers and the cars on them (INVADE D5.4, chapter 4).

With s the share of the period for which the car is present, p = 0 or min_kw * s <= p <= max_kw * s. The last charging
period may have less, because the car stops by itself. The sum of p * h plus the unserved energy equals energy_kwh.

The cost is unserved_price * unserved, plus, in each period, shift_price * h for each kWh by which the car is behind
charging at full power from arrival. `control: on_off` makes min_kw equal to max_kw, and `none` charges at full power
from arrival.
"""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from optimizer.assets import uncertain_car
from optimizer.assets.asset import Asset
from optimizer.assets.uncertain_car import Uncertainty
from optimizer.electrical import Wiring
from optimizer.spec import Name, NonNegative, Positive, Spec, SpecError, require_order
from optimizer.wiring import Phases, Voltage

if TYPE_CHECKING:
    from optimizer.model import SiteModel

LEAST_CURRENT_A = 6  # no AC car charges below it


class Session(Spec):
    """One car's stay at a charger, and the energy that it needs."""

    charger: Name
    connector: int | None = Field(default=None, ge=1)
    arrival: AwareDatetime
    departure: AwareDatetime
    energy_kwh: NonNegative  # still wanted when the plan starts
    priority: bool = False
    charging: bool = False  # at the moment the plan starts
    uncertainty: Uncertainty | None = None

    @model_validator(mode="after")
    def _stays(self) -> Self:
        if self.departure.timestamp() <= self.arrival.timestamp():
            raise SpecError(("departure",), "is not after the arrival")
        return self


class Charger(Asset):
    """A charging station with one or more connectors."""

    max_kw: Positive  # of each connector
    min_kw: NonNegative | None = None
    phases: Phases = 3
    voltage_v: Voltage = 230
    connectors: int = Field(default=1, ge=1, le=16)
    station_kw: Positive | None = None  # of all connectors together
    control: Literal["smooth", "on_off", "none"] = "smooth"
    shift_price: NonNegative = 0
    unserved_price: NonNegative | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        require_order(self, "min_kw", "max_kw")
        return self

    @property
    def supply(self) -> Wiring:
        """The charger's phases and voltage, for converting between current and power."""
        return Wiring(self.phases, self.voltage_v)

    @property
    def least_kw(self) -> float:
        """The lowest power above zero."""
        if self.control != "smooth":
            return self.max_kw
        return min(self.max_kw, self.supply.power_kw(LEAST_CURRENT_A)) if self.min_kw is None else self.min_kw

    def unmanaged(self) -> Self:
        return self.model_copy(update={"control": "none", "station_kw": None})

    def build(self, model: "SiteModel") -> None:
        for index in model.problem.sessions_by_charger.get(self.id, ()):
            if model.problem.sessions[index].uncertainty:
                uncertain_car.build(model, self, index)
            else:
                self._build_session(model, index)

    def _build_session(self, model: "SiteModel", index: int) -> None:
        """Add a car whose departure and need are certain."""
        session, hours = model.problem.sessions[index], model.hours
        shares = model.grid.shares(session.arrival.timestamp(), session.departure.timestamp())
        at_once_kw, left_kwh = {}, session.energy_kwh
        for t, share in shares.items():
            at_once_kw[t] = min(self.max_kw * share, max(0.0, left_kwh) / hours[t])
            left_kwh -= at_once_kw[t] * hours[t]
        if self.control == "none":
            power = {t: model.variable(kw, kw) for t, kw in at_once_kw.items()}
        else:
            power = {t: model.variable(0, self.max_kw * share) for t, share in shares.items()}
            least_kw = [max(self.least_kw, self.max_kw / 10) * share for share in shares.values()]
            running = session.charging and 0 in power
            model.prefer_steady(power, least_kw, self.max_kw, running=running, stops_itself=True)
            if self.least_kw:
                minimum_kw = [self.least_kw * share for share in shares.values()]
                model.minimum_power(power, minimum_kw, session.energy_kwh)
        model.sessions[index].power = {t: (1.0, kw) for t, kw in power.items()}

        last = max(shares, default=model.grid.periods - 1)
        unserved = model.variable(0, session.energy_kwh)
        model.require_sum([(1, unserved), *((hours[t], kw) for t, kw in power.items())], session.energy_kwh)
        price, _ = model.unserved_prices(self.unserved_price, risky=False)
        model.pay(f"{self.id}/unserved", last, price, unserved)
        model.report_shortfall("unserved", self.id, min(shares, default=last), unserved)
        model.unserved[0].terms.append((1, unserved))

        # Cars that leave sooner go first, so that equal prices do not shuffle them from period to period.
        urgency = 1 + model.problem.departure_ranks[index]
        hours_left, shift = sum(hours[t] for t in shares), f"{self.id}/shift"
        for t, kw in power.items():
            model.draw(self.id, t, 1.0, kw)
            model.prefer_early(t, kw, urgency)
            # A kWh taken now is no longer behind for the rest of the stay.
            ahead_kwh_hours = hours[t] * hours_left
            model.pay(shift, last, self.shift_price * ahead_kwh_hours * at_once_kw[t])
            model.pay(shift, last, -self.shift_price * ahead_kwh_hours, kw)
            if session.priority:
                model.priority_delay.append((-ahead_kwh_hours, kw))
            hours_left -= hours[t]
