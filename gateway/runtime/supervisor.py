"""Runs the services' jobs, and restarts a job that raises an error or hangs."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gateway.runtime.failures import RECOVERED_S, Failures
from gateway.runtime.tasks import background
from gateway.runtime.timekeeper import Timekeeper
from protocols.retry import Backoff

HUNG_S = 300  # well beyond the time-outs of every network exchange
_CHECK_S = 10


class Job(NamedTuple):
    """One task of a service. It marks each piece of its work with `clock.busy()`, and may be idle for any time."""

    subject: str  # the service's name or the device's id, which its alarm carries
    activity: str  # what the job does, for the alarm's text; unique within the service
    run: Callable[[], Awaitable[None]]  # called again after a failure, but not after it has returned
    hung_s: float = HUNG_S  # a piece of work that takes longer than this counts as hung


@dataclass
class _Attempt:
    """One run of a job, from its start until it ends."""

    job: Job
    backoff: Backoff
    started_s: float
    work_starts_s: list[float]
    busy_since_s: float | None = field(default=None, init=False)  # as seen at the last check
    cancellations: int = field(default=0, init=False)  # those made because it hung


class Supervisor:
    """Keeps jobs running. A failed job raises its service's alarm, which lasts until the job has recovered."""

    def __init__(self, clock: Timekeeper, failures: Failures) -> None:
        self._clock, self._failures = clock, failures

    @asynccontextmanager
    async def running(self, jobs: Iterable[Job], failure: "asyncio.Future[None]") -> AsyncIterator[None]:
        """Run the jobs for the length of the block. Only an error in the supervisor itself sets `failure`."""
        attempts: dict[asyncio.Task[Any], _Attempt] = {}
        async with background([*(self._keep_running(job, attempts) for job in jobs), self._watch(attempts)], failure):
            yield

    async def _keep_running(self, job: Job, attempts: "dict[asyncio.Task[Any], _Attempt]") -> None:
        task, backoff = asyncio.current_task(), Backoff(first_s=1, longest_s=60)
        assert task
        while True:
            attempt = attempts[task] = _Attempt(job, backoff, self._clock.steady_s(), self._clock.track_work())
            try:
                await job.run()
                self._failures.clear(job.subject, job.activity)
                return
            except (Exception, asyncio.CancelledError) as error:
                if task.cancelling() > attempt.cancellations and isinstance(error, asyncio.CancelledError):
                    raise  # the gateway is stopping the job
                if not attempt.cancellations:
                    self._failures.report_error(job.subject, job.activity, error)
            finally:
                del attempts[task]
            while task.cancelling():  # or the next attempt would take the old cancellation for a new one
                task.uncancel()
            await self._clock.wait(backoff.failed())

    async def _watch(self, attempts: "dict[asyncio.Task[Any], _Attempt]") -> None:
        while True:
            await self._clock.wait(_CHECK_S)
            for task, attempt in attempts.items():
                self._check(task, attempt)

    def _check(self, task: "asyncio.Task[Any]", attempt: _Attempt) -> None:
        """Cancel a job that hangs, or clear the failure of one that has recovered."""
        job, now_s, since_s = attempt.job, self._clock.steady_s(), min(attempt.work_starts_s, default=None)
        busy_s = 0 if since_s is None else now_s - since_s
        # Two checks must see the same work, or a computer that was suspended would find all its work hung.
        seen_before, attempt.busy_since_s = since_s == attempt.busy_since_s, since_s
        if busy_s > job.hung_s and seen_before:
            self._failures.report(job.subject, job.activity, f"hung for more than {job.hung_s:g} s")
            attempt.cancellations += 1
            task.cancel()
        elif busy_s < _CHECK_S and now_s - attempt.started_s >= RECOVERED_S:
            attempt.backoff.succeeded()
            self._failures.clear(job.subject, job.activity)
