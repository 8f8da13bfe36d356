"""Defines the daemon's only source of time, which simulations replace. Only network time-outs run on real time."""

import asyncio
import ctypes
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import NamedTuple

from apscheduler.triggers.cron import CronTrigger

_TIME_ERROR = 5  # what adjtimex(2) returns while the system's clock is not synchronised


def every_minutes(minutes: int) -> CronTrigger:
    """Return a trigger that fires every so many minutes.

    It runs in UTC, where no hour is skipped or repeated. Every time zone's quarter-hours coincide with UTC's.
    """
    return CronTrigger(minute=f"*/{minutes}", timezone=UTC)


class SystemTime(NamedTuple):
    """What the system's clock says, whether a service such as NTP keeps it right, and the time since boot."""

    time_s: float
    synchronised: bool
    uptime_s: float


class Clock(ABC):
    """Tells the time and waits. Tests and simulations use one that runs faster than real time."""

    @abstractmethod
    def now(self) -> float:
        """Return the seconds since 1970. This time does not jump when the system's clock is set."""

    @abstractmethod
    def system_time(self) -> SystemTime:
        """Return what the system's clock says, whether it is right or wrong."""

    @abstractmethod
    async def wait(self, seconds: float, event: asyncio.Event | None = None) -> None:
        """Wait until the time is up or the event is set."""

    async def tick(self, trigger: CronTrigger, job: Callable[[], None]) -> None:
        """Run the job whenever the trigger fires, until cancelled. Several missed ticks run it only once."""
        while True:
            due_s = trigger.get_next_fire_time(None, datetime.fromtimestamp(self.now() + 0.001, UTC)).timestamp()
            while (left_s := due_s - self.now()) > 0:
                await self.wait(left_s)
            job()

    @contextmanager
    def busy(self) -> Iterator[None]:
        """Mark work that takes real time, so that a simulated clock does not run ahead meanwhile."""
        yield


class SystemClock(Clock):
    """The real clock: the system's time at start-up, counted on by the kernel's monotonic clock."""

    def __init__(self) -> None:
        self._booted_s = time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)
        self._adjtimex = ctypes.CDLL(None).adjtimex

    def now(self) -> float:
        return self._booted_s + time.clock_gettime(time.CLOCK_BOOTTIME)

    def system_time(self) -> SystemTime:
        state = self._adjtimex(ctypes.create_string_buffer(512))  # all zeros: it only reads
        return SystemTime(time.time(), 0 <= state < _TIME_ERROR, time.clock_gettime(time.CLOCK_BOOTTIME))

    async def wait(self, seconds: float, event: asyncio.Event | None = None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await (event or asyncio.Event()).wait()
