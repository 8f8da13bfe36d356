"""Keeps the gateway's own time, which follows the system's clock but never jumps while services run.

The time is counted from the kernel's monotonic clock. A small difference from the system's clock is slewed away. A
large one is reported as a `Jump`, for which the daemon stops its services, corrects the ledger and starts them again.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from gateway.base.clock import Clock, SystemTime

_EARLIEST_S = 1_704_067_200  # the start of 2024; a clock that says less was never set
_SMALL_GAP_S = 30  # chargers tolerate a difference of this size, so it is slewed away
_SLEW = 0.001  # seconds of correction per second
_LEDGER_SLACK_S = 120  # a charger's timestamps may be a minute ahead
_BOOTING_S = 600  # for this long after a boot, the system's clock may not have been set yet
_STEADY_S = 10  # a difference must last this long before it is followed
_UNSYNCHRONISED_STEADY_S = 3600  # or this long, to give up a confirmed time for an unsynchronised one
_CORRECTABLE_S = 7 * 86400  # after this long, an error is more likely drift than a wrong start, so bookings stay
_WORK_STARTS_S: ContextVar[list[float]] = ContextVar("work_starts_s")


class Jump(NamedTuple):
    """A step that the gateway's time has to make in order to agree with the system's clock."""

    seconds: float
    wrong_since_s: float | None  # since when the time was wrong, by the old time; None if bookings are not to be moved


class Timekeeper(Clock):
    """The clock of a running gateway: a steady source plus an offset that tracks the system's clock.

    Its time counts as unconfirmed until it has agreed with a synchronised system clock.
    """

    def __init__(self, source: Clock) -> None:
        self._source = source
        self._offset_s = source.system_time().time_s - source.now()
        self._compared_s, self._seen_gap_s, self._gap_since_s = source.now(), 0.0, source.now()
        self._unconfirmed_since_s: float | None = self.now()
        self._was_set = self._booting = False
        self._resumed_from_s = 0.0
        self.jumped_s = 0.0  # the last jump, which a charger's clock may not have made yet

    def now(self) -> float:
        return self._source.now() + self._offset_s

    def system_time(self) -> SystemTime:
        return self._source.system_time()

    async def wait(self, seconds: float, event: asyncio.Event | None = None) -> None:
        await self._source.wait(seconds, event)

    def steady_s(self) -> float:
        """Return a time for measuring durations, which does not change when the gateway follows a jump."""
        return self._source.now()

    @contextmanager
    def busy(self) -> Iterator[None]:
        """Mark a piece of work, and note when it began, so that a supervisor can see it hang."""
        starts_s, start_s = _WORK_STARTS_S.get([]), self.steady_s()
        starts_s.append(start_s)
        try:
            with self._source.busy():
                yield
        finally:
            starts_s.remove(start_s)

    def track_work(self) -> list[float]:
        """Return a list that always holds the steady time at which each piece of work in progress began.

        It covers the work of the current task from now on, and that of the tasks that it starts.
        """
        _WORK_STARTS_S.set(starts_s := list[float]())
        return starts_s

    @property
    def gap_s(self) -> float:
        """By how much the system's clock is ahead of the gateway's, or 0 if slewing makes up the difference."""
        return self._seen_gap_s if abs(self._seen_gap_s) > _SMALL_GAP_S else 0.0

    @property
    def may_be_behind(self) -> bool:
        """Whether more time may have passed before this start than the clock shows.

        A box whose clock has no battery does not know for how long it was off.
        """
        return self._booting and (
            self._unconfirmed_since_s is not None or self.now() < self._resumed_from_s + _BOOTING_S
        )

    @property
    def surely_past_s(self) -> float:
        """The moment before which everything is over, even if the gateway's time turns out to be wrong."""
        since_s = self._unconfirmed_since_s
        return self._resumed_from_s if since_s is not None and self.now() - since_s < _CORRECTABLE_S else self.now()

    def resume(self, booked_until_s: float) -> bool:
        """Set the time at start-up so that it is not well before the ledger's last reading.

        Return False if the system's clock is known to be right and the ledger is ahead of it. The clock is then kept,
        and the caller must rewind the ledger.
        """
        system = self.system_time()
        behind_s = max(_EARLIEST_S, booked_until_s) - self.now()
        is_behind, is_right = behind_s > _LEDGER_SLACK_S, system.synchronised and system.time_s > _EARLIEST_S
        self._booting = is_behind or (system.uptime_s < _BOOTING_S and not is_right)
        self._offset_s += behind_s + 1 if is_behind and not is_right else 0
        self._resumed_from_s = min(booked_until_s, self.now())
        self._unconfirmed_since_s, self._seen_gap_s = self.now(), system.time_s - self.now()
        self.look()
        return not (is_behind and is_right)

    def look(self) -> Jump | None:
        """Compare the gateway's time with the system's clock, and slew it if the difference is small.

        Return a jump if one is due. The caller makes it with `follow`, once the services have stopped.
        """
        system, source_s = self.system_time(), self._source.now()
        gap_s, passed_s, self._compared_s = system.time_s - self.now(), source_s - self._compared_s, source_s
        if abs(gap_s - self._seen_gap_s) > _SMALL_GAP_S:
            self._gap_since_s, self._was_set = source_s, True
        self._seen_gap_s = gap_s
        if abs(gap_s) <= _SMALL_GAP_S:
            self._offset_s += max(-_SLEW * passed_s, min(gap_s, _SLEW * passed_s))
            self._was_set = False
            self._unconfirmed_since_s = None if system.synchronised else self._unconfirmed_since_s
            return None
        since_s = self._unconfirmed_since_s
        # A confirmed time is given up for an unsynchronised one only if the difference lasts.
        wait_s = _STEADY_S if system.synchronised or since_s is not None else _UNSYNCHRONISED_STEADY_S
        believable = system.time_s > _EARLIEST_S and (system.synchronised or self._was_set)
        if not believable or source_s - self._gap_since_s < wait_s:
            return None
        if since_s is None or self.now() - since_s >= _CORRECTABLE_S:
            return Jump(gap_s, None)
        # Bookings must not move to before those of an earlier run.
        return Jump(gap_s, since_s if since_s + gap_s >= self._resumed_from_s - _LEDGER_SLACK_S else None)

    def follow(self, jump: Jump) -> None:
        """Make a jump that `look` has returned."""
        self._offset_s += jump.seconds
        self._seen_gap_s, self._was_set, self._booting, self.jumped_s = 0.0, False, False, jump.seconds
        self._resumed_from_s = self.now() if jump.wrong_since_s is None else self._resumed_from_s
        self._unconfirmed_since_s = self.now() if jump.wrong_since_s is None else jump.wrong_since_s + jump.seconds
