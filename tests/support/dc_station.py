"""A DC charger on 400 V, as public reports describe them. Its limits, and its car's, are watts at the outlet."""

from dataclasses import dataclass

from gateway.studies.simulation.physics import Car
from protocols.ocpp.times import timestamp
from tests.support.station import VOLTS, Station

EFFICIENCY, BATTERY_V, LEAST_W = 0.95, 400, 5000


@dataclass
class DcCar(Car):
    """`current_a` is what the charger takes from each line for it."""

    accepts_kw: float = 150
    taper_kw_per_s: float = 0
    ramp_kw_per_s: float = 50
    cable_check_s: float = 0
    outlet_kw: float = 0
    ended: bool = False  # a limit below the minimum has ended its session, for good

    def advance(self, now_s, seconds):
        if not self.plugged:
            return 0.0
        self.ended |= self.limit_a(now_s) < LEAST_W
        self.cable_check_s -= seconds
        self.accepts_kw = max(0.0, self.accepts_kw - self.taper_kw_per_s * seconds)
        wanted_kw = 0 if self.ended or self.cable_check_s > 0 else min(self.accepts_kw, self.limit_a(now_s) / 1000)
        step_kw = self.ramp_kw_per_s * seconds
        self.outlet_kw = min(max(wanted_kw, self.outlet_kw - step_kw), self.outlet_kw + step_kw)
        self.current_a = 1000 * self.outlet_kw / EFFICIENCY / (3 * VOLTS)
        self.counters.add(self.outlet_kw, seconds)
        return self.outlet_kw / EFFICIENCY


class DcStation(Station):
    """`reports` names what its samples have beside the register. It lists amperes too, but refuses them."""

    rated = 150_000

    def __init__(self, name, _, clock, connectors=1, reports=("power", "current", "soc"), car=None, **faults):
        super().__init__(name, DcCar(**car or {}), clock, connectors, **faults)
        self.reports, self.own_use_kw, self.faults.units = reports, 0.0, "W"

    def _per_a(self, unit, phases):
        return 1

    def _set(self, payload):
        periods = payload["csChargingProfiles"]["chargingSchedule"]["chargingSchedulePeriod"]
        return {"status": "Rejected"} if any("numberPhases" in p for p in periods) else super()._set(payload)

    def _idle_status(self, car):
        return "SuspendedEVSE" if car.accepts_kw else "SuspendedEV"

    def _entries(self, outlet):
        car = outlet.car
        inlet_kw = sum(one.car.outlet_kw for one in self.outlets) / EFFICIENCY + self.own_use_kw
        values = {
            "power": [("Power.Active.Import", 1000 * car.outlet_kw, {})],
            "current": [("Current.Import", 1000 * car.outlet_kw / BATTERY_V, {}), ("Voltage", BATTERY_V, {})],
            "inlet power": [("Power.Active.Import", inlet_kw, {"location": "Inlet", "unit": "kW"})],
            "inlet currents": [
                ("Current.Import", 1000 * inlet_kw / (3 * VOLTS), {"location": "Inlet", "phase": phase})
                for phase in ("L1", "L2", "L3")
            ],
            "soc": [("SoC", 42, {"location": "EV", "unit": "Percent"})],
        }
        sampled = [
            {"measurand": measurand, "value": f"{value:.2f}", **labels}
            for name in self.reports
            for measurand, value, labels in values[name]
        ]
        sampled.append({"value": str(self._meter_wh(outlet))})
        return [{"timestamp": timestamp(self.now()), "sampledValue": sampled}]
