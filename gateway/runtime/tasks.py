"""Runs background jobs and servers for the length of a `with` block, and slow work in threads."""

import asyncio
import errno
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import Any, TypeVar

_T = TypeVar("_T")


@asynccontextmanager
async def background(jobs: Iterable[Awaitable[None]], failure: "asyncio.Future[None]") -> AsyncIterator[None]:
    """Run the jobs as tasks, and cancel them when the block ends.

    A job that raises sets `failure`. Unlike a TaskGroup, this leaves the order of stopping to the caller.
    """

    def ended(task: "asyncio.Future[None]") -> None:
        if not task.cancelled() and (error := task.exception()) and not failure.done():
            failure.set_exception(error)

    tasks = {asyncio.ensure_future(job) for job in jobs}
    for task in tasks:
        task.add_done_callback(ended)
    try:
        yield
    finally:
        while tasks:  # cancel repeatedly, since a library may swallow a cancellation
            for task in tasks:
                task.cancel()
            _, tasks = await asyncio.wait(tasks, timeout=1.2)


class WorkerThread:
    """A thread for one service's slow work, which it runs in order.

    A thread cannot be cancelled. In the event loop's shared pool, a service that hangs after each restart would take
    one thread after another, until none was left for the others.
    """

    def __init__(self, name: str) -> None:
        self._pool = ThreadPoolExecutor(1, name)

    async def run(self, work: Callable[..., _T], *arguments: object) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._pool, work, *arguments)


async def bind(stack: AsyncExitStack, key: str, port: int, server: AbstractAsyncContextManager[None]) -> None:
    """Start a server on the stack.

    If it cannot listen, raise an OSError that names its section `key` of the site file.
    """
    try:
        await stack.enter_async_context(server)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        if key == "mqtt" and error.errno == errno.EADDRINUSE:
            cause = f"{cause}; if that is your broker, set `mqtt.embedded: false`"
        raise OSError(f"cannot listen on port {port} ({key}.host and {key}.port in the site file): {cause}") from None


def ignore_cancelled_handlers(loop: asyncio.AbstractEventLoop) -> None:
    """Keep the event loop from logging cancelled connection handlers.

    Python 3.11 logs a traceback for each client of the embedded broker that is cut off at exit.
    """

    def handle(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if not isinstance(context.get("exception"), asyncio.CancelledError):
            loop.default_exception_handler(context)

    loop.set_exception_handler(handle)
