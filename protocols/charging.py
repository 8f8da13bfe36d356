"""What a charger reports and what it can be told, in terms that do not depend on the version of OCPP.

An EVSE charges one car at a time. OCPP 1.6 and the site file call it a connector. EVSEs count from 1, and 0 stands for
the whole charger. Transaction ids are text. Each version's package in `protocols.ocpp` translates its frames.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal, NamedTuple, Protocol

from protocols.ocpp.quirks import Quirks
from protocols.readings import Reading

HEARTBEAT_S = 60  # the interval that chargers are given
CLOCK_TOLERANCE_S = 60
RateUnit = Literal["A", "W"]
Purpose = Literal["transaction", "default", "station"]  # TxProfile, TxDefaultProfile and the station's maximum
ENERGY, CURRENT, POWER = "Energy.Active.Import.Register", "Current.Import", "Power.Active.Import"  # measurands
VOLTAGE, SOC = "Voltage", "SoC"


class Stamp(NamedTuple):
    """The time of an event, and the timestamp that the charger gave for it."""

    time_s: float  # the charger's time, or the time of receipt where that cannot be right
    claimed_s: float | None  # None if the timestamp was missing or unreadable

    @property
    def corrected(self) -> bool:
        """Whether the charger's timestamp was missing, or differs from the time used by more than a minute."""
        return self.claimed_s is None or abs(self.time_s - self.claimed_s) > CLOCK_TOLERANCE_S


class Sample(NamedTuple):
    """An EVSE's meter values at one time."""

    stamp: Stamp
    reading: Reading
    aligned: bool = False  # its energy register is a clock-aligned value
    by_phase_kwh: dict[int, float] | None = None  # the registers that were summed, if the charger gave no total
    inlet: Reading | None = None  # the power and currents on the grid's side, where they are labelled so
    outlet_kw: float | None = None  # on the car's side: the power, or else a single current times its voltage
    other_a: float | None = None  # the highest current that is labelled with the neutral or with a pair of lines


def is_placeholder(transaction_id: str) -> bool:
    """Return whether an id is 0 or negative, which chargers fill in when they have been given none."""
    return transaction_id == "0" or (transaction_id[:1] == "-" and transaction_id[1:].isdecimal())


# Events


@dataclass(frozen=True, slots=True)
class Booted:
    """The charger has restarted. `model` joins the vendor, the model and the firmware version."""

    model: str


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """The charger is alive, and asks for the time."""


@dataclass(frozen=True, slots=True)
class CapabilitiesReported:
    """What the charger says that it supports, and how it meters. None means that it does not say."""

    units: frozenset[RateUnit] = frozenset()
    max_periods: int | None = None
    max_stack_level: int | None = None
    measurands: str | None = None  # those that it samples, as it lists them
    max_measurands: int | None = None
    sample_interval_s: float | None = None


@dataclass(frozen=True, slots=True)
class AuthorizationRequested:
    """The charger asks whether this RFID tag may charge."""

    tag: str


@dataclass(frozen=True, slots=True)
class StatusChanged:
    """The status of an EVSE or of the whole charger, in the words of OCPP 1.6, which are the richer ones."""

    evse: int
    status: str
    error: str
    stamp: Stamp


@dataclass(frozen=True, slots=True)
class TransactionStarted:
    """A transaction has begun. `meter_kwh` is the energy register at the start."""

    evse: int
    tag: str
    meter_kwh: float | None
    stamp: Stamp


class MeterSamples(NamedTuple):
    """Samples in time order. `skipped` counts invalid or implausible values."""

    evse: int | None
    transaction_id: str | None
    samples: list[Sample]
    skipped: int


@dataclass(frozen=True, slots=True)
class TransactionEnded:
    """A transaction is over. `meter_kwh` is the energy register at the end, and `samples` were taken during it."""

    transaction_id: str | None
    meter_kwh: float | None
    stamp: Stamp
    reason: str
    samples: list[Sample]


ChargerEvent = (
    Booted
    | Heartbeat
    | CapabilitiesReported
    | AuthorizationRequested
    | StatusChanged
    | TransactionStarted
    | MeterSamples
    | TransactionEnded
)


class EventAnswer(NamedTuple):
    """The central system's decisions on an event. Each applies only to the events that ask for it."""

    authorised: bool = True
    transaction_id: str | None = None


class NotHandled(Exception):
    """An event was not stored, so the charger must be told to send it again."""


# Commands


class ProfileForm(NamedTuple):
    """How a charging profile is written for one charger."""

    unit: RateUnit  # of the limits in the command: amperes on each phase, or watts in all
    phases: int | None  # None for a DC charger
    stack_level: int
    relative: bool = False  # its schedule counts from the start of the transaction, and not from a date
    two_periods: bool = True  # its schedule may have a second period


class Expiry(NamedTuple):
    """When a limit ends inside the charger, in seconds from now, and the limit that follows it on all phases."""

    after_s: float
    then: int


@dataclass(frozen=True, slots=True)
class SetFallback:
    """Install a permanent limit: the default for transactions on an EVSE (0 for all), or the station's maximum."""

    purpose: Literal["default", "station"]
    evse: int
    limit: int
    form: ProfileForm


@dataclass(frozen=True, slots=True)
class SetLimit:
    """Limit one transaction or, with EVSE 0 and no transaction id, the whole station."""

    evse: int
    transaction_id: str | None
    limit: int
    expiry: Expiry | None
    form: ProfileForm
    now_s: float
    started_s: float = 0.0  # when the transaction began
    one_phase: bool = False  # the charger is to switch to one phase for as long as `limit` applies


@dataclass(frozen=True, slots=True)
class ClearProfiles:
    """Remove the profiles that match. It is accepted only if there were any."""

    purpose: Purpose
    evse: int | None = None
    stack_level: int | None = None


@dataclass(frozen=True, slots=True)
class ReadSchedule:
    """Ask for the composite schedule: the limits that result from all of an EVSE's profiles."""

    evse: int
    duration_s: int
    unit: RateUnit
    now_s: float


@dataclass(frozen=True, slots=True)
class ReadCapabilities:
    """Ask what the charger supports. The result arrives as the event `CapabilitiesReported`, perhaps much later."""


@dataclass(frozen=True, slots=True)
class SetMeasurands:
    """Choose what the charger samples during a transaction."""

    measurands: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class SetSampleInterval:
    """Choose how often the charger samples during a transaction."""

    seconds: int


@dataclass(frozen=True, slots=True)
class RequestEvent:
    """Ask the charger to send a sample, a status or a heartbeat now."""

    kind: Literal["sample", "status", "heartbeat"]
    evse: int = 0


@dataclass(frozen=True, slots=True)
class RemoteStart:
    """Ask the charger to start a transaction."""

    evse: int
    tag: str


@dataclass(frozen=True, slots=True)
class RemoteStop:
    """Ask the charger to end a transaction."""

    transaction_id: str


@dataclass(frozen=True, slots=True)
class Unlock:
    """Ask the charger to release the cable of one of an EVSE's connectors. In OCPP 1.6, an EVSE has only one."""

    evse: int
    connector: int = 1


@dataclass(frozen=True, slots=True)
class Reset:
    """Restart the charger."""

    hard: bool


ChargerCommand = (
    SetFallback
    | SetLimit
    | ClearProfiles
    | ReadSchedule
    | ReadCapabilities
    | SetMeasurands
    | SetSampleInterval
    | RequestEvent
    | RemoteStart
    | RemoteStop
    | Unlock
    | Reset
)


class CommandStatus(Enum):
    """What became of a command."""

    ACCEPTED = auto()
    REJECTED = auto()  # clearly refused, so it has had no effect
    UNKNOWN = auto()  # not answered, or not clearly, so it may have taken effect


class CompositeSchedule(NamedTuple):
    """The limits that a charger says are in force."""

    unit: RateUnit
    periods: list[tuple[float, float]]  # seconds from now and limit, in time order; the first applies now
    duration_s: float | None  # how far it looks ahead, if the charger says


class CommandReply(NamedTuple):
    """A command's result. `detail` says for people what the charger answered, or why it did not."""

    status: CommandStatus
    detail: str = ""
    answered: bool = True
    unsupported: bool = False  # the charger does not know this kind of command
    needs_reboot: bool = False  # a setting is stored, but not yet in use
    schedule: CompositeSchedule | None = None

    @property
    def accepted(self) -> bool:
        return self.status is CommandStatus.ACCEPTED


class ChargerHandler(Protocol):
    """The central system's side of one charger."""

    @property
    def quirks(self) -> Quirks: ...

    def heard(self) -> tuple[float, float]:
        """Note a sign of life. Return the time, and how far the charger's clock may lag after a jump of ours."""

    async def handle(self, event: ChargerEvent) -> EventAnswer:
        """Act on an event, or raise NotHandled."""

    def replied(self, event: ChargerEvent | None, *, handled: bool) -> None:
        """Note that a call has had its reply or its error. `event` is None for a call that has no meaning here."""

    def unreadable(self, cause: str) -> None:
        """Note a frame that was skipped."""

    def passed(self, direction: str, frame: str) -> None:
        """Note a raw frame, whose direction is "in" or "out"."""


class ChargerConnection(Protocol):
    """One connection to a charger, in any version of OCPP."""

    async def serve(self, handler: ChargerHandler) -> None:
        """Deliver the charger's events until the connection closes."""

    async def execute(self, command: ChargerCommand, timeout_s: float) -> CommandReply:
        """Send a command once those before it are done, and return its result."""

    def drop(self) -> None:
        """Abort the connection."""
