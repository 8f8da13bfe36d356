"""Runs the planner in a child process, so that it can neither stall the control loop nor crash the daemon."""

import asyncio
import os
import sys
from contextlib import suppress

from optimizer.plan import Plan

_GRACE_S = 20  # on top of the solver's own limit: for starting up and building the model
_MAX_PLAN_BYTES = 2**28
_COMMAND = (sys.executable, "-P", "-m", "gateway.planning.worker")


class PlanningFailed(Exception):
    """No plan could be made. The message says why."""


async def start_worker() -> asyncio.subprocess.Process:
    """Start the planner's process at the lowest CPU priority."""
    pipe = asyncio.subprocess.PIPE
    # The worker gets the daemon's import path, and one BLAS thread so that it does not compete for the daemon's core.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    process = await asyncio.create_subprocess_exec(
        *_COMMAND, stdin=pipe, stdout=pipe, env=environment, limit=_MAX_PLAN_BYTES
    )
    os.setpriority(os.PRIO_PROCESS, process.pid, 19)
    return process


class SolverProcess:
    """Sends problems to the planner's process, one at a time, and starts that process whenever there is none."""

    def __init__(self) -> None:
        self.process: asyncio.subprocess.Process | None = None
        self.plan_count = 0  # the plans that the site has followed; kept here because this object outlives a reload

    async def solve(self, problem_json: str, time_limit_s: float) -> Plan:
        """Return the plan for a problem, or raise `PlanningFailed`. A process that takes too long is killed."""
        limit_s = time_limit_s + _GRACE_S
        try:
            async with asyncio.timeout(limit_s):
                answer = await self._ask(problem_json.encode())
        except TimeoutError:
            await self.stop()
            raise PlanningFailed(f"the solver was stopped after {limit_s:g} s") from None
        except asyncio.CancelledError:
            await self.stop()  # or its answer would be taken for that of the next problem
            raise
        except OSError:
            answer = b""
        if not answer.endswith(b"\n"):
            await self.stop()
            raise PlanningFailed("the solver's process died")
        if not answer.startswith(b"{"):
            raise PlanningFailed(answer.decode(errors="replace").strip())
        return Plan.model_validate_json(answer)

    async def _ask(self, problem: bytes) -> bytes:
        if self.process is None or self.process.returncode is not None:
            self.process = await start_worker()
        assert self.process.stdin and self.process.stdout
        self.process.stdin.write(problem + b"\n")
        await self.process.stdin.drain()
        return await self.process.stdout.readline()

    async def stop(self) -> None:
        if process := self.process:
            self.process = None
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()
