"""`fleet dispatch`: shares out what the zones and requests need among running gateways.

A gateway's leeway is an estimate, and what it gives up in one quarter it takes in another. So it is asked, looked at
again, and asked again, until every bound is met or nobody can give more.
"""

import asyncio
import ssl
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable

import aiohttp
import numpy as np
from numpy.typing import NDArray

from gateway.fleet.demands import Demands, Figures
from gateway.fleet.gateways import Available, Gateway, Promised
from gateway.fleet.load import Fleet
from gateway.fleet.memory import FixedBaseline, keep, recall
from gateway.fleet.planning import Report
from gateway.ledger.energy import QUARTER_S
from gateway.sitefile.load import refuse
from gateway.sitefile.series import Series
from optimizer.fleet import shares
from optimizer.fleet.coupling import Array, Coupling
from optimizer.planner import make_plan
from optimizer.timegrid import TimeGrid
from protocols.errors import DeviceError

MOST_ROUNDS = 12
_AT_ONCE = 100


class Dispatch:
    def __init__(self, fleet: Fleet, hours: float, seconds: float, report: Report) -> None:
        self._fleet, self._hours, self._seconds, self._report = fleet, hours, seconds, report
        self._tokens, self._memory = _tokens(fleet), recall(fleet)
        self._silent: dict[int, str] = {}
        self._costs = np.zeros(len(fleet.names))

    async def run(self, *, send: bool) -> Figures:
        fleet, timeout = self._fleet, aiohttp.ClientTimeout(total=self._seconds)
        try:
            tls = ssl.create_default_context(cafile=fleet.folder / fleet.file.ca_file) if fleet.file.ca_file else None
        except OSError as error:
            refuse(fleet.tree, [(("ca_file",), f"cannot be loaded: {error.strerror}")])
        async with aiohttp.ClientSession(timeout=timeout, connector=aiohttp.TCPConnector(limit=0)) as session:
            self._gateways = {
                i: Gateway(session, fleet.file.sites[i].url or "", token, tls) for i, token in self._tokens.items()
            }
            self._report("Asking each gateway for its baseline", 0)
            await self._begin()
            baselines_kw, rounds = self._power_kw.copy(), 0
            fixed_kw = {(b.place, b.start.timestamp()): b.power_kw for b in self._memory.baselines}
            demands = Demands(fleet, self._grid, baselines_kw, fixed_kw)
            if send:
                self._remember(demands)
            while rounds < MOST_ROUNDS and (moves_kw := self._moves_kw(demands.couplings)).any():
                rounds += 1
                if not send:
                    self._power_kw += moves_kw
                    break
                self._report(f"Sending each its share, round {rounds}", rounds / MOST_ROUNDS)
                await self._each(np.flatnonzero(moves_kw.any(1)).tolist(), lambda i: self._ask(i, moves_kw[i]))
            capped = await self._cap(demands.couplings) if send else set()
        self._report("Done", 1)
        sites = {
            name: {"baseline_kw": baselines_kw[i].round(3).tolist(), "grid_kw": self._power_kw[i].round(3).tolist()}
            | {"payment": round(float(self._costs[i]), 4), "capped": name in capped}
            for i, name in enumerate(fleet.names)
        }
        silent = {fleet.names[index]: cause for index, cause in sorted(self._silent.items())}
        summary = {"sent": send, "rounds": rounds, "silent": silent, "payments": round(float(self._costs.sum()), 4)}
        return summary | demands.figures(self._power_kw) | {"sites": sites}

    async def _each(self, indices: list[int], work: Callable[[int], Awaitable[None]]) -> None:
        turns = asyncio.Semaphore(_AT_ONCE)

        async def attempt(index: int) -> None:
            try:
                async with turns:
                    await work(index)
            except DeviceError as error:  # it is counted as it was last seen, and asked for nothing more
                self._silent[index] = str(error)

        await asyncio.gather(*map(attempt, indices))

    async def _begin(self) -> None:
        fleet, seen = self._fleet, dict[int, Available]()

        async def look(index: int) -> None:
            seen[index] = await self._gateways[index].available()

        await self._each(list(self._gateways), look)
        if not seen:
            causes = (f"{fleet.names[index]}: {cause}" for index, cause in list(self._silent.items())[:5])
            raise OSError(f"no gateway answers; {'; '.join(causes)}")
        # The gateways' own time, from the quarter after the one that runs. Most of them are taken to be right.
        now_s = Counter(one.periods[0].start.timestamp() for one in seen.values()).most_common(1)[0][0]
        self._grid = TimeGrid.ahead(now_s + QUARTER_S, self._hours, 15, fleet.series.zone.key)
        shape = len(fleet.names), self._grid.periods
        self._power_kw, self._leeway_kw = np.zeros(shape), {sign: np.zeros(shape) for sign in (1, -1)}
        self._fixed_kw, self._refused = np.full(shape, np.nan), {sign: np.zeros(shape, bool) for sign in (1, -1)}
        for index in range(len(fleet.names)):
            try:
                self._take(index, seen[index])
            except (KeyError, DeviceError) as error:
                self._power_kw[index] = self._own_baseline_kw(index)
                if index in seen:
                    self._silent[index] = str(error)

    def _own_baseline_kw(self, index: int) -> Array:
        fleet, grid = self._fleet, self._grid
        if (stated := fleet.file.sites[index].baseline_kw) is not None:
            return fleet.values(stated, grid)
        plan = make_plan(fleet.problems[fleet.names[index]])
        series = Series(
            grid.zone, plan.grid.edges_s[0], 60 * plan.grid.step_minutes, plan.grid.periods, {"": plan.grid_kw}
        )
        return np.array(series.on(grid)[""])

    def _take(self, index: int, available: Available) -> None:
        step_s, first_s = 60 * available.step_minutes, available.periods[0].start.timestamp()
        places = [max(0, int((start_s - first_s) // max(1, step_s))) for start_s in self._grid.edges_s[:-1]]
        if abs(self._grid.edges_s[0] - first_s) > 2 * 3600 or places[-1] >= len(available.periods):
            raise DeviceError("its plan is of another time; is its clock right?")
        periods = [available.periods[place] for place in places]
        self._power_kw[index] = [period.baseline_kw for period in periods]
        if step_s != QUARTER_S:
            self._silent[index] = f"it plans in steps of {available.step_minutes} minutes, so it is not asked"
        self._leeway_kw[1][index], self._leeway_kw[-1][index] = zip(
            *((p.up_kw, p.down_kw) for p in periods), strict=True
        )

    def _answering(self) -> NDArray[np.bool_]:
        return np.array([i in self._gateways and i not in self._silent for i in range(len(self._fleet.names))])

    def _moves_kw(self, couplings: list[Coupling]) -> Array:
        asked = self._answering()[:, None]
        leeway_kw = {sign: kw * asked * ~self._refused[sign] for sign, kw in self._leeway_kw.items()}
        return shares.moves_kw(couplings, self._power_kw, leeway_kw)

    async def _cap(self, couplings: list[Coupling]) -> set[str]:
        """A request binds only its own quarters; a capacity holds however the site plans. Returns who has one."""
        entries, edges_s = self._fleet.file.sites, self._grid.edges_s
        capped = self._answering() & np.array([entry.group_id is not None for entry in entries])
        most_kw = {
            kind: shares.capacities_kw(couplings, self._power_kw, capped, sign)
            for kind, sign in (("CONSUMPTION", 1), ("GENERATION", -1))
        }

        async def send(index: int) -> None:
            for kind, kw in most_kw.items():
                blocks = [(edges_s[t], edges_s[t + 1], kw[index, t]) for t in np.flatnonzero(np.isfinite(kw[index]))]
                if blocks:
                    await self._gateways[index].limit(entries[index].group_id or "", kind, blocks)

        await self._each(np.flatnonzero(capped).tolist(), send)
        return {self._fleet.names[index] for index in np.flatnonzero(capped & self._answering())}

    async def _ask(self, index: int, move_kw: Array) -> None:
        grid, wanted_kw, blocks = self._grid, self._power_kw[index] + move_kw, dict[int, Figures]()
        # A gateway measures each request from the baseline of the first for that quarter.
        from_kw = np.where(np.isnan(self._fixed_kw[index]), self._power_kw[index], self._fixed_kw[index])
        for t in np.flatnonzero(move_kw).tolist():
            sign = 1 if move_kw[t] < 0 else -1
            size_kw = max(shares.LEAST_KW, round(float(sign * (from_kw[t] - wanted_kw[t])), 3))
            start, end = (grid.local(grid.edges_s[edge]).isoformat() for edge in (t, t + 1))
            blocks[t] = {"start": start, "end": end, "up_kw" if sign > 0 else "down_kw": size_kw}
        answer = await self._gateways[index].request(
            {"id": f"fleet-{uuid.uuid4().hex}", "blocks": list(blocks.values())}
        )
        self._costs[index] += answer.cost
        signs = (1 if "up_kw" in block else -1 for block in blocks.values())
        promises = dict(zip(blocks, zip(signs, answer.periods, strict=False), strict=False))
        for t, (sign, period) in promises.items():
            self._refused[sign][index, t] = period.available_kw < blocks[t]["up_kw" if sign > 0 else "down_kw"]
            if period.available_kw:
                self._fixed_kw[index, t] = period.baseline_kw
        await self._await_plan(index, promises)

    async def _await_plan(self, index: int, promises: dict[int, tuple[int, Promised]]) -> None:
        """Until the gateway's plan shows what it has promised, and so where that energy has gone."""
        for pause_s in (0.05, 0.1, 0.2, 0.5, 1, 2, 4, 8, 16):
            await asyncio.sleep(pause_s)
            self._take(index, await self._gateways[index].available())
            gaps_kw = (
                sign * (self._power_kw[index, t] - p.baseline_kw) + p.available_kw
                for t, (sign, p) in promises.items()
                if p.available_kw
            )
            if max(gaps_kw, default=0) <= 2 * shares.LEAST_KW:
                return

    def _remember(self, demands: Demands) -> None:
        """A later run must not take what this one has moved for the baseline, and ask for it again."""
        grid, before = self._grid, self._memory.baselines
        fixed = {(b.place, b.start.timestamp()): b for b in before if b.start.timestamp() >= grid.edges_s[0]}
        for (place, t), claims in demands.claims.items():
            fixed[place, grid.edges_s[t]] = FixedBaseline(
                place=place, start=grid.starts[t], power_kw=claims[0].baseline_kw
            )
        if list(fixed.values()) != before:
            self._memory.baselines = list(fixed.values())
            keep(self._fleet, self._memory)


def _tokens(fleet: Fleet) -> dict[int, str]:
    tokens: dict[int, str] = {}
    for index, entry in enumerate(fleet.file.sites):
        try:
            tokens |= {index: entry.token.reveal(fleet.folder)} if entry.token else {}
        except ValueError as error:
            refuse(fleet.tree, [(("sites", index, "token"), str(error))])
    refuse(fleet.tree, [(("sites",), "none has a url, so there is no gateway to ask")] * (not tokens))
    return tokens
