"""A clock for simulations and tests, which moves only when it is told to."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from gateway.base.clock import Clock, SystemTime

_QUIET_TURNS = 12  # of the event loop: enough for a message to cross a loopback socket and the broker


class SteppedClock(Clock):
    """A clock that is advanced with `move`, after which `settle` lets every task catch up.

    A test can set `error_s`, `synchronised` and `booted_s` to simulate a wrong system clock or a reboot.
    """

    def __init__(self, now_s: float) -> None:
        self._now_s, self._busy = now_s, 0
        self._idle = asyncio.Event()
        self._sleepers: dict[asyncio.Future[None], float] = {}
        self.error_s, self.synchronised, self.booted_s = 0.0, True, 0.0  # of the system's clock

    def now(self) -> float:
        return self._now_s

    def system_time(self) -> SystemTime:
        return SystemTime(self._now_s + self.error_s, self.synchronised, self._now_s - self.booted_s)

    async def wait(self, seconds: float, event: asyncio.Event | None = None) -> None:
        if seconds <= 0 or (event and event.is_set()):
            await asyncio.sleep(0)
            return
        wakeup: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._sleepers[wakeup] = self._now_s + seconds
        waits: list[asyncio.Future[None] | asyncio.Task[bool]] = [wakeup]
        if event:
            waits.append(asyncio.create_task(event.wait()))
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            del self._sleepers[wakeup]
            for wait in waits:
                wait.cancel()

    @contextmanager
    def busy(self) -> Iterator[None]:
        self._count_busy(1)
        try:
            yield
        finally:
            self._count_busy(-1)

    async def hang(self) -> None:
        """Simulate work that never ends: wait until cancelled, inside one `busy` block, while time goes on."""
        self._count_busy(-1)
        try:
            await asyncio.Event().wait()
        finally:
            self._count_busy(1)

    def _count_busy(self, change: int) -> None:
        self._busy += change
        if self._busy:
            self._idle.clear()
        else:
            self._idle.set()

    def move(self, seconds: float) -> None:
        """Advance the time. No sleeping task wakes until `settle` is called."""
        self._now_s += seconds

    async def settle(self) -> None:
        """Wake the tasks that are due, and wait until no work is in progress."""
        for wakeup, due_s in self._sleepers.items():
            if due_s <= self._now_s and not wakeup.done():
                wakeup.set_result(None)
        quiet_turns = 0
        while quiet_turns < _QUIET_TURNS:
            quiet_turns += 1
            await asyncio.sleep(0)
            if self._busy:
                await self._idle.wait()
                quiet_turns = 0
