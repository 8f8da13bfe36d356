"""Parses the calls that chargers send. It is lenient: it coerces values that are clear, and skips the rest."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from protocols.errors import excerpt, printable
from protocols.json_values import number
from protocols.ocpp.frames import Call, CallError, Payload
from protocols.ocpp.quirks import Quirks
from protocols.readings import Reading, reading_of

_CLOCK_TOLERANCE_S = 60
_QUEUED_S = 1800  # how long a message may have been queued, and still be recognised as from a lagging clock
# No charger queues messages for this long, while a clock that was never set starts earlier still.
_OLDEST_S = 366 * 86400
_PHASES = {"l1": 0, "l2": 1, "l3": 2, "l1-n": 0, "l2-n": 1, "l3-n": 2}
_TOTAL = 3  # the phase index of a value that names no phase
_ENERGY, _POWER, _CURRENT = "energy.active.import.register", "power.active.import", "current.import"
# By measurand and unit: the factor to kWh, kW or A.
_SCALES = {
    _ENERGY: {"": 1e-3, "wh": 1e-3, "kwh": 1.0},
    _POWER: {"": 1e-3, "w": 1e-3, "kw": 1.0},
    _CURRENT: {"": 1.0, "a": 1.0},
}
# The fixed replies to calls that are otherwise ignored.
_NOTICES: dict[str, Payload] = {
    "DataTransfer": {"status": "UnknownVendorId"},
    "DiagnosticsStatusNotification": {},
    "FirmwareStatusNotification": {},
    "LogStatusNotification": {},
    "SecurityEventNotification": {},
    "SignCertificate": {"status": "Rejected"},
    "SignedFirmwareStatusNotification": {},
}


class Stamp(NamedTuple):
    """The time of an event, and the timestamp that the charger gave for it."""

    time_s: float  # the charger's time, or the time of receipt where that cannot be right
    claimed_s: float | None  # None if the timestamp was missing or unreadable

    @property
    def corrected(self) -> bool:
        """Whether the charger's timestamp was missing, or differs from the time used by more than a minute."""
        return self.claimed_s is None or abs(self.time_s - self.claimed_s) > _CLOCK_TOLERANCE_S


class Sample(NamedTuple):
    """A connector's meter values at one time."""

    stamp: Stamp
    reading: Reading


@dataclass(frozen=True, slots=True)
class Boot:
    """A BootNotification. `model` joins the vendor, the model and the firmware version."""

    model: str


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """A Heartbeat, by which the charger also asks for the time."""


@dataclass(frozen=True, slots=True)
class Notice:
    """A call that gets a fixed reply and is otherwise ignored, such as DataTransfer."""

    reply: Payload


@dataclass(frozen=True, slots=True)
class Authorize:
    """An Authorize request: whether this RFID tag may charge."""

    tag: str


@dataclass(frozen=True, slots=True)
class StatusNotification:
    """The status and error code of a connector, or of the whole charger if `connector` is 0."""

    connector: int
    status: str
    error: str
    stamp: Stamp


@dataclass(frozen=True, slots=True)
class Start:
    """A StartTransaction. `meter_kwh` is the energy register at the start."""

    connector: int
    tag: str
    meter_kwh: float | None
    stamp: Stamp


class MeterValues(NamedTuple):
    """A MeterValues call, with its samples in time order. `skipped` counts invalid or implausible values."""

    connector: int | None
    transaction_id: str | None
    samples: list[Sample]
    skipped: int


@dataclass(frozen=True, slots=True)
class Stop:
    """A StopTransaction. `meter_kwh` is the energy register at the end, and `samples` are its transactionData."""

    transaction_id: str | None
    meter_kwh: float | None
    stamp: Stamp
    reason: str
    samples: list[Sample]


Message = Boot | Heartbeat | Notice | Authorize | StatusNotification | Start | MeterValues | Stop


def read_message(call: Call, quirks: Quirks, now_s: float, behind_s: float = 0) -> Message:
    """Parse a call into a typed message. Raises CallError for an unknown action.

    `behind_s` is how far the charger's clock lags if it was set from the gateway's before that was corrected.
    """
    body, reader = call.payload, _Reader(quirks, now_s, behind_s)
    connector = _integer(body.get("connectorId"))
    match call.action:
        case "MeterValues":
            samples = reader.samples(body.get("meterValue"))
            return MeterValues(connector, _transaction_id(body), samples, reader.skipped)
        case "Heartbeat":
            return Heartbeat()
        case "StatusNotification":
            status, error = _text(body.get("status")), _text(body.get("errorCode"))
            return StatusNotification(connector or 0, status, error, reader.stamp(body))
        case "StartTransaction":
            meter_kwh = reader.register(body.get("meterStart"))
            return Start(connector or 1, _text(body.get("idTag")), meter_kwh, reader.stamp(body))
        case "StopTransaction":
            return Stop(
                _transaction_id(body),
                reader.register(body.get("meterStop")),
                reader.stamp(body),
                _text(body.get("reason", body.get("Reason"))) or "Local",
                reader.samples(body.get("transactionData")),
            )
        case "Authorize":
            return Authorize(_text(body.get("idTag")))
        case "BootNotification":
            parts = (body.get(key) for key in ("chargePointVendor", "chargePointModel", "firmwareVersion"))
            return Boot(" ".join(filter(None, map(_text, parts))))
        case action if action in _NOTICES:
            return Notice(_NOTICES[action])
    raise CallError("NotImplemented", f"unknown action {excerpt(call.action)}", call.id)


def read_configuration(reply: Payload) -> dict[str, str]:
    """Return the values in a GetConfiguration reply, by key in lower case."""
    entries = _objects(reply.get("configurationKey"))
    return {_text(entry.get("key")).lower(): _text(entry.get("value"), 1000) for entry in entries}


def _text(value: Any, length: int = 100) -> str:
    text = str(value).strip()[:length] if isinstance(value, str | int | float) else ""
    return printable(text)


def _integer(value: Any) -> int | None:
    try:
        result = int(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return result if abs(result) < 2**63 else None


def _transaction_id(body: Payload) -> str | None:
    number_given = _integer(body.get("transactionId"))
    return None if number_given is None else str(number_given)


def is_placeholder(transaction_id: str) -> bool:
    """Return whether an id is 0 or negative, which chargers fill in when they have been given none."""
    return transaction_id == "0" or (transaction_id[:1] == "-" and transaction_id[1:].isdecimal())


def _objects(value: Any) -> list[Payload]:
    """Return the JSON objects in a list. A single object counts as a list of one."""
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, dict)]


_Meaning = tuple[str, int, float, bool]  # measurand, phase, scale, and whether its location is Outlet
_LABELS = ("measurand", "unit", "phase", "context", "location", "format")
_MEANINGS: dict[tuple[Any, ...], _Meaning | None] = {}  # a cache: chargers repeat the same few labels
_MAX_MEANINGS = 1000


def _meaning(item: Payload) -> _Meaning | None:
    """Look up what a sampled value measures. The cache is limited, since its keys come from the charger."""
    labels = tuple(map(item.get, _LABELS))
    try:
        return _MEANINGS[labels]
    except TypeError:
        return None
    except KeyError:
        meaning = _interpret(*(str(label or "").strip().lower() for label in labels))
        if len(_MEANINGS) < _MAX_MEANINGS and len(str(labels)) < 300:
            _MEANINGS[labels] = meaning
        return meaning


def _interpret(measurand: str, unit: str, phase: str, context: str, location: str, form: str) -> _Meaning | None:
    """Work out what a sampled value measures from its labels, or return None if it is not used."""
    measurand = measurand or _ENERGY
    scale = _SCALES.get(measurand, {}).get(unit)
    # Some chargers repeat the session's first register in every frame.
    if scale is None or context == "transaction.begin" or form == "signeddata":
        return None
    if phase and phase not in _PHASES:
        return None
    return measurand, _PHASES.get(phase, _TOTAL), scale, location in ("", "outlet")


class _Reader:
    """Reads the timestamps and meter values of one call, and counts the values that it skips."""

    def __init__(self, quirks: Quirks, now_s: float, behind_s: float) -> None:
        self.quirks, self.now_s, self.behind_s, self.skipped = quirks, now_s, behind_s, 0

    def stamp(self, holder: Payload) -> Stamp:
        """Read a timestamp, shifting it by `behind_s` if it shows that lag. An implausible one becomes `now_s`."""
        try:
            moment = datetime.fromisoformat(holder["timestamp"].strip().upper())
            claimed_s = (moment if moment.tzinfo else moment.replace(tzinfo=self.quirks.timezone)).timestamp()
        except (KeyError, AttributeError, ValueError, OverflowError):
            return Stamp(self.now_s, None)
        if abs(self.now_s - claimed_s - self.behind_s) < min(abs(self.behind_s) / 2, _QUEUED_S):
            return Stamp(min(self.now_s, claimed_s + self.behind_s), claimed_s)
        return Stamp(claimed_s if -_CLOCK_TOLERANCE_S <= self.now_s - claimed_s <= _OLDEST_S else self.now_s, claimed_s)

    def register(self, watt_hours: Any) -> float | None:
        """Convert meterStart or meterStop to kWh, or to None if it is implausible."""
        value = number(watt_hours)
        kwh = None if value is None else value / 1000 * self.quirks.energy_scale
        return reading_of({"import_kwh": kwh})[0].import_kwh

    def samples(self, meter_values: Any) -> list[Sample]:
        """Read samples in time order, merging entries of one timestamp: some chargers send each phase separately."""
        merged: dict[Stamp, list[Payload]] = {}
        for entry in _objects(meter_values):
            merged.setdefault(self.stamp(entry), []).extend(_objects(entry.get("sampledValue")))
        samples = [Sample(stamp, self._reading(values)) for stamp, values in merged.items()]
        return sorted(samples, key=lambda sample: sample.stamp.time_s)

    def _reading(self, sampled: list[Payload]) -> Reading:
        """Combine sampled values into a reading. Values at the location Outlet take precedence over others."""
        found: dict[str, dict[int, float]] = {}
        for item in sampled:
            meaning = _meaning(item)
            if meaning is None:
                continue
            measurand, phase, scale, at_outlet = meaning
            value = number(item.get("value"))
            if value is None or (value < 0 and measurand == _ENERGY):
                self.skipped += 1
            elif at_outlet or phase not in found.get(measurand, ()):
                found.setdefault(measurand, {})[phase] = abs(value) * scale
        energy_kwh, amps = _total(found.get(_ENERGY)), found.get(_CURRENT, {})
        reading, implausible = reading_of(
            {
                "power_kw": _total(found.get(_POWER)),
                "current_l1_a": amps.get(0, amps.get(_TOTAL)),  # a current without a phase flows in at least one
                "current_l2_a": amps.get(1),
                "current_l3_a": amps.get(2),
                "import_kwh": None if energy_kwh is None else energy_kwh * self.quirks.energy_scale,
            }
        )
        self.skipped += len(implausible)
        return reading


def _total(by_phase: dict[int, float] | None) -> float | None:
    """Return the total if one is given, or else the sum of the phases."""
    return None if not by_phase else by_phase.get(_TOTAL, sum(by_phase.values()))
