"""The control step's inputs (`Snapshot` and `Targets`) and its output (`Commands`).

Power and current are positive when drawn and negative when fed back. Points in time are Unix seconds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from math import inf
from typing import NamedTuple

from gateway.base.alarms import Alarm
from optimizer.electrical import Channel
from protocols.readings import NO_CURRENTS, PhaseCurrents, Switching

ConnectorKey = tuple[str, int]  # the charger's id and the OCPP connector id


class Timed(NamedTuple):
    """A measured value, with the time at which it was received."""

    value: float
    time_s: float


@dataclass(slots=True)
class ConnectorState:
    """What the charger's driver knows of one connector: its session, its charging profiles and its last sample."""

    key: ConnectorKey
    session: int | None = None  # the ledger's id of the running session
    plugged: bool = False  # a car is there, even if no session is on record
    reachable: bool = False  # the charger is connected and ready to take limits
    refusing: bool = False  # it did not accept the last reduction or renewal, or did not answer
    refused_until_s: float = -inf  # it refused an increase, and is not offered another before this
    fallback_only: bool = False  # its clock is wrong, so a limit above the fallback limit might never expire
    fallback_a: int | None = None  # the fallback limit that it is known to hold
    # The session's limit (TxProfile) that the charger has accepted.
    granted_a: int | None = None
    granted_s: float = -inf  # when the value last changed; a renewal does not count
    valid_until_s: float = inf
    previous_a: float = 0  # the most that it was allowed before that change
    # A limit that was sent but not clearly answered, so that it may or may not be in force.
    unconfirmed_a: float = 0
    unconfirmed_until_s: float = -inf
    reduction_pending_s: float | None = None  # since when a reduction has waited to be accepted
    # The last live sample, by the charger's own phases.
    current_a: PhaseCurrents = NO_CURRENTS
    power_kw: float | None = None
    measured_s: float = -inf
    suspended_s: float | None = None  # since when the status has been SuspendedEV

    def allowed_a(self, now_s: float, max_a: float) -> float:
        """Return the most that the charger's profiles may let the car draw.

        That is the accepted limit until it expires, then the fallback limit, and `max_a` if there is neither. An
        unconfirmed limit counts where it is higher.
        """
        fallback_a = max_a if self.fallback_a is None else self.fallback_a
        limit_a = self.granted_a if self.granted_a is not None and now_s < self.valid_until_s else fallback_a
        return max(limit_a, self.unconfirmed_a) if now_s < self.unconfirmed_until_s else limit_a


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


class CarTarget(NamedTuple):
    """What the plan requests for one car."""

    max_kw: float = inf  # 0 pauses the car
    reserved_kw: float = 0  # served before the rest of the headroom is shared equally
    tier: Tier = Tier.NORMAL
    reason: str = "no plan yet"
    by_plan: bool = False  # `max_kw` is only the plan's choice, so a commitment to draw more may lift it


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
    batteries: dict[str, tuple[float | None, str]] = field(default_factory=dict)  # setpoints in kW; None releases it
    generators: dict[str, tuple[float | None, str]] = field(default_factory=dict)  # output limits in kW, or None
    heaters: dict[str, tuple[Switching, str]] = field(default_factory=dict)
    alarms: dict[Alarm, str] = field(default_factory=dict)
