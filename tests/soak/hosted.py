"""The daemon in a process of its own, so that it can be killed and measured, on a clock that its parent moves."""

import asyncio
import gc
import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

from gateway.base.logs import set_up_log
from gateway.daemon.daemon import Daemon
from gateway.sitefile.load import load_site
from gateway.studies.simulation.clock import SteppedClock
from protocols.errors import DeviceError
from tests.support.rig import until


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


class Hosted:
    def __init__(self, site, log):
        self._site, self._log, self.process = site, log, None

    async def start(self, now_s):
        pipe = asyncio.subprocess.PIPE
        self.process = await asyncio.create_subprocess_exec(
            sys.executable, "-m", __name__, self._site, str(now_s), stdin=pipe, stdout=pipe, stderr=self._log
        )
        await self.ask("settle", now_s)

    async def ask(self, action, now_s):
        self.process.stdin.write(f"{action} {now_s}\n".encode())
        async with asyncio.timeout(120):
            line = await self.process.stdout.readline()
        assert line, "the gateway has died by itself"
        self.state = json.loads(line)

    async def kill(self):
        if self.process:
            with suppress(ProcessLookupError):
                self.process.kill()
            await self.process.wait()
            self.process = None


async def _serve(site, now_s):
    clock, orders = SteppedClock(now_s), asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(orders), sys.stdin)
    daemon = Daemon(load_site(site), clock)
    set_up_log(daemon.clock, daemon.settings.loaded.site.zone)
    async with daemon.running() as failure:
        gc.freeze()  # as `sitegate run` does
        gc.set_threshold(100_000, 10, 10)
        async for line in orders:
            action, now_s = line.decode().split()
            clock.move(float(now_s) - clock.now())
            solver = daemon.controller.planning.solver
            if action == "reload":
                assert await daemon.reload()
            elif action == "kill_solver" and solver.process:
                os.kill(solver.process.pid, signal.SIGKILL)
                daemon.controller.planning.request("it is to meet a dead solver")
            elif action == "await_broker":
                await until(lambda: daemon.controller.mqtt.connected)
            elif action.startswith("clock"):
                clock.error_s = float(action.removeprefix("clock"))
                clock.synchronised = not clock.error_s
            elif action == "flush":
                await daemon.store.flush()
            # A trip to the broker and back lets through whatever it had for us before.
            with suppress(DeviceError):
                await daemon.controller.mqtt.send("soak/barrier", "")
            await clock.settle()
            if failure.done():
                failure.result()
            worker = solver.process.pid if solver.process and solver.process.returncode is None else None
            print(json.dumps({"worker": worker, "alarms": list(daemon.event_log.alarms)}), flush=True)


if __name__ == "__main__":
    asyncio.run(_serve(Path(sys.argv[1]), float(sys.argv[2])))
