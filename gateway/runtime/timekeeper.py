"""The gateway's own time. It follows the system's clock, but never jumps under a part that is running."""

import asyncio
from contextlib import AbstractContextManager
from typing import NamedTuple

from gateway.base.clock import Clock, SystemTime

_EARLIEST_S = 1_704_067_200  # 2024: a clock that says less was never set
_SMALL_S = 30  # chargers bear this much, so it is made up slowly
_SLEW = 0.001
_LEDGER_SLACK_S = 120  # a charger's timestamps may be a minute ahead
_BOOTING_S = 600
_STEADY_S = 10
_PATIENCE_S = 3600
_CORRECTABLE_S = 7 * 86400  # after this, an error is more likely drift than a wrong start


class Jump(NamedTuple):
    seconds: float
    wrong_since_s: float | None  # by the old time; None where what was booked is to stay where it is


class Timekeeper(Clock):
    def __init__(self, source: Clock) -> None:
        self._source = source
        self._offset_s = source.system_time().time_s - source.now()
        self._looked_s, self._seen_gap_s, self._gap_since_s = source.now(), 0.0, source.now()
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

    def busy(self) -> AbstractContextManager[None]:  # type: ignore[override]
        return self._source.busy()

    @property
    def gap_s(self) -> float:
        """By how much the system's clock is ahead of ours, where that is more than slewing makes up."""
        return self._seen_gap_s if abs(self._seen_gap_s) > _SMALL_S else 0.0

    @property
    def may_be_behind(self) -> bool:
        """A box with no battery in its clock does not know for how long it was off."""
        return self._booting and (
            self._unconfirmed_since_s is not None or self.now() < self._resumed_from_s + _BOOTING_S
        )

    @property
    def surely_past_s(self) -> float:
        """What ended before this is over, even if our time turns out to be wrong."""
        since_s = self._unconfirmed_since_s
        return self._resumed_from_s if since_s is not None and self.now() - since_s < _CORRECTABLE_S else self.now()

    def resume(self, booked_until_s: float) -> bool:
        """Start no earlier than the ledger ends. Returns False if that is the ledger's fault, and not the clock's."""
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
        """Compare the clocks. Returns a jump that is due, for `follow` to make once nothing runs."""
        system, source_s = self.system_time(), self._source.now()
        gap_s, passed_s, self._looked_s = system.time_s - self.now(), source_s - self._looked_s, source_s
        if abs(gap_s - self._seen_gap_s) > _SMALL_S:
            self._gap_since_s, self._was_set = source_s, True
        self._seen_gap_s = gap_s
        if abs(gap_s) <= _SMALL_S:
            self._offset_s += max(-_SLEW * passed_s, min(gap_s, _SLEW * passed_s))
            self._was_set = False
            self._unconfirmed_since_s = None if system.synchronised else self._unconfirmed_since_s
            return None
        since_s = self._unconfirmed_since_s
        # A time that was known to be right is not given up for one that nothing vouches for, unless that lasts.
        wait_s = _STEADY_S if system.synchronised or since_s is not None else _PATIENCE_S
        believable = system.time_s > _EARLIEST_S and (system.synchronised or self._was_set)
        if not believable or source_s - self._gap_since_s < wait_s:
            return None
        if since_s is None or self.now() - since_s >= _CORRECTABLE_S:
            return Jump(gap_s, None)
        # Bookings cannot move to before those that came before them.
        return Jump(gap_s, since_s if since_s + gap_s >= self._resumed_from_s - _LEDGER_SLACK_S else None)

    def follow(self, jump: Jump) -> None:
        self._offset_s += jump.seconds
        self._seen_gap_s, self._was_set, self._booting, self.jumped_s = 0.0, False, False, jump.seconds
        self._resumed_from_s = self.now() if jump.wrong_since_s is None else self._resumed_from_s
        self._unconfirmed_since_s = self.now() if jump.wrong_since_s is None else jump.wrong_since_s + jump.seconds
