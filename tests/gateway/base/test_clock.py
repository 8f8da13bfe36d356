import asyncio
from datetime import UTC, datetime

from apscheduler.triggers.cron import CronTrigger

from gateway.base.clock import SystemClock, every_minutes
from gateway.studies.simulation.clock import SteppedClock


async def test_the_real_clock_ticks():
    fired = asyncio.get_running_loop().create_future()
    ticking = asyncio.create_task(
        SystemClock().tick(CronTrigger(second="*", timezone=UTC), lambda: fired.set_result(asyncio.get_running_loop()))
    )
    assert await asyncio.wait_for(fired, 10) is asyncio.get_running_loop()
    ticking.cancel()


async def test_every_quarter_ticks_once_on_the_night_that_clocks_go_back():
    clock, ticks = SteppedClock(datetime.fromisoformat("2027-10-31T01:50+02:00").timestamp()), []
    ticking = asyncio.create_task(clock.tick(every_minutes(15), lambda: ticks.append(clock.now())))
    for _ in range(36):
        await clock.settle()
        clock.move(300)
    ticking.cancel()
    assert [time_s - ticks[0] for time_s in ticks] == [900 * n for n in range(12)] and ticks[0] % 900 == 0
