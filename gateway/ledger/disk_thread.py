"""Runs the ledger's blocking calls in one thread, which a stalled disk may hold up for ever."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class DiskThread:
    """Runs jobs in order. Unlike an executor's threads, it does not keep the process from exiting."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        threading.Thread(target=self._work, name="ledger", daemon=True).start()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()  # it runs even if nobody waits for it any more
        self._jobs.put((job, future))
        return future

    def stop(self) -> None:
        """End the thread after the jobs that were submitted."""
        self._jobs.put(None)

    def _work(self) -> None:
        for job, future in iter(self._jobs.get, None):
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)


async def ends_within(job: Future[Any], seconds: float) -> bool:
    """Wait for a job for so many seconds of real time at most, and return whether it has ended."""
    loop, ended = asyncio.get_running_loop(), asyncio.Event()

    def tell(_: object) -> None:
        with suppress(RuntimeError):  # the event loop may have closed by then
            loop.call_soon_threadsafe(ended.set)

    job.add_done_callback(tell)
    limit = loop.call_later(seconds, ended.set)
    await ended.wait()
    limit.cancel()
    return job.done()
