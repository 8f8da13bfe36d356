"""The only source of time in the daemon. Network time-outs alone run on real time."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.cron import CronTrigger


def every_minutes(minutes: int) -> CronTrigger:
    """In UTC, where no hour is skipped or repeated. Every zone's quarters fall on UTC's."""
    return CronTrigger(minute=f"*/{minutes}", timezone=UTC)


class Clock(ABC):
    @abstractmethod
    def now(self) -> float:
        """Seconds since 1970."""

    @abstractmethod
    async def wait(self, seconds: float, event: asyncio.Event | None = None) -> None:
        """Until the time is up or the event is set."""

    @abstractmethod
    async def tick(self, trigger: CronTrigger, job: Callable[[], None]) -> None:
        """Run the job whenever the trigger fires, until cancelled."""

    @contextmanager
    def busy(self) -> Iterator[None]:
        """Marks work that takes real time, which a fast clock must not run past."""
        yield


class SystemClock(Clock):
    def now(self) -> float:
        return time.time()

    async def wait(self, seconds: float, event: asyncio.Event | None = None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await (event or asyncio.Event()).wait()

    async def tick(self, trigger: CronTrigger, job: Callable[[], None]) -> None:
        async def on_loop() -> None:  # APScheduler would run a plain function in a thread
            job()

        scheduler = AsyncIOScheduler(timezone=UTC)
        scheduler.add_job(on_loop, trigger, coalesce=True, misfire_grace_time=None)
        scheduler.start()
        try:
            await asyncio.Event().wait()
        finally:
            scheduler.shutdown(wait=False)
