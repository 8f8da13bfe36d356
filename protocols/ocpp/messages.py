"""The one lenient reader of what chargers send. It coerces what is clear and skips what is not."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from protocols.errors import excerpt, printable
from protocols.json_values import number
from protocols.ocpp.frames import Call, CallError, Payload
from protocols.ocpp.quirks import Quirks
from protocols.readings import Reading, reading_of

_FUTURE_S = 60
_QUEUED_S = 1800
# No charger queues messages for this long, while a clock that was never set starts earlier still.
_OLDEST_S = 366 * 86400
_PHASES = {"l1": 0, "l2": 1, "l3": 2, "l1-n": 0, "l2-n": 1, "l3-n": 2}
_TOTAL = 3
_ENERGY, _POWER, _CURRENT = "energy.active.import.register", "power.active.import", "current.import"
_SCALES = {
    _ENERGY: {"": 1e-3, "wh": 1e-3, "kwh": 1.0},
    _POWER: {"": 1e-3, "w": 1e-3, "kw": 1.0},
    _CURRENT: {"": 1.0, "a": 1.0},
}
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
    time_s: float  # the charger's time, or the time of receipt where that cannot be right
    claimed_s: float | None

    @property
    def corrected(self) -> bool:
        return self.claimed_s is None or abs(self.time_s - self.claimed_s) > _FUTURE_S


class Sample(NamedTuple):
    stamp: Stamp
    reading: Reading


@dataclass(frozen=True, slots=True)
class Boot:
    model: str


@dataclass(frozen=True, slots=True)
class Heartbeat:
    pass


@dataclass(frozen=True, slots=True)
class Notice:
    """Confirmed, and otherwise of no use to us."""

    reply: Payload


@dataclass(frozen=True, slots=True)
class Authorize:
    tag: str


@dataclass(frozen=True, slots=True)
class StatusNotification:
    connector: int
    status: str
    error: str
    stamp: Stamp


@dataclass(frozen=True, slots=True)
class Start:
    connector: int
    tag: str
    meter_kwh: float | None
    stamp: Stamp


class MeterValues(NamedTuple):
    connector: int | None
    transaction_id: int | None
    samples: list[Sample]
    skipped: int


@dataclass(frozen=True, slots=True)
class Stop:
    transaction_id: int | None
    meter_kwh: float | None
    stamp: Stamp
    reason: str
    samples: list[Sample]


Message = Boot | Heartbeat | Notice | Authorize | StatusNotification | Start | MeterValues | Stop


def read_message(call: Call, quirks: Quirks, now_s: float, behind_s: float = 0) -> Message:
    """`behind_s` is how far the charger's clock lags if it still runs on a time that we have since corrected."""
    body, reader = call.payload, _Reader(quirks, now_s, behind_s)
    connector = _integer(body.get("connectorId"))
    match call.action:
        case "MeterValues":
            samples = reader.samples(body.get("meterValue"))
            return MeterValues(connector, _integer(body.get("transactionId")), samples, reader.skipped)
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
                _integer(body.get("transactionId")),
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
    """The values in a GetConfiguration reply, by key in lower case."""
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


def _objects(value: Any) -> list[Payload]:
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, dict)]


_Meaning = tuple[str, int, float, bool]  # measurand, phase, scale, and whether it is at the outlet
_LABELS = ("measurand", "unit", "phase", "context", "location", "format")
_MEANINGS: dict[tuple[Any, ...], _Meaning | None] = {}  # chargers repeat the same few labels for ever
_MOST_MEANINGS = 1000


def _meaning(item: Payload) -> _Meaning | None:
    labels = tuple(map(item.get, _LABELS))
    try:
        return _MEANINGS[labels]
    except TypeError:
        return None
    except KeyError:
        meaning = _interpret(*(str(label or "").strip().lower() for label in labels))
        if len(_MEANINGS) < _MOST_MEANINGS and len(str(labels)) < 300:
            _MEANINGS[labels] = meaning
        return meaning


def _interpret(measurand: str, unit: str, phase: str, context: str, location: str, form: str) -> _Meaning | None:
    """None for a sample that we do not use."""
    measurand = measurand or _ENERGY
    scale = _SCALES.get(measurand, {}).get(unit)
    # Some chargers repeat the session's first register in every frame.
    if scale is None or context == "transaction.begin" or form == "signeddata":
        return None
    if phase and phase not in _PHASES:
        return None
    return measurand, _PHASES.get(phase, _TOTAL), scale, location in ("", "outlet")


class _Reader:
    def __init__(self, quirks: Quirks, now_s: float, behind_s: float) -> None:
        self.quirks, self.now_s, self.behind_s, self.skipped = quirks, now_s, behind_s, 0

    def stamp(self, holder: Payload) -> Stamp:
        try:
            moment = datetime.fromisoformat(holder["timestamp"].strip().upper())
            claimed_s = (moment if moment.tzinfo else moment.replace(tzinfo=self.quirks.timezone)).timestamp()
        except (KeyError, AttributeError, ValueError, OverflowError):
            return Stamp(self.now_s, None)
        if abs(self.now_s - claimed_s - self.behind_s) < min(abs(self.behind_s) / 2, _QUEUED_S):
            return Stamp(min(self.now_s, claimed_s + self.behind_s), claimed_s)
        return Stamp(claimed_s if -_FUTURE_S <= self.now_s - claimed_s <= _OLDEST_S else self.now_s, claimed_s)

    def register(self, watt_hours: Any) -> float | None:
        value = number(watt_hours)
        kwh = None if value is None else value / 1000 * self.quirks.energy_scale
        return reading_of({"import_kwh": kwh})[0].import_kwh

    def samples(self, meter_values: Any) -> list[Sample]:
        """Entries with one timestamp make one sample: some chargers send each phase as its own entry."""
        merged: dict[Stamp, list[Payload]] = {}
        for entry in _objects(meter_values):
            merged.setdefault(self.stamp(entry), []).extend(_objects(entry.get("sampledValue")))
        samples = [Sample(stamp, self._reading(values)) for stamp, values in merged.items()]
        return sorted(samples, key=lambda sample: sample.stamp.time_s)

    def _reading(self, sampled: list[Payload]) -> Reading:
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
        energy_kwh, amps = _whole(found.get(_ENERGY)), found.get(_CURRENT, {})
        reading, unreal = reading_of(
            {
                "power_kw": _whole(found.get(_POWER)),
                "current_l1_a": amps.get(0, amps.get(_TOTAL)),  # with no phase, it is known to flow in one at least
                "current_l2_a": amps.get(1),
                "current_l3_a": amps.get(2),
                "import_kwh": None if energy_kwh is None else energy_kwh * self.quirks.energy_scale,
            }
        )
        self.skipped += len(unreal)
        return reading


def _whole(by_phase: dict[int, float] | None) -> float | None:
    """The total where one is given, or else the sum of the phases; never both."""
    return None if not by_phase else by_phase.get(_TOTAL, sum(by_phase.values()))
