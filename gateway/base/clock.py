"""The only source of time in the daemon. Network time-outs alone run on real time."""

import asyncio
import ctypes
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import NamedTuple

from apscheduler.triggers.cron import CronTrigger

_TIME_ERROR = 5  # adjtimex's answer while nothing keeps the clock right


def every_minutes(minutes: int) -> CronTrigger:
    """In UTC, where no hour is skipped or repeated. Every zone's quarters fall on UTC's."""
    return CronTrigger(minute=f"*/{minutes}", timezone=UTC)


class SystemTime(NamedTuple):
    time_s: float
    synchronised: bool
    uptime_s: float


class Clock(ABC):
    @abstractmethod
    def now(self) -> float:
        """Seconds since 1970. It does not jump when the system's clock is set."""

    @abstractmethod
    def system_time(self) -> SystemTime:
        """What the system's clock says, right or wrong."""

    @abstractmethod
    async def wait(self, seconds: float, event: asyncio.Event | None = None) -> None:
        """Until the time is up or the event is set."""

    async def tick(self, trigger: CronTrigger, job: Callable[[], None]) -> None:
        """Run the job whenever the trigger fires, until cancelled. Ticks that were missed make one."""
        while True:
            due_s = trigger.get_next_fire_time(None, datetime.fromtimestamp(self.now() + 0.001, UTC)).timestamp()
            while (left_s := due_s - self.now()) > 0:
                await self.wait(left_s)
            job()

    @contextmanager
    def busy(self) -> Iterator[None]:
        """Marks work that takes real time, which a fast clock must not run past."""
        yield


class SystemClock(Clock):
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
