"""The state that one control step passes on to the next."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.control.battery_status import BatteryMemory
from gateway.control.building import Estimate
from gateway.control.connector_state import ConnectorKey
from gateway.control.connectors import ConnectorMemory
from gateway.control.layout import Layout
from gateway.control.meters import MeterMemory, Plausibility
from gateway.control.overload import Overload
from gateway.control.peak import Peak
from gateway.control.state import Surplus
from gateway.control.supply_check import Contradiction
from gateway.control.wiring_check import Lines, WiringMemory
from optimizer.electrical import Channel
from optimizer.wiring import CONNECTION


class HeaterMemory(NamedTuple):
    """A heater's last command. One that has had none is taken to be on."""

    on: bool = True
    since_s: float = -math.inf  # when it was last switched
    shed: bool = False  # it is off because of an overload


class ExportMemory(NamedTuple):
    """The last decision on how much may be generated under the export limit."""

    allowed_kw: float  # for all generators that can be curtailed, together
    decided_s: float
    binding: bool  # generators are capped to it


class SurplusMemory(NamedTuple):
    """The power of a car that follows the surplus, and the changes that are waiting for their delay."""

    session: int
    surplus: Surplus  # what the plan allowed
    power_kw: float
    switch_since_s: float | None = None  # since when the surplus has called for a start or a stop
    change_since_s: float | None = None  # since when it has called for another power
    rising: bool = False  # that power is higher


@dataclass
class ControlMemory:
    """All that the control step remembers. Each step builds a new one, and the first is given an empty one."""

    cars: dict[ConnectorKey, ConnectorMemory] = field(default_factory=dict)
    surplus: dict[ConnectorKey, SurplusMemory] = field(default_factory=dict)
    batteries: dict[str, BatteryMemory] = field(default_factory=dict)
    heaters: dict[str, HeaterMemory] = field(default_factory=dict)
    meters: dict[str, MeterMemory] = field(default_factory=dict)
    overloads: dict[str, Overload] = field(default_factory=dict)  # by meter
    resting_until_s: dict[ConnectorKey, float] = field(default_factory=dict)  # cars that the building's load has paused
    trials_s: dict[ConnectorKey, float] = field(default_factory=dict)  # when cars began a `balance_trial`
    estimates: dict[int, Estimate] = field(default_factory=dict)  # of the building's load, by constraint
    plausibility: dict[int, Plausibility] = field(default_factory=dict)  # of the meter, by constraint
    rest_of_site: Estimate | None = None  # of the grid's power without the batteries
    cars_kw: float = 0.0
    metered: dict[tuple[str, Channel], float] = field(default_factory=dict)  # the readings used, by node and channel
    contradictions: dict[str, Contradiction] = field(default_factory=dict)  # of the supply's voltage, by meter
    wiring: WiringMemory = field(default_factory=WiringMemory)
    imbalance: dict[int, Peak] = field(default_factory=dict)  # of the building, by constraint
    estimated_a: dict[tuple[str, Channel], float] = field(default_factory=dict)  # of lines that no meter measures
    export: ExportMemory | None = None

    @property
    def grid_kw(self) -> float | None:
        """The grid meter's power, or None if there is no such reading or the meter is silent or frozen."""
        return self.metered.get((CONNECTION, Channel.POWER))

    @property
    def observed_lines(self) -> dict[str, Lines]:
        """The lines of each charger that the meter shows to be wired otherwise than the site file says."""
        return {name: finding.lines for name, finding in self.wiring.findings.items()}

    def carried_over(self, old: Layout, new: Layout, devices: Collection[str]) -> "ControlMemory":
        """Return the memory that still holds after a reload. `devices` are the ids of the unchanged devices.

        A meter that was found implausible starts afresh, since the reload may have corrected the cause.
        """
        specs = {name: charger.spec for name, charger in new.chargers.items()}

        def same_wiring(name: str) -> bool:
            return name in specs and specs[name].supply == old.chargers[name].wiring and old.meters == new.meters

        return ControlMemory(
            cars={key: car for key, car in self.cars.items() if specs.get(key[0]) == old.chargers[key[0]].spec},
            surplus=self.surplus,
            resting_until_s=self.resting_until_s,
            batteries={name: battery for name, battery in self.batteries.items() if name in devices},
            heaters={name: heater for name, heater in self.heaters.items() if name in devices},
            meters={name: meter for name, meter in self.meters.items() if name in devices},
            overloads={name: over for name, over in self.overloads.items() if name in devices},
            estimates=self._carried_estimates(old, new, devices),
            wiring=WiringMemory(findings={n: f for n, f in self.wiring.findings.items() if same_wiring(n)}),
            export=self.export,
        )

    def _carried_estimates(self, old: Layout, new: Layout, devices: Collection[str]) -> dict[int, Estimate]:
        """Return the estimates whose meter is unchanged, under the indexes that their constraints have in `new`."""
        new_indexes = {(c.node, c.facet): index for index, c in enumerate(new.constraints)}
        same_meter = {node for node, meter in new.meters.items() if meter in devices and old.meters.get(node) == meter}
        return {
            new_indexes[key]: estimate
            for index, estimate in self.estimates.items()
            if (key := (old.constraints[index].node, old.constraints[index].facet)) in new_indexes
            and key[0] in same_meter
        }
