"""A simulated DC charger and its car. Limits and samples are those of the outlet; the grid also gives the losses."""

import math
from dataclasses import dataclass

from gateway.base.clock import Clock
from gateway.studies.simulation.charge_point import ChargePoint
from gateway.studies.simulation.physics import Car
from protocols.ocpp.frames import Payload

_FULL_POWER_SHARE = 0.1  # of its highest power, which a car still takes when it is almost full


@dataclass
class DcCar(Car):
    """A DC outlet and its car. `current_a` and `limit_a` are currents in each line of the supply."""

    rated_a: float = math.inf
    rated_kw: float = 150  # at the outlet, as is `min_kw`
    min_kw: float = 5
    efficiency: float = 0.95
    battery_v: float = 400
    capacity_kwh: float = 80
    taper_soc: float = 0.6  # above it, the car's power falls in a straight line
    survives_pause: bool = False
    aborted: bool = False  # a limit below `min_kw` has ended the session

    @property
    def soc(self) -> float:
        return max(0.0, 1 - self.needs_kwh / self.capacity_kwh)

    @property
    def outlet_kw(self) -> float:
        return self.power_kw * self.efficiency

    @property
    def outlet_a(self) -> float:
        return 1000 * self.outlet_kw / self.battery_v

    def current_at(self, power_w: float, phases: int = 3) -> float:
        return power_w / self.efficiency / self.supply.watts_per_a(self.lines)

    def _wanted_a(self, now_s: float) -> float:
        if not self.plugged or self.needs_kwh <= 0:
            self.aborted = False
            return 0.0
        # A limit in whole watts may be a fraction of a watt below the minimum.
        too_low = self.limit_a(now_s) < self.current_at(1000 * self.min_kw - 1)
        self.aborted |= too_low and not self.survives_pause
        if too_low or self.aborted:
            return 0.0
        tapered = max(0.0, self.soc - self.taper_soc) / (1 - self.taper_soc) if self.taper_soc < 1 else 0.0
        accepted_kw = self.rated_kw * (1 - (1 - _FULL_POWER_SHARE) * tapered)
        return min(self.rated_a, self.limit_a(now_s), self.current_at(1000 * accepted_kw))


class DcChargePoint(ChargePoint):
    """An OCPP 1.6 DC charger. It takes limits only in W and without `numberPhases`, and measures only at its outlet."""

    car: DcCar

    def __init__(self, name: str, car: DcCar, clock: Clock) -> None:
        super().__init__(name, car, clock)
        self.configuration["ChargingScheduleAllowedChargingRateUnit"] = "Power"

    def _sampled_values(self) -> list[Payload]:
        car = self.car
        return [
            {"value": f"{car.outlet_kw:.2f}", "measurand": "Power.Active.Import", "unit": "kW", "location": "Outlet"},
            {"value": f"{car.outlet_a:.1f}", "measurand": "Current.Import", "unit": "A", "location": "Outlet"},
            {"value": f"{car.battery_v:.0f}", "measurand": "Voltage", "unit": "V", "location": "Outlet"},
            {"value": f"{100 * car.soc:.0f}", "measurand": "SoC", "unit": "Percent", "location": "EV"},
        ]

    def answer(self, action: str, payload: Payload) -> Payload | None:
        if action == "SetChargingProfile":
            schedule = payload["csChargingProfiles"]["chargingSchedule"]
            names_phases = any("numberPhases" in period for period in schedule["chargingSchedulePeriod"])
            if schedule["chargingRateUnit"] != "W" or names_phases:
                return {"status": "Rejected"}
        return super().answer(action, payload)
