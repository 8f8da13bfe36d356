"""The rig for the example sites of config/supplies, whose currents come from the simulator's phasors."""

from pathlib import Path

import yaml

from gateway.studies.simulation.charge_point import ChargePoint
from gateway.studies.simulation.dc import DcCar, DcChargePoint
from gateway.studies.simulation.physics import Car
from tests.support.rig import Rig

EXAMPLES = Path(__file__).parents[2] / "config" / "supplies"


def _lines(entry):
    return tuple(int(name[1]) - 1 for name in entry["wiring"])


class SupplyRig(Rig):
    """Set `building` to a list of loads, and `misreports` to what the meter sends in place of a line's current."""

    def __init__(self, folder):
        super().__init__(folder)
        self.building, self.misreports, self.battery_lines = [], {}, None

    async def start_example(self, name, supply):
        """Start the daemon on an example, in which only the ports are changed, and connect its devices."""
        site, self.supply = yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text()), supply
        site["ocpp"]["port"], site["mqtt"]["port"] = self.ocpp_port, self.mqtt_port
        for battery in site.get("batteries", ()):
            battery["modbus"]["port"], self.battery_lines = self.modbus_port, _lines(battery)
            self.battery.capacity_kwh, self.battery.rated_kw = battery["capacity_kwh"], battery["charge_kw"]
            await self.serve_inverters()
        await self.start(**site)
        self.meter, self.meter_topic = "on", site["meters"][0]["mqtt"]["topic"]
        for entry in site["chargers"]:
            point = self.points[entry["id"]] = self._charge_point(entry)
            await point.connect(self.ocpp_port, entry["password"])
            await point.boot()
            self.reporting.add(point.name)
        await self.clock.settle()

    def _charge_point(self, entry):
        wired = {"supply": self.supply, "lines": _lines(entry)}
        if entry.get("current_type") == "dc":
            car = DcCar(rated_kw=entry["max_kw"], min_kw=entry["min_kw"], efficiency=entry["efficiency"], **wired)
            return DcChargePoint(entry["id"], car, self.clock)
        rated_a = round(1000 * entry["max_kw"] / self.supply.watts_per_a(wired["lines"]))
        return ChargePoint(entry["id"], Car(rated_a, **wired), self.clock)

    def loads(self):
        cars = [load for point in self.points.values() for load in point.car.loads]
        battery = [self.supply.load(self.battery_lines, self.battery.power_kw)] if self.battery_lines else []
        return self.building + cars + battery

    def grid_a(self):
        """Return the line currents, without signs."""
        return self.supply.currents_a(self.loads())

    def measure(self):
        currents_a = [self.misreports.get(line, round(amps, 2)) for line, amps in enumerate(self.grid_a())]
        return {"power_kw": round(self.supply.power_kw(self.loads()), 3), "current_a": currents_a}
