"""Reads the timestamps and meter values in a charger's calls."""

from datetime import datetime
from typing import Any, NamedTuple

from protocols.charging import CLOCK_TOLERANCE_S, CURRENT, ENERGY, POWER, SOC, VOLTAGE, Sample, Stamp
from protocols.json_values import number
from protocols.ocpp.frames import Payload
from protocols.ocpp.quirks import Quirks
from protocols.ocpp.v16.values import objects
from protocols.readings import Reading, reading_of

_QUEUED_S = 1800  # how long a message may have been queued, and still be recognised as from a lagging clock
# No charger queues messages for this long, while a clock that was never set starts earlier still.
_OLDEST_S = 366 * 86400
_ONE_READING_S = 30  # the longest that a charger is taken to need for reading all of its values once
_PHASES = {"l1": 0, "l2": 1, "l3": 2, "l1-n": 0, "l2-n": 1, "l3-n": 2}
_MAX_POWER_KW, _MAX_CURRENT_A, _MAX_VOLTAGE_V = 1e6, 20_000, 2000  # anything larger is a code for "no value"
_TOTAL = 3  # the phase index of a value that names no phase
_OTHER_PHASES = ("n", "l1-l2", "l2-l3", "l3-l1")
_ENERGY, _POWER, _CURRENT, _VOLTAGE, _SOC = (name.lower() for name in (ENERGY, POWER, CURRENT, VOLTAGE, SOC))
_OTHER_CURRENT = "other current"  # stands for the measurand of a current with one of `_OTHER_PHASES`
_ESSENTIAL = (_ENERGY, _POWER, _CURRENT)  # chargers often repeat the other measurands, or leave them empty
# By measurand and unit: the factor to kWh, kW, A, V or a share of 1.
_SCALES = {
    _ENERGY: {"": 1e-3, "wh": 1e-3, "kwh": 1.0},
    _POWER: {"": 1e-3, "w": 1e-3, "kw": 1.0},
    _CURRENT: {"": 1.0, "a": 1.0},
    _VOLTAGE: {"": 1.0, "v": 1.0},
    _SOC: {"": 0.01, "percent": 0.01},
}


class _Meaning(NamedTuple):
    measurand: str
    phase: int
    scale: float
    location: str
    aligned: bool


_LABELS = ("measurand", "unit", "phase", "context", "location", "format")
_MEANINGS: dict[tuple[Any, ...], _Meaning | None] = {}  # a cache: chargers repeat the same few labels
_MAX_MEANINGS = 1000
_Values = list[tuple[_Meaning, float]]
_Found = dict[str, dict[int, float]]  # by measurand and phase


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
    if measurand == _CURRENT and phase in _OTHER_PHASES:
        return _Meaning(_OTHER_CURRENT, _OTHER_PHASES.index(phase), scale, location, aligned=False)
    if phase and phase not in _PHASES:
        return None
    return _Meaning(measurand, _PHASES.get(phase, _TOTAL), scale, location or "outlet", context == "sample.clock")


class MeterValueReader:
    """Reads the timestamps and meter values of one call, and counts the values that it skips.

    `behind_s` is how far the charger's clock lags if it was set from the gateway's before that was corrected.
    """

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
        return Stamp(claimed_s if -CLOCK_TOLERANCE_S <= self.now_s - claimed_s <= _OLDEST_S else self.now_s, claimed_s)

    def register(self, watt_hours: Any) -> float | None:
        """Convert meterStart or meterStop to kWh, or to None if it is implausible."""
        value = number(watt_hours)
        kwh = None if value is None else value / 1000 * self.quirks.energy_scale
        return reading_of({"import_kwh": kwh})[0].import_kwh

    def samples(self, meter_values: Any) -> list[Sample]:
        """Read samples in time order.

        Some chargers give each phase or measurand an entry of its own, stamped as it is read. So entries are joined
        if they have one timestamp, or if they are close in time and no value occurs in both.
        """
        by_stamp: dict[Stamp, _Values] = {}
        for entry in objects(meter_values):
            by_stamp.setdefault(self.stamp(entry), []).extend(self._values(entry))
        joined: list[tuple[Stamp, _Values]] = []
        for stamp in sorted(by_stamp, key=lambda stamp: (stamp.time_s, stamp.claimed_s or 0)):
            values = by_stamp[stamp]
            if joined and _continues(*joined[-1], stamp, values):
                first_stamp, earlier = joined[-1]  # the register's own time is the one that booking needs
                joined[-1] = first_stamp if _has_energy(earlier) or not _has_energy(values) else stamp, earlier + values
            else:
                joined.append((stamp, values))
        return [self._sample(stamp, values) for stamp, values in joined]

    def _values(self, entry: Payload) -> _Values:
        values = []
        for item in objects(entry.get("sampledValue")):
            if (meaning := _meaning(item)) is None:
                continue
            value = number(item.get("value"))
            if value is None or (value < 0 and meaning.measurand in (_ENERGY, _SOC)):
                self.skipped += meaning.measurand in _ESSENTIAL
            else:
                values.append((meaning, abs(value) * meaning.scale))
        return values

    def _sample(self, stamp: Stamp, values: _Values) -> Sample:
        """Combine values into a sample. Those at the location Outlet take precedence over others."""
        found: _Found = {}
        inlet: _Found = {}
        outlet: _Found = {}
        aligned = False
        for (measurand, phase, _, location, is_aligned), value in values:
            if location == "outlet" or phase not in found.get(measurand, ()):
                found.setdefault(measurand, {})[phase] = value
                aligned = is_aligned if measurand == _ENERGY else aligned
            side = inlet if location == "inlet" else outlet
            if location == "outlet" or phase not in side.get(measurand, ()):
                side.setdefault(measurand, {})[phase] = value
        registers_kwh = {phase: kwh * self.quirks.energy_scale for phase, kwh in found.get(_ENERGY, {}).items()}
        reading, implausible = _reading(found, import_kwh=_total(registers_kwh), soc=_highest(found.get(_SOC)))
        self.skipped += len(implausible)
        summed = reading.import_kwh is not None and _TOTAL not in registers_kwh
        return Sample(
            stamp,
            reading,
            aligned,
            registers_kwh if summed else None,
            _reading(inlet)[0] if inlet else None,
            _outlet_kw(outlet),
            _highest(found.get(_OTHER_CURRENT), _MAX_CURRENT_A),
        )


def _reading(found: _Found, **others: float | None) -> tuple[Reading, list[str]]:
    """Return the reading of a power, currents and other quantities, and the names of those that are implausible."""
    amps = found.get(_CURRENT, {})
    return reading_of(
        {
            "power_kw": _total(found.get(_POWER)),
            "current_l1_a": amps.get(0, amps.get(_TOTAL)),  # a current without a phase flows in at least one
            "current_l2_a": amps.get(1),
            "current_l3_a": amps.get(2),
            **others,
        }
    )


def _outlet_kw(outlet: _Found) -> float | None:
    """Return the power at the outlet. Currents on several phases are not DC, and do not give it."""
    if (power_kw := _total(outlet.get(_POWER))) is not None and power_kw <= _MAX_POWER_KW:
        return power_kw
    amps, volts = _highest(outlet.get(_CURRENT), _MAX_CURRENT_A), _highest(outlet.get(_VOLTAGE), _MAX_VOLTAGE_V)
    if amps is None or volts is None or sum(one > 0 for one in outlet[_CURRENT].values()) > 1:
        return None
    return amps * volts / 1000


def _highest(by_phase: dict[int, float] | None, plausible: float = 1) -> float | None:
    """Return the highest of the values that are not above `plausible`."""
    return max((value for value in by_phase.values() if value <= plausible), default=None) if by_phase else None


def _continues(first: Stamp, earlier: _Values, stamp: Stamp, values: _Values) -> bool:
    """Return whether an entry is a further part of the reading before it."""
    if abs((stamp.claimed_s or stamp.time_s) - (first.claimed_s or first.time_s)) > _ONE_READING_S:
        return False
    seen = {meaning[:2] for meaning, _ in earlier if meaning.measurand in _ESSENTIAL}
    return seen.isdisjoint(meaning[:2] for meaning, _ in values)


def _has_energy(values: _Values) -> bool:
    return any(meaning.measurand == _ENERGY for meaning, _ in values)


def _total(by_phase: dict[int, float] | None) -> float | None:
    """Return the total if one is given, or else the sum of the phases."""
    return None if not by_phase else by_phase.get(_TOTAL, sum(by_phase.values()))
