"""The daemon in a process of its own, so that it can be killed and measured, on a clock that its parent moves."""

import asyncio
import gc
import json
import os
import signal
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from unittest.mock import patch

from gateway.api.state import SiteStatus
from gateway.base.logs import set_up_log
from gateway.daemon.daemon import Daemon
from gateway.devices.chargers import caller
from gateway.planning.rolling import RollingPlan
from gateway.sitefile.load import load_site
from gateway.studies.simulation.clock import SteppedClock
from protocols.errors import DeviceError
from tests.support.rig import until


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


class Hosted:
    def __init__(self, site, log, call_timeout_s=caller.CALL_TIMEOUT_S):
        self._site, self._log, self.process, self._timeout_s = site, log, None, call_timeout_s

    async def start(self, now_s):
        pipe = asyncio.subprocess.PIPE
        self.process = await asyncio.create_subprocess_exec(
            sys.executable,
            "-m",
            __name__,
            self._site,
            str(now_s),
            str(self._timeout_s),
            stdin=pipe,
            stdout=pipe,
            stderr=self._log,
        )
        await self.ask("settle", now_s)

    async def ask(self, action, now_s):
        self.process.stdin.write(f"{action} {now_s}\n".encode())
        async with asyncio.timeout(120):
            line = await self.process.stdout.readline()
        assert line, "the gateway has died by itself"
        self.state = json.loads(line) or self.state

    async def kill(self):
        if self.process:
            with suppress(ProcessLookupError):
                self.process.kill()
            await self.process.wait()
            self.process = None


BREAKABLE = {"break_planner": (RollingPlan, "facts"), "break_views": (SiteStatus, "site")}


async def _act(action, daemon, clock, broken):
    solver = daemon.controller.planning.solver
    if action == "reload":
        assert await daemon.reload()
    elif action == "kill_solver" and solver.process:
        os.kill(solver.process.pid, signal.SIGKILL)
        daemon.controller.planning.request("it is to meet a dead solver")
    elif action == "await_broker":
        await until(lambda: daemon.controller.mqtt.connected, 60)
    elif action.startswith("clock"):
        clock.error_s = float(action.removeprefix("clock"))
        clock.synchronised = not clock.error_s
    elif action == "flush":
        await daemon.store.flush()
    elif action in BREAKABLE:
        broken.enter_context(patch.object(*BREAKABLE[action], side_effect=KeyError("broken by the soak")))
    elif action == "mend":
        broken.close()


async def _serve(site, now_s):
    clock, orders, broken = SteppedClock(now_s), asyncio.StreamReader(), ExitStack()
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(orders), sys.stdin)
    daemon = Daemon(load_site(site), clock)
    set_up_log(daemon.clock, daemon.settings.loaded.site.zone)
    async with daemon.running() as failure:
        gc.freeze()  # as `sitegate run` does
        gc.set_threshold(100_000, 10, 10)
        async for line in orders:
            action, now_s = line.decode().split()
            clock.move(float(now_s) - clock.now())
            if action == "move":  # devices speak first, as they would have done meanwhile
                print("null", flush=True)
                continue
            await _act(action, daemon, clock, broken)
            solver = daemon.controller.planning.solver
            # A trip to the broker and back lets through whatever it had for us before.
            with suppress(DeviceError):
                await daemon.controller.mqtt.send("soak/barrier", "")
            await clock.settle()
            if failure.done():
                failure.result()
            worker = solver.process.pid if solver.process and solver.process.returncode is None else None
            print(json.dumps({"worker": worker, "alarms": list(daemon.event_log.alarms)}), flush=True)


if __name__ == "__main__":
    caller.CALL_TIMEOUT_S = float(sys.argv[3])  # a call that is never answered takes this long in real time
    caller.OPTIONAL_TIMEOUT_S = min(caller.OPTIONAL_TIMEOUT_S, caller.CALL_TIMEOUT_S)
    asyncio.run(_serve(Path(sys.argv[1]), float(sys.argv[2])))
