"""Lets one task tell others that something has happened, without running their code or waiting for them."""

import asyncio
import time
from collections.abc import Callable


class Notification:
    """A recurring event. Each follower reacts in its own task, so its errors never reach the sender.

    The event loop runs tasks in the order in which they became ready. So if the sender yields once after `send`, every
    follower that was waiting has reacted by the time that the sender goes on.
    """

    def __init__(self) -> None:
        self._count, self._sent = 0, asyncio.Event()
        self.reactions_took_s = 0.0  # the real time that followers have spent since the last `send`

    def send(self) -> None:
        self._count, self.reactions_took_s = self._count + 1, 0.0
        self._sent.set()
        self._sent.clear()

    async def follow(self, react: Callable[[], None]) -> None:
        """Call `react` after each `send`, until cancelled. All that came before this call count as one."""
        seen = 0
        while True:
            if seen == self._count:
                await self._sent.wait()
            seen, started_s = self._count, time.perf_counter()
            react()
            self.reactions_took_s += time.perf_counter() - started_s
