"""The supervisor's backoff and its judgement of hung and recovered jobs, and the helpers that jobs use."""

import asyncio
import threading
from contextlib import asynccontextmanager
from itertools import pairwise

from gateway.base.event_log import EventLog
from gateway.runtime.failures import Failures
from gateway.runtime.supervisor import Job, Supervisor
from gateway.runtime.tasks import WorkerThread, background
from gateway.runtime.timekeeper import Timekeeper
from gateway.runtime.watching import watch
from gateway.studies.simulation.clock import SteppedClock
from tests.support.rig import START_S


class Bench:
    def __init__(self):
        self.source = SteppedClock(START_S)
        self.clock = Timekeeper(self.source)
        self.event_log, self.starts_s = EventLog(self.clock), []

    @asynccontextmanager
    async def supervising(self, work, **keys):
        async def run():
            self.starts_s.append(self.clock.now())
            await work()

        supervisor = Supervisor(self.clock, Failures(self.event_log, self.clock))
        async with supervisor.running([Job("it", "working", run, **keys)], failure := asyncio.Future()):
            await self.source.settle()
            yield
        assert not failure.done()

    async def run(self, seconds, step=1):
        for _ in range(seconds // step):
            self.source.move(step)
            await self.source.settle()

    async def hang(self):
        with self.clock.busy():
            await self.source.hang()


async def test_restarts_back_off_and_only_one_traceback_is_logged(caplog):
    bench = Bench()

    async def fail():
        raise KeyError("odd")

    async with bench.supervising(fail):
        await bench.run(200)
    assert [b - a for a, b in pairwise(bench.starts_s)] == [1, 2, 4, 8, 16, 32, 60, 60]
    assert bench.event_log.alarms == {("it", "failed"): "working failed with KeyError('odd')"}
    assert bench.event_log.alarm_changes == 1 == len([record for record in caplog.records if record.exc_info])


async def test_a_cancellation_that_escapes_from_a_job_is_a_failure():
    bench = Bench()

    async def await_cancelled():
        (future := asyncio.Future()).cancel()
        await future

    async with bench.supervising(await_cancelled):
        await bench.run(3)
    assert len(bench.starts_s) == 3


async def test_the_alarm_of_a_job_that_hangs_again_does_not_flap():
    bench = Bench()
    async with bench.supervising(bench.hang, hung_s=100):
        await bench.run(500, step=5)
    assert len(bench.starts_s) == 5 and bench.event_log.alarm_changes == 1


async def test_neither_an_idle_job_nor_a_suspended_computer_counts_as_hung():
    idle, suspended = Bench(), Bench()
    async with idle.supervising(asyncio.Event().wait), suspended.supervising(suspended.hang):
        await idle.run(2000, step=100)
        await suspended.run(2000, step=2000)
    assert not idle.event_log.alarms and not suspended.event_log.alarms


async def test_work_that_hangs_in_a_thread_takes_no_further_threads():
    worker, free, started = WorkerThread("test"), threading.Event(), []
    try:
        for _ in range(40):  # more than the event loop's own pool ever has
            async with background([worker.run(lambda: (started.append(1), free.wait()))], asyncio.Future()):
                await asyncio.sleep(0.001)
        assert await asyncio.wait_for(asyncio.to_thread(len, started), 5) == 1
    finally:
        free.set()
    assert await worker.run(len, started) == 1


async def test_a_file_is_read_again_when_only_its_permissions_have_changed(tmp_path):
    bench, path, reads = Bench(), tmp_path / "prices.csv", []

    async def read():
        reads.append(1)

    path.touch(0o000)
    async with bench.supervising(lambda: watch(path, bench.clock, read)):
        await bench.run(100, step=10)
        created_ns = path.stat().st_ctime_ns
        while path.stat().st_ctime_ns == created_ns:  # the file system's clock is coarse
            path.chmod(0o600)
        await bench.run(2)
    assert len(reads) == 2
