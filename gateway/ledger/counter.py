"""Tracks a cumulative energy counter through glitches and resets, for every protocol. It does no I/O.

A counter's total is the device's value plus an offset, and never falls. A value that does not fit is held as a suspect
until the next one shows whether it was a glitch or a reset. A reset only changes the offset. The former offset is kept,
so that a counter that returns to its old level is not booked twice.
"""

from typing import NamedTuple

_SLACK_KWH = 0.1  # a rise may exceed what the device's rating allows by this much
_STEP_BACK_KWH = 0.2  # a meter that corrects itself by this little is ignored until it has caught up
_LATE_STEP_S = 3600  # coarse or hourly counters deliver this much in one step


class Counter(NamedTuple):
    """The state of one counter after its last accepted reading. The fields are columns of the `counters` table."""

    time_s: float
    total_kwh: float  # counted since the first reading
    offset_kwh: float  # the total less the device's value
    former_offset_kwh: float | None = None
    suspect_s: float | None = None  # the time and value of a reading that did not fit
    suspect_kwh: float | None = None

    @property
    def value_kwh(self) -> float:
        """The value that the device last reported."""
        return self.total_kwh - self.offset_kwh

    @property
    def offsets_kwh(self) -> list[float]:
        """The present offset, followed by the former one if there is one."""
        return [self.offset_kwh] + ([] if self.former_offset_kwh is None else [self.former_offset_kwh])


class Advance(NamedTuple):
    """The result of one reading: the counter's new state, the points to book, and any anomaly for the log."""

    counter: Counter
    points: list[tuple[float, float]]  # time and total of each reading that is now accepted
    remark: str | None = None


def plausible(rise_kwh: float, seconds: float, rated_kw: float) -> bool:
    """Return whether a device could have counted this much in this time, at up to 1.5 times its rated power."""
    return -1e-9 <= rise_kwh <= 1.5 * rated_kw * max(0.0, seconds) / 3600 + _SLACK_KWH


def advance(
    counter: Counter, time_s: float, value_kwh: float, rated_kw: float, *, spare_s: float = 0, final: bool = False
) -> Advance:
    """Apply a reading that is no older than the last one to a counter.

    `spare_s` is time that may have passed unseen. `final` says that no later reading will confirm this one.
    """
    time_s, last_kwh = max(time_s, counter.time_s), counter.value_kwh
    elapsed_s = time_s - counter.time_s + spare_s
    if 1e-9 < last_kwh - value_kwh <= min(_STEP_BACK_KWH, last_kwh / 2):
        return Advance(counter, [], "stepped back")
    confirms = counter.suspect_s is not None and _confirms_suspect(counter, time_s, value_kwh, rated_kw, spare_s)
    # Neither a zero, the commonest glitch, nor a slightly lower value proves a return to the former offset.
    keeps_offset = (
        not value_kwh
        or 0.75 * last_kwh <= value_kwh < last_kwh
        or (confirms and counter.suspect_kwh and counter.offset_kwh)
    )
    offsets_kwh = [counter.offset_kwh] if keeps_offset else counter.offsets_kwh
    fitting = [o for o in offsets_kwh if plausible(value_kwh + o - counter.total_kwh, elapsed_s, rated_kw)]
    if fitting:
        # A charger whose samples count from zero may still give its lifetime register at the stop.
        offset_kwh = min(fitting) if final and counter.offset_kwh == 0 else fitting[0]
        former_kwh = counter.former_offset_kwh if offset_kwh == counter.offset_kwh else counter.offset_kwh
        total_kwh = max(counter.total_kwh, value_kwh + offset_kwh)
        return Advance(Counter(time_s, total_kwh, offset_kwh, former_kwh), [(time_s, total_kwh)])
    return _take_misfit(counter, time_s, value_kwh, rated_kw, spare_s, confirms=confirms, final=final)


def _confirms_suspect(counter: Counter, time_s: float, value_kwh: float, rated_kw: float, spare_s: float) -> bool:
    """Return whether a value shows that the suspect before it was real, and not a glitch."""
    suspect_s, suspect_kwh = counter.suspect_s, counter.suspect_kwh
    if suspect_s is None or suspect_kwh is None:
        return False
    if not plausible(value_kwh - suspect_kwh, time_s - suspect_s + spare_s, rated_kw):
        return False
    # A sleeping or faulty device repeats itself, so a new level is confirmed only by counting on from it.
    elapsed_s = time_s - counter.time_s + spare_s
    return value_kwh > suspect_kwh or plausible(value_kwh - counter.value_kwh, elapsed_s + _LATE_STEP_S, rated_kw)


def _take_misfit(
    counter: Counter, time_s: float, value_kwh: float, rated_kw: float, spare_s: float, *, confirms: bool, final: bool
) -> Advance:
    """Move to a new level if a value that fits no offset is confirmed or final, or else hold it as the suspect."""
    if confirms and counter.suspect_s is not None and counter.suspect_kwh is not None:
        level = _new_level(counter, counter.suspect_s, counter.suspect_kwh, rated_kw, spare_s)
        later = advance(level.counter, time_s, value_kwh, rated_kw, spare_s=spare_s)
        return Advance(later.counter, level.points + later.points, level.remark)
    if final:
        return _new_level(counter, time_s, value_kwh, rated_kw, spare_s)
    remark = "fell" if value_kwh < counter.value_kwh else "jumped"
    return Advance(counter._replace(suspect_s=time_s, suspect_kwh=value_kwh), [], remark)


def _new_level(counter: Counter, time_s: float, value_kwh: float, rated_kw: float, spare_s: float) -> Advance:
    """Accept a value that does not continue the counter.

    A late step of a coarse counter is booked in full, and after a reset the energy since zero is booked. Any other
    change of level only moves the offset.
    """
    last_kwh, elapsed_s = counter.value_kwh, time_s - counter.time_s + spare_s
    if plausible(value_kwh - last_kwh, elapsed_s + _LATE_STEP_S, rated_kw):
        total_kwh = value_kwh + counter.offset_kwh
        return Advance(Counter(time_s, total_kwh, counter.offset_kwh, counter.former_offset_kwh), [(time_s, total_kwh)])
    from_zero = value_kwh < last_kwh / 2 and plausible(value_kwh, elapsed_s, rated_kw)
    total_kwh = counter.total_kwh + (value_kwh if from_zero else 0.0)
    moved = Counter(time_s, total_kwh, total_kwh - value_kwh, counter.offset_kwh)
    return Advance(moved, [(time_s, total_kwh)], "was reset" if from_zero else "moved to another level")
