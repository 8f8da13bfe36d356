"""The control step's inputs (`Snapshot` and `Targets`) and its output (`Commands`).

Power and current are positive when drawn and negative when fed back. Points in time are Unix seconds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from math import inf
from typing import NamedTuple

from gateway.base.alarms import Alarm
from gateway.control.connector_state import ConnectorKey, ConnectorState
from optimizer.electrical import Channel
from protocols.readings import Switching


class Timed(NamedTuple):
    """A measured value, with the time at which it was received."""

    value: float
    time_s: float


@dataclass(slots=True)
class DeviceState:
    """The last readings of a meter, battery, generator or heater. Each value has its own age."""

    stale_s: float  # the age beyond which a value is not used
    power_kw: Timed | None = None
    current_a: list[Timed | None] = field(default_factory=lambda: [None, None, None])
    soc: Timed | None = None
    temperature_c: Timed | None = None
    on: Timed | None = None
    controllable: bool = False  # its driver can send it commands

    def fresh(self, timed: Timed | None, now_s: float) -> Timed | None:
        """Return one of this device's values, or None if it is stale."""
        return timed if timed and abs(now_s - timed.time_s) <= self.stale_s else None


class ExternalLimit(NamedTuple):
    """A limit from outside the site file: a grid operator's limit, or a flexibility commitment."""

    node: str  # the connection or a circuit
    channel: Channel
    value: float  # in A or kW; a negative value asks for power in the other direction
    name: str  # how reasons refer to it
    firm: bool = True  # False for a commitment, for which no heater is shed or kept off


@dataclass(frozen=True)
class Snapshot:
    """The site's limits and the state of all its devices at one moment."""

    now_s: float
    limits_kw: Mapping[str, float]  # of the connection and of circuits, where they have one
    export_limit_kw: float
    load_kw: float  # the forecast of the building's load, for when no meter shows it
    connectors: Sequence[ConnectorState]
    devices: Mapping[str, DeviceState]
    external_limits: Sequence[ExternalLimit] = ()


class Tier(IntEnum):
    """A car's rank when headroom is short. A lower number is served first."""

    PRIORITY = 0  # the session has been given priority
    URGENT = 1  # it has little time to spare before a stated departure, or a user has asked to charge now
    NORMAL = 2
    SPARE = 3  # it has had what it was expected to need


class Surplus(NamedTuple):
    """How far a car may leave its planned power to follow the site's real surplus."""

    planned_kw: float
    least_kw: float  # what it could not make up for later
    most_kw: float
    import_kw: float  # the site's planned import, which is the same for all cars


class CarTarget(NamedTuple):
    """What the plan requests for one car."""

    max_kw: float = inf  # 0 pauses the car
    reserved_kw: float = 0  # served before the rest of the headroom is shared equally
    tier: Tier = Tier.NORMAL
    reason: str = "no plan yet"
    by_plan: bool = False  # `max_kw` is only the plan's choice, so a commitment to draw more may lift it
    surplus: Surplus | None = None  # if set, it replaces `max_kw` for as long as a meter shows the grid's power


class BatteryTarget(NamedTuple):
    """What the plan requests for one battery: a power of its own, or a power to hold at the grid connection."""

    power_kw: float = 0
    grid_kw: float | None = 0  # if set, it replaces `power_kw` for as long as a meter shows the grid's power
    reason: str = "no plan: covering the site's own use"


@dataclass(frozen=True)
class Targets:
    """What the plan requests for each device, with reasons. A device that is left out gets the default for no plan."""

    cars: Mapping[ConnectorKey, CarTarget] = field(default_factory=dict)
    batteries: Mapping[str, BatteryTarget] = field(default_factory=dict)
    generators: Mapping[str, tuple[float | None, str]] = field(default_factory=dict)
    heaters: Mapping[str, tuple[Switching, str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Commands:
    """The step's command for each device, paired with its reason, and the alarms that currently hold."""

    cars: dict[ConnectorKey, tuple[int, str]] = field(default_factory=dict)  # limits in A
    # For cars on chargers with `phase_switching`: 1 or 3. It changes only while the car is paused.
    phases: dict[ConnectorKey, int] = field(default_factory=dict)
    batteries: dict[str, tuple[float | None, str]] = field(default_factory=dict)  # setpoints in kW; None releases it
    generators: dict[str, tuple[float | None, str]] = field(default_factory=dict)  # output limits in kW, or None
    heaters: dict[str, tuple[Switching, str]] = field(default_factory=dict)
    alarms: dict[Alarm, str] = field(default_factory=dict)
