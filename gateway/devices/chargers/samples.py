"""Corrects a connector's samples, for faults that only a series of samples reveals."""

from dataclasses import dataclass, field

from gateway.ledger.counter import plausible
from protocols.charging import CLOCK_TOLERANCE_S, Sample, Stamp

_INTERVALS_S = (900, 300, 60, 1800, 3600, 600, 120, 1200)  # of clock-aligned samples, the commonest first
_ONE_READING_S = 30
_PART_S = 120  # for how long one phase's current stands beside the newer ones of the others
_PROMPT_S = 20  # a live sample arrives within this time
_LATE_READ_KWH = 0.05  # what a register may have gained by being read a few seconds late


@dataclass
class SampleRepair:
    """Moves clock-aligned samples to the end of their interval, and joins values that come one phase at a time.

    OCPP 1.6 can be read as asking for the start of the interval as the timestamp, while a register shows the end.
    Such a charger is recognised by a value that is too high for its time, or by samples that each arrive one
    interval late.
    """

    rated_kw: float
    _shift_s: float = 0.0  # what is added to the time of a clock-aligned sample
    _last: tuple[float, float] | None = None  # the time and value of the last register that was not clock-aligned
    _spacing_s: float = 0.0  # between the last two of those
    _aligned: tuple[float, float] | None = None  # the stated time of the last clock-aligned sample, and its delay
    _phases_kwh: dict[int, float] = field(default_factory=dict)
    _phases_s: float = 0.0
    _currents: dict[int, tuple[float, float]] = field(default_factory=dict)  # by phase, the time and value of a part
    _expected_phases: frozenset[int] = frozenset()

    def started(self, stamp: Stamp, meter_kwh: float | None) -> None:
        self._last, self._spacing_s = None if meter_kwh is None else (stamp.time_s, meter_kwh), 0.0

    def corrected(self, samples: list[Sample], now_s: float) -> list[Sample]:
        """Return a message's samples as they are to be booked, in time order."""
        repaired = [self._restamped(self._joined(self._with_all_currents(sample)), now_s) for sample in samples]
        return sorted(repaired, key=lambda sample: sample.stamp.time_s) if self._shift_s else repaired

    def _with_all_currents(self, sample: Sample) -> Sample:
        """Fill a sample's missing currents from the samples before, if those were partial too."""
        time_s, currents_a = sample.stamp.time_s, sample.reading.current_a
        if None not in currents_a:
            self._currents.clear()
        elif given := {phase: (time_s, amps) for phase, amps in enumerate(currents_a) if amps is not None}:
            self._currents |= given
            recent = {phase: amps for phase, (at_s, amps) in self._currents.items() if abs(time_s - at_s) <= _PART_S}
            return sample._replace(
                reading=sample.reading._replace(current_a=(recent.get(0), recent.get(1), recent.get(2)))
            )
        return sample

    def _joined(self, sample: Sample) -> Sample:
        """Give a sample the sum of all phases' registers, or no register while a phase of this reading is missing."""
        if not (phases_kwh := sample.by_phase_kwh):
            return sample
        time_s = sample.stamp.time_s
        if phases_kwh.keys() & self._phases_kwh.keys() or abs(time_s - self._phases_s) > _ONE_READING_S:
            self._expected_phases, self._phases_kwh, self._phases_s = frozenset(self._phases_kwh), {}, time_s
        self._phases_kwh |= phases_kwh
        total_kwh = sum(self._phases_kwh.values()) if self._expected_phases <= self._phases_kwh.keys() else None
        return sample._replace(reading=sample.reading._replace(import_kwh=total_kwh))

    def _restamped(self, sample: Sample, now_s: float) -> Sample:
        time_s, kwh = sample.stamp.time_s, sample.reading.import_kwh
        if kwh is None or sample.stamp.corrected:
            return sample
        if not sample.aligned:
            if self._last is None or time_s > self._last[0]:
                self._last, self._spacing_s = (time_s, kwh), time_s - self._last[0] if self._last else 0.0
            return sample
        self._shift_s = self._interval_s(time_s, kwh, now_s)
        self._aligned = time_s, now_s - time_s
        shifted_s = time_s + self._shift_s
        return sample._replace(stamp=Stamp(shifted_s, shifted_s)) if self._shift_s else sample

    def _interval_s(self, time_s: float, kwh: float, now_s: float) -> float:
        """Return by how much a clock-aligned sample's timestamp lies before its reading."""
        fitting = [s for s in _INTERVALS_S if round(time_s) % s <= 2 and time_s + s <= now_s + CLOCK_TOLERANCE_S / 2]
        before_s, delay_s = self._aligned or (0.0, 0.0)
        spaced = [s for s in fitting if abs(time_s - before_s - s) <= 2]
        live = [s for s in fitting if abs(now_s - time_s - s) <= _PROMPT_S]
        if spaced and spaced == live and abs(delay_s - spaced[0]) <= _PROMPT_S:
            return spaced[0]
        if self._shift_s:
            return next((s for s in (*live, self._shift_s, *spaced) if s in fitting and (s in spaced or not spaced)), 0)
        if self._last is None:
            return 0
        last_s, last_kwh = self._last
        ahead = kwh - last_kwh > (0.001 if last_s - time_s > _ONE_READING_S else _LATE_READ_KWH)
        if last_s < time_s or not ahead:
            return 0
        # The reading lies after the last other one, and before the next is due.
        latest_s = last_s + 1.5 * self._spacing_s if self._spacing_s else now_s + CLOCK_TOLERANCE_S
        possible = (s for s in (*live, *fitting) if last_s <= time_s + s <= latest_s)
        return next((s for s in possible if plausible(kwh - last_kwh, time_s + s - last_s, self.rated_kw)), 0)
