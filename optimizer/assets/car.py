"""Chargers and the cars on them (INVADE D5.4, chapter 4).

With s the share of the period for which the car is present, p = 0 or min_kw * s <= p <= max_kw * s. The last charging
period may have less, because the car stops by itself. The sum of p * h plus the unserved energy equals energy_kwh.

The cost is unserved_price * unserved, plus, in each period, shift_price * h for each kWh by which the car is behind
charging at full power from arrival. `control: on_off` makes min_kw equal to max_kw, and `none` charges at full power
from arrival. Without `allow_pause`, p = 0 is allowed only once the car is full.

All of this is at the outlet. The grid gives p / efficiency.
"""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from optimizer.assets import uncertain_car
from optimizer.assets.asset import WiredAsset
from optimizer.assets.uncertain_car import Uncertainty
from optimizer.electrical import Wiring
from optimizer.spec import Efficiency, Name, NonNegative, Positive, Spec, SpecError, require_order
from optimizer.wiring import Connection, Voltage

if TYPE_CHECKING:
    from optimizer.model import SiteModel

LEAST_CURRENT_A = 6  # no AC car charges below it
_DC_EFFICIENCY = 0.92  # cautious, since it covers cooling and standby too
_DC_MIN_KW = 5
_NEGLIGIBLE_KWH = 1e-3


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
    max_kw: Positive | None = None  # where the car takes less than the charger gives
    # The charger's phases that the car uses, counted from 0. Unset: all of them.
    phases: tuple[int, ...] | None = Field(default=None, min_length=1, max_length=3)

    @model_validator(mode="after")
    def _stays(self) -> Self:
        if self.departure.timestamp() <= self.arrival.timestamp():
            raise SpecError(("departure",), "is not after the arrival")
        return self


class Charger(WiredAsset):
    """A charging station with one or more connectors."""

    max_kw: Positive  # of each connector
    min_kw: NonNegative | None = None
    current_type: Literal["ac", "dc"] = "ac"  # a DC charger's powers are those at its outlets
    efficiency: Efficiency = 1  # from the grid to the outlet
    allow_pause: bool = True  # a DC charger may end its session at 0 W, so there the default is False
    phase_switching: bool = False
    voltage_v: Voltage | None = None
    connectors: int = Field(default=1, ge=1, le=16)
    station_kw: Positive | None = None  # of all connectors together
    control: Literal["smooth", "on_off", "none"] = "smooth"
    shift_price: NonNegative = 0
    unserved_price: NonNegative | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        require_order(self, "min_kw", "max_kw")
        if self.current_type == "dc":
            self.default_to(efficiency=_DC_EFFICIENCY, allow_pause=False, min_kw=min(_DC_MIN_KW, self.max_kw))
        elif self.efficiency != 1:
            raise SpecError(("efficiency",), "applies only to `current_type: dc`")
        return self

    def connect(self, connection: Connection) -> None:
        super().connect(connection)
        if self.phase_switching and (self.phases, self.current_type, self.control) != (3, "ac", "smooth"):
            raise SpecError(("phase_switching",), "needs a three-phase AC charger with `control: smooth`")
        if self.phase_switching and not self.allow_pause:
            raise SpecError(("phase_switching",), "pauses the car for each switch, which `allow_pause: false` forbids")

    def _default_phases(self, connection: Connection, most: int) -> int:
        return most if connection.grid or self.current_type == "dc" else 3

    def _own_voltage_v(self, connection: Connection) -> float | None:
        """Return the stated voltage. In a site file that names no grid, a charger to neutral has 230 V by default."""
        follows_supply = connection.grid or self.current_type == "dc" or len(self.wiring or ()) > self.phases
        return self.voltage_v or (None if follows_supply else 230)

    @property
    def least_kw(self) -> float:
        """The lowest power above zero."""
        if self.control != "smooth":
            return self.max_kw
        supply = self.supply.using([0]) if self.phase_switching else self.supply
        return min(self.max_kw, supply.power_kw(LEAST_CURRENT_A)) if self.min_kw is None else self.min_kw

    def wiring_on(self, phases: tuple[int, ...] | None) -> Wiring:
        """Return the wiring of a car that uses these phases of the charger, or all of them."""
        return self.supply.using(phases) if phases else self.supply

    def share_on(self, phases: tuple[int, ...] | None) -> float:
        """Return the power of a car on these phases, as a share of that of the same current on all of them."""
        return self.wiring_on(phases).watts_per_a / self.supply.watts_per_a

    def range_kw(self, session: Session) -> tuple[float, float]:
        """Return the lowest power above zero and the highest power of a session's car."""
        share = self.share_on(session.phases)
        max_kw = min(self.max_kw * share, session.max_kw or self.max_kw)
        return min(max_kw, self.least_kw * (1 if self.phase_switching else share)), max_kw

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
        least_kw, max_kw = self.range_kw(session)
        at_once_kw, left_kwh = {}, session.energy_kwh
        for t, share in shares.items():
            at_once_kw[t] = min(max_kw * share, max(0.0, left_kwh) / hours[t])
            left_kwh -= at_once_kw[t] * hours[t]
        if self.control == "none":
            power = {t: model.variable(kw, kw) for t, kw in at_once_kw.items()}
        else:
            power = {t: model.variable(0, max_kw * share) for t, share in shares.items()}
        model.sessions[index].power = {t: (1.0, kw) for t, kw in power.items()}

        last = max(shares, default=model.grid.periods - 1)
        unserved = model.variable(0, session.energy_kwh)
        model.require_sum([(1, unserved), *((hours[t], kw) for t, kw in power.items())], session.energy_kwh)
        minimum_kw = [least_kw * share for share in shares.values()]
        if self.control != "none" and not self.allow_pause and least_kw and session.energy_kwh > _NEGLIGIBLE_KWH:
            model.no_pause(self.id, power, minimum_kw, session.energy_kwh)
        elif self.control != "none":
            steady_kw = [max(least_kw, max_kw / 10) * share for share in shares.values()]
            model.prefer_steady(power, steady_kw, max_kw, running=session.charging and 0 in power, stops_itself=True)
            if least_kw:
                model.minimum_power(power, minimum_kw, session.energy_kwh)
        price, _ = model.unserved_prices(self.unserved_price, risky=False)
        model.pay(f"{self.id}/unserved", last, price, unserved)
        model.report_shortfall("unserved", self.id, min(shares, default=last), unserved)
        model.unserved[0].terms.append((1, unserved))

        # Cars that leave sooner go first, so that equal prices do not shuffle them from period to period.
        urgency = 1 + model.problem.departure_ranks[index]
        hours_left, shift = sum(hours[t] for t in shares), f"{self.id}/shift"
        for t, kw in power.items():
            model.draw(self.id, t, 1 / self.efficiency, kw)
            model.prefer_early(t, kw, urgency)
            # A kWh taken now is no longer behind for the rest of the stay.
            ahead_kwh_hours = hours[t] * hours_left
            model.pay(shift, last, self.shift_price * ahead_kwh_hours * at_once_kw[t])
            model.pay(shift, last, -self.shift_price * ahead_kwh_hours, kw)
            if session.priority:
                model.priority_delay.append((-ahead_kwh_hours, kw))
            hours_left -= hours[t]
