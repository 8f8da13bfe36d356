"""A backtest's batteries, generators and heaters. Each behaves exactly as its entry in the site file says."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from gateway.control.state import Commands, DeviceState, Timed
from gateway.sitefile.schema import SiteFile
from gateway.studies.simulation import physics
from optimizer.assets.battery import Battery
from optimizer.assets.battery_stepper import BatteryStepper
from optimizer.assets.generator import Generator
from optimizer.assets.heat_pump import HeatPump
from optimizer.assets.space_heater import SpaceHeater
from optimizer.assets.storage_heater import StorageHeater
from optimizer.assets.water_heater import WaterHeater
from optimizer.signal import Signal
from protocols.readings import Switching

Values = Callable[[Signal], float]  # a signal's value in the present quarter-hour


class SimulatedDevice(ABC):
    """A device other than a charger. It obeys commands at once, and they never expire."""

    def __init__(self, name: str) -> None:
        self.id, self.state, self.power_kw = name, DeviceState(math.inf, controllable=True), 0.0
        self.switching = Switching()
        self.owed_kwh = self.unmet_heat_kwh = 0.0

    @abstractmethod
    def advance(self, values: Values, now_s: float, seconds: float) -> float:
        """Run the device for `seconds`, and return its mean power in kW."""

    def report(self, now_s: float) -> None:
        """Update the readings in `state`, which the controller sees."""
        self.state.power_kw = Timed(self.power_kw, now_s)

    def obey(self, commands: Commands) -> None:
        """Take this device's command from the result of a control step."""
        self.switching = commands.heaters[self.id][0]


class SimulatedBattery(SimulatedDevice):
    """A battery with the efficiencies and power limits that the planner assumes."""

    def __init__(self, spec: Battery) -> None:
        super().__init__(spec.id)
        self._storage, self._capacity_kwh = BatteryStepper(spec), spec.capacity_kwh
        self._stored_kwh, self._setpoint_kw = self._storage.initial_kwh, 0.0

    def advance(self, values: Values, now_s: float, seconds: float) -> float:
        power_kw = float(self._storage.possible_kw(self._setpoint_kw, self._stored_kwh, seconds / 3600))
        self._stored_kwh += float(self._storage.gain_kwh(power_kw, seconds / 3600))
        return power_kw

    def report(self, now_s: float) -> None:
        super().report(now_s)
        self.state.soc = Timed(min(max(0.0, self._stored_kwh / self._capacity_kwh), 1.0), now_s)

    def obey(self, commands: Commands) -> None:
        self._setpoint_kw = commands.batteries.get(self.id, (None,))[0] or 0.0


class SimulatedGenerator(SimulatedDevice):
    """A generator that delivers the series' power, up to its limit."""

    def __init__(self, spec: Generator) -> None:
        super().__init__(spec.id)
        self._spec, self._physics = spec, physics.Solar()

    def advance(self, values: Values, now_s: float, seconds: float) -> float:
        self._physics.available_kw = values(self._spec.forecast_kw)
        return self._physics.advance(now_s, seconds)

    def obey(self, commands: Commands) -> None:
        self._physics.limit = physics.ExpiringValue(commands.generators.get(self.id, (None,))[0], math.inf)


class SimulatedWaterHeater(SimulatedDevice):
    """A water heater that makes up its baseline's energy whenever its relay is on."""

    def __init__(self, spec: WaterHeater) -> None:
        super().__init__(spec.id)
        self._spec, self._physics = spec, physics.Tank(spec.max_kw)

    def advance(self, values: Values, now_s: float, seconds: float) -> float:
        self._physics.draw_kw = min(self._spec.max_kw, values(self._spec.baseline_kw))
        self._physics.off = physics.ExpiringValue(float(not self.switching.on), math.inf)
        power_kw = self._physics.advance(now_s, seconds)
        self.owed_kwh = max(0.0, self._physics.owed_kwh)
        return power_kw


class SimulatedStorageHeater(SimulatedDevice):
    """A storage heater that charges whenever it may. Demand that finds it empty counts as unmet heat."""

    def __init__(self, spec: StorageHeater) -> None:
        super().__init__(spec.id)
        self._spec, self._stored_kwh = spec, spec.initial_soc * spec.capacity_kwh

    def advance(self, values: Values, now_s: float, seconds: float) -> float:
        spec, hours = self._spec, seconds / 3600
        left_kwh = self._stored_kwh * spec.kept(hours) - values(spec.heat_demand_kw) * hours
        allowed = self.switching.on and values(spec.charge_allowed)
        power_kw = min(spec.max_kw, (spec.capacity_kwh - left_kwh) / hours) if allowed else 0.0
        self._stored_kwh = max(0.0, left_kwh + power_kw * hours)
        self.unmet_heat_kwh += self._stored_kwh - left_kwh - power_kw * hours
        return power_kw

    def report(self, now_s: float) -> None:
        super().report(now_s)
        self.state.soc = Timed(min(1.0, self._stored_kwh / self._spec.capacity_kwh), now_s)


class SimulatedRoom(SimulatedDevice):
    """A room with a space heater or heat pump, whose thermostat reaches the setpoint as fast as it may."""

    def __init__(self, spec: SpaceHeater | HeatPump) -> None:
        super().__init__(spec.id)
        self._spec, self._default_setpoint_c = spec, spec.reference_c if isinstance(spec, HeatPump) else spec.setpoint_c
        self._temperature_c = self._default_setpoint_c if spec.initial_c is None else spec.initial_c

    def advance(self, values: Values, now_s: float, seconds: float) -> float:
        spec, command, hours = self._spec, self.switching, seconds / 3600
        if isinstance(spec, HeatPump):
            kept, drift_c, gain = spec.response(hours, values(spec.outdoor_c), values(spec.cop))
        else:
            kept, gain = 1.0, hours / spec.kwh_per_degree
            drift_c = -gain * values(spec.heat_loss_kw)
        unheated_c = kept * self._temperature_c + drift_c
        target_c = self._default_setpoint_c if command.setpoint_c is None else command.setpoint_c
        most_kw = min(spec.max_kw * command.on, math.inf if command.limit_kw is None else command.limit_kw)
        power_kw = min(max(0.0, (target_c - unheated_c) / gain), most_kw)
        self._temperature_c = unheated_c + gain * power_kw
        return power_kw

    def report(self, now_s: float) -> None:
        super().report(now_s)
        self.state.temperature_c = Timed(min(max(-60.0, self._temperature_c), 150.0), now_s)


def devices(site: SiteFile) -> list[SimulatedDevice]:
    return [
        *map(SimulatedBattery, site.batteries),
        *map(SimulatedGenerator, site.generators),
        *map(SimulatedWaterHeater, site.water_heaters),
        *map(SimulatedStorageHeater, site.storage_heaters),
        *map(SimulatedRoom, site.space_heaters),
        *map(SimulatedRoom, site.heat_pumps),
    ]
