"""What the control step is told, and what it answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from math import inf
from typing import NamedTuple

from gateway.base.alarms import Alarm
from optimizer.electrical import Channel
from protocols.readings import NO_CURRENTS, PhaseCurrents, Switching

ConnectorKey = tuple[str, int]  # charger and connector


class Timed(NamedTuple):
    value: float
    time_s: float


@dataclass(slots=True)
class ConnectorState:
    """One connector, as its driver knows it."""

    key: ConnectorKey
    session: int | None = None
    plugged: bool = False  # a car is there, even if no session is on record
    reachable: bool = False
    refusing: bool = False  # it did not accept the last cut or renewal
    refused_until_s: float = -inf  # it refused a raise, and is not offered another before this
    fallback_only: bool = False  # its clock is wrong, so a lease might never end
    fallback_a: int | None = None  # the one that it is known to hold
    # The lease that it has accepted.
    granted_a: int | None = None
    granted_s: float = -inf  # when the value last changed
    valid_until_s: float = inf
    previous_a: float = 0  # the most that it was allowed before that
    # A limit that it may or may not have.
    unconfirmed_a: float = 0
    unconfirmed_until_s: float = -inf
    reduction_pending_s: float | None = None  # since when a cut has waited for its answer
    # The last live sample, by the charger's own phases.
    current_a: PhaseCurrents = NO_CURRENTS
    power_kw: float | None = None
    measured_s: float = -inf
    suspended_s: float | None = None  # since when the car itself takes nothing

    def allowed_a(self, now_s: float, max_a: float) -> float:
        """The most that its profiles may let it draw. With no profile there is no limit."""
        fallback_a = max_a if self.fallback_a is None else self.fallback_a
        limit_a = self.granted_a if self.granted_a is not None and now_s < self.valid_until_s else fallback_a
        return max(limit_a, self.unconfirmed_a) if now_s < self.unconfirmed_until_s else limit_a


@dataclass(slots=True)
class DeviceState:
    """A meter, battery, generator or heater. Each value has its own age."""

    stale_s: float
    power_kw: Timed | None = None
    current_a: list[Timed | None] = field(default_factory=lambda: [None, None, None])
    soc: Timed | None = None
    temperature_c: Timed | None = None
    on: Timed | None = None
    controllable: bool = False

    def fresh(self, timed: Timed | None, now_s: float) -> Timed | None:
        return timed if timed and abs(now_s - timed.time_s) <= self.stale_s else None


class ExternalLimit(NamedTuple):
    """A limit from outside the site file."""

    node: str
    channel: Channel
    value: float  # negative, it asks for power the other way
    name: str
    firm: bool = True  # or a promise, for which no heater is shed or kept off


@dataclass(frozen=True)
class Snapshot:
    now_s: float
    limits_kw: Mapping[str, float]  # of the connection and of circuits, where they have one
    export_limit_kw: float
    load_kw: float  # the building's forecast, for when no meter says more
    connectors: Sequence[ConnectorState]
    devices: Mapping[str, DeviceState]
    external_limits: Sequence[ExternalLimit] = ()


class Tier(IntEnum):
    PRIORITY = 0
    URGENT = 1
    NORMAL = 2
    SPARE = 3  # it has had what it was expected to need


class CarTarget(NamedTuple):
    max_kw: float = inf
    reserved_kw: float = 0  # served before the rest is shared
    tier: Tier = Tier.NORMAL
    reason: str = "no plan yet"
    by_plan: bool = False  # only the plan holds it back


class BatteryTarget(NamedTuple):
    power_kw: float = 0
    grid_kw: float | None = 0  # hold the grid here instead, if a meter shows it
    reason: str = "no plan: covering the site's own use"


@dataclass(frozen=True)
class Targets:
    """What the plan would like. The defaults are the rule that applies without one."""

    cars: Mapping[ConnectorKey, CarTarget] = field(default_factory=dict)
    batteries: Mapping[str, BatteryTarget] = field(default_factory=dict)
    generators: Mapping[str, tuple[float | None, str]] = field(default_factory=dict)
    heaters: Mapping[str, tuple[Switching, str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Commands:
    """Each with its reason. None hands a battery back to its own control, or lifts a generator's limit."""

    cars: dict[ConnectorKey, tuple[int, str]] = field(default_factory=dict)
    batteries: dict[str, tuple[float | None, str]] = field(default_factory=dict)
    generators: dict[str, tuple[float | None, str]] = field(default_factory=dict)
    heaters: dict[str, tuple[Switching, str]] = field(default_factory=dict)
    alarms: dict[Alarm, str] = field(default_factory=dict)
