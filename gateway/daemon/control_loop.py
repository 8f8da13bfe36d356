"""Runs the control step every second and whenever a reading asks for one, and does nothing else."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import replace

from gateway.api.state import StepResult
from gateway.base.clock import Clock
from gateway.base.series import Series
from gateway.control import site_limits
from gateway.control.memory import ControlMemory
from gateway.control.state import Commands, Snapshot
from gateway.control.step import control_step
from gateway.daemon.drivers import Drivers
from gateway.planning.board import Board
from gateway.runtime.notifications import Notification

STEP_S = 1
_LONGEST_PAUSE_S = 0.25


class ControlLoop:
    """Takes a snapshot, calls `control_step`, hands the commands to the drivers, and feeds the watchdog.

    It calls no service and waits for none. Services publish on the `board` when a step is `due`, and read `result` when
    it is `done`, each in its own task. An error in the step itself ends `run`, and with it all renewals of commands.
    """

    def __init__(
        self,
        clock: Clock,
        drivers: Drivers,
        series: Callable[[], Series],
        wake: asyncio.Event,
        feed_watchdog: Callable[[], None],
    ) -> None:
        self._clock, self._drivers, self._series = clock, drivers, series
        self._wake, self._feed_watchdog = wake, feed_watchdog
        self.board = Board(drivers.chargers.connectors)
        self.due, self.done = Notification(), Notification()
        self.stepped_s, self.took_s = -math.inf, 0.0
        # Until the first step, there are no readings or commands to show.
        self.result = StepResult(Snapshot(clock.now(), {}, math.inf, 0, (), {}), series(), Commands(), ControlMemory())

    def take_over(self, earlier: "ControlLoop") -> None:
        """Continue from the memory of the loop that a reload replaces, as far as it holds under the new settings."""
        old, new = earlier._drivers, self._drivers
        memory = earlier.result.memory.carried_over(old.layout, new.layout, old.staying_devices)
        self.result = self.result._replace(memory=memory)

    async def run(self) -> None:
        while True:
            self.due.send()
            await asyncio.sleep(0)  # services that are waiting publish now, so a new session has its target at once
            self._wake.clear()
            self.step()
            await asyncio.sleep(0)
            # However many messages ask for a step, a large site keeps most of its time for answering them.
            work_s = self.took_s + self.due.reactions_took_s + self.done.reactions_took_s
            pause_s = min(_LONGEST_PAUSE_S, 4 * work_s)
            if work_s > 0.002:
                with self._clock.busy():
                    await asyncio.sleep(pause_s)
            await self._clock.wait(STEP_S - pause_s, self._wake)

    def step(self) -> None:
        started_s, now_s = time.perf_counter(), self._clock.now()
        drivers, layout, series = self._drivers, self._drivers.layout, self._series()
        snapshot = site_limits.snapshot(layout.site, series, drivers.chargers.states, drivers.devices.states, now_s)
        snapshot = replace(snapshot, external_limits=self.board.external_limits(now_s))
        commands, memory = control_step(layout, snapshot, self.board.targets(now_s), self.result.memory)
        if layout.site.read_only:
            commands = Commands(alarms=commands.alarms)
        drivers.apply(commands, now_s)
        self.result = StepResult(snapshot, series, commands, memory)
        self.stepped_s, self.took_s = now_s, time.perf_counter() - started_s
        self.done.send()
        self._feed_watchdog()
