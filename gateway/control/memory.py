"""What one control step tells the next."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.control.battery_status import BatteryMemory
from gateway.control.building import Estimate
from gateway.control.connectors import ConnectorMemory
from gateway.control.layout import Layout
from gateway.control.meters import Doubt, MeterMemory
from gateway.control.state import ConnectorKey
from optimizer.electrical import Channel
from optimizer.wiring import CONNECTION


class HeaterMemory(NamedTuple):
    on: bool = True
    since_s: float = -math.inf
    shed: bool = False


class ExportMemory(NamedTuple):
    allowed_kw: float  # for all generators that can be curtailed, together
    decided_s: float
    binding: bool


@dataclass
class ControlMemory:
    cars: dict[ConnectorKey, ConnectorMemory] = field(default_factory=dict)
    batteries: dict[str, BatteryMemory] = field(default_factory=dict)
    heaters: dict[str, HeaterMemory] = field(default_factory=dict)
    meters: dict[str, MeterMemory] = field(default_factory=dict)
    estimates: dict[int, Estimate] = field(default_factory=dict)
    doubts: dict[int, Doubt] = field(default_factory=dict)  # a reload ends them
    cars_kw: float = 0.0
    metered: dict[tuple[str, Channel], float] = field(default_factory=dict)  # by node and channel
    export: ExportMemory | None = None

    @property
    def grid_kw(self) -> float | None:
        """None unless the main meter is fresh and believed."""
        return self.metered.get((CONNECTION, Channel.POWER))

    def carried_over(self, old: Layout, new: Layout, devices: Collection[str]) -> "ControlMemory":
        """What still holds under new settings, of which `devices` are unchanged."""
        places = {constraint[:2]: index for index, constraint in enumerate(new.constraints)}
        specs = {name: charger.spec for name, charger in new.chargers.items()}
        metered = {node for node, meter in new.meters.items() if meter in devices and old.meters.get(node) == meter}
        return ControlMemory(
            cars={key: car for key, car in self.cars.items() if specs.get(key[0]) == old.chargers[key[0]].spec},
            batteries={name: battery for name, battery in self.batteries.items() if name in devices},
            heaters={name: heater for name, heater in self.heaters.items() if name in devices},
            meters={name: meter for name, meter in self.meters.items() if name in devices},
            estimates={
                places[key]: estimate
                for index, estimate in self.estimates.items()
                if (key := old.constraints[index][:2]) in places and key[0] in metered
            },
            export=self.export,
        )
