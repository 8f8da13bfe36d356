"""`fleet dispatch`: shares out what the zones and requests need among running gateways.

A gateway's leeway is an estimate, and what it gives up in one quarter it takes in another. So it is asked, looked at
again, and asked again, until every bound is met or nobody can give more.
"""

import asyncio
import ssl
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace

import aiohttp
import numpy as np
from numpy.typing import NDArray

from gateway.base.series import Series
from gateway.base.validation import refuse
from gateway.studies.fleet.demands import Demands, zone_limits
from gateway.studies.fleet.gateways import Available, Gateway
from gateway.studies.fleet.load import Fleet
from gateway.studies.fleet.memory import FixedBaseline, Standing, keep, recall
from optimizer.aliases import Array, Figures, Progress
from optimizer.fleet import shares
from optimizer.fleet.coupling import Coupling, Worth
from optimizer.planner import make_plan
from optimizer.timegrid import QUARTER_S, TimeGrid
from protocols.errors import DeviceError

MOST_ROUNDS = 12
_AT_ONCE = 100
_SIGNS = (1, -1)  # of a bound on import, and on export


class Dispatch:
    def __init__(self, fleet: Fleet, hours: float, seconds: float, report: Progress) -> None:
        self._fleet, self._hours, self._seconds, self._report = fleet, hours, seconds, report
        self._tokens, self._memory = _tokens(fleet), recall(fleet)
        self._silent: dict[int, str] = {}
        self._costs = np.zeros(len(fleet.names))
        self._asked = [list(self._standing(name).requests) for name in fleet.names]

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
            if send:
                await self._release()
            baselines_kw, rounds = self._power_kw.copy(), 0
            fixed_kw = {(b.place, b.start.timestamp()): b.power_kw for b in self._memory.baselines}
            demands = Demands(fleet, self._grid, baselines_kw, fixed_kw)
            demands.couplings = [self._reserving(coupling) for coupling in demands.couplings]
            while rounds < MOST_ROUNDS and (moves_kw := self._moves_kw(demands.couplings)).any():
                rounds += 1
                if not send:
                    self._power_kw += moves_kw
                    break
                self._report(f"Sending each its share, round {rounds}", rounds / MOST_ROUNDS)
                asked, request_id = np.flatnonzero(moves_kw.any(1)).tolist(), f"fleet-{uuid.uuid4().hex}"
                for index in asked:
                    self._asked[index].append(request_id)
                self._remember(demands)  # first, so that a later run can cancel it whatever becomes of this one
                await self._each(asked, lambda i: self._ask(i, moves_kw[i]))
            if send:
                await self._cap(demands.couplings)
                self._remember(demands)
        capped = self._cappable() & send
        sites = {
            name: {"baseline_kw": baselines_kw[i].round(3).tolist(), "grid_kw": self._power_kw[i].round(3).tolist()}
            | {"payment": round(float(self._costs[i]), 4), "capped": bool(capped[i])}
            for i, name in enumerate(fleet.names)
        }
        silent = {fleet.names[index]: cause for index, cause in sorted(self._silent.items())}
        summary = {"sent": send, "rounds": rounds, "silent": silent, "payments": round(float(self._costs.sum()), 4)}
        return summary | demands.figures(self._power_kw) | {"sites": sites}

    async def _each(self, indices: Iterable[int], work: Callable[[int], Awaitable[None]]) -> None:
        turns = asyncio.Semaphore(_AT_ONCE)

        async def attempt(index: int) -> None:
            try:
                async with turns:
                    await work(index)
            except DeviceError as error:  # it is counted as it was last seen, and asked for nothing more
                self._silent[index] = str(error)

        await asyncio.gather(*map(attempt, indices))

    def _answering(self) -> NDArray[np.bool_]:
        return np.array([i in self._gateways and i not in self._silent for i in range(len(self._fleet.names))])

    def _cappable(self) -> NDArray[np.bool_]:
        return np.where(self._answering(), [entry.group_id is not None for entry in self._fleet.file.sites], False)

    def _standing(self, name: str) -> Standing:
        return self._memory.sites.get(name) or Standing()

    async def _begin(self) -> None:
        fleet, seen = self._fleet, dict[int, Available]()

        async def look(index: int) -> None:
            seen[index] = await self._gateways[index].available()

        await self._each(self._gateways, look)
        if not seen:
            causes = (f"{fleet.names[index]}: {cause}" for index, cause in list(self._silent.items())[:5])
            raise OSError(f"no gateway answers; {'; '.join(causes)}")
        # The gateways' own time, from the quarter after the one that runs. Most of them are taken to be right.
        now_s = Counter(one.periods[0].start.timestamp() for one in seen.values()).most_common(1)[0][0]
        grid = self._grid = TimeGrid.ahead(now_s + QUARTER_S, self._hours, 15, fleet.series.zone.key)
        refuse(fleet.tree, fleet.uncovered(grid))
        standing = np.array([self._standing(name).on(grid) for name in fleet.names])
        self._power_kw, self._capacity_kw = standing[:, 0], {1: standing[:, 1], -1: standing[:, 2]}
        shape = self._power_kw.shape
        self._flexibility_kw, self._fixed_kw = {sign: np.zeros(shape) for sign in _SIGNS}, np.full(shape, np.nan)
        self._refused = {sign: np.zeros(shape, bool) for sign in _SIGNS}
        for index in range(len(fleet.names)):
            try:
                self._take(index, seen[index])
            except (KeyError, DeviceError) as error:
                if (unknown := np.isnan(self._power_kw[index])).any():
                    self._power_kw[index, unknown] = self._own_baseline_kw(index)[unknown]
                if index in seen:
                    self._silent[index] = str(error)

    def _own_baseline_kw(self, index: int) -> Array:
        fleet, grid = self._fleet, self._grid
        if (stated := fleet.file.sites[index].baseline_kw) is not None:
            return fleet.values(stated, grid)
        plan = make_plan(fleet.problems[fleet.names[index]])
        step_s = 60 * plan.grid.step_minutes
        series = Series(grid.zone, plan.grid.edges_s[0], step_s, plan.grid.periods, {"": plan.grid_kw})
        return np.array(series.on(grid)[""])

    def _take(self, index: int, available: Available) -> None:
        step_s, first_s = 60 * available.step_minutes, available.periods[0].start.timestamp()
        places = [max(0, int((start_s - first_s) // max(1, step_s))) for start_s in self._grid.edges_s[:-1]]
        if abs(self._grid.edges_s[0] - first_s) > 2 * 3600 or places[-1] >= len(available.periods):
            raise DeviceError("its plan is of another time; is its clock right?")
        periods = [available.periods[place] for place in places]
        self._power_kw[index] = [period.baseline_kw for period in periods]
        self._flexibility_kw[1][index] = [period.up_kw for period in periods]
        self._flexibility_kw[-1][index] = [period.down_kw for period in periods]
        if step_s != QUARTER_S:
            self._silent[index] = f"it plans in steps of {available.step_minutes} minutes, so it is not asked"

    async def _release(self) -> None:
        """What earlier runs have sent would hide what a site needs now, such as a car that has just come.

        The next quarter keeps its capacity, in case this run fails.
        """
        limits, cappable = zone_limits(self._fleet, self._grid), self._cappable()
        alone_kw = {sign: shares.alone_kw(limits, self._power_kw.shape, sign) for sign in _SIGNS}

        async def release(index: int) -> None:
            while self._asked[index]:
                await self._gateways[index].cancel(self._asked[index][-1])
                self._asked[index].pop()
            for sign in _SIGNS * int(cappable[index]):
                await self._limit(index, sign, alone_kw[sign][index], first=1)
                self._capacity_kw[sign][index, 1:] = np.nan
            self._take(index, await self._gateways[index].available())

        await self._each(np.flatnonzero(self._answering()).tolist(), release)

    def _reserving(self, coupling: Coupling) -> Coupling:
        """A silent site may still use all of the capacity that it was given."""
        if coupling.worth != Worth.LIMIT:
            return coupling
        silent = coupling.members[~self._answering()[coupling.members]]
        unused_kw = np.nan_to_num(self._capacity_kw[coupling.sign] - coupling.sign * self._power_kw)[silent].clip(0)
        return replace(coupling, most_kw=coupling.most_kw - unused_kw.sum(0))

    def _moves_kw(self, couplings: list[Coupling]) -> Array:
        asked = self._answering()[:, None]
        flexibility_kw = {sign: kw * asked * ~self._refused[sign] for sign, kw in self._flexibility_kw.items()}
        return shares.moves_kw(couplings, self._power_kw, flexibility_kw)

    async def _ask(self, index: int, move_kw: Array) -> None:
        grid, wanted_kw, periods = self._grid, self._power_kw[index] + move_kw, np.flatnonzero(move_kw).tolist()
        # A gateway measures each request from the baseline of the first for that quarter.
        from_kw = np.where(np.isnan(self._fixed_kw[index]), self._power_kw[index], self._fixed_kw[index])
        signs = np.where(move_kw < 0, 1, -1)
        sizes_kw = np.maximum(shares.LEAST_KW, (signs * (from_kw - wanted_kw)).round(3))
        blocks = [
            {"start": grid.starts[t].isoformat(), "end": grid.local(grid.edges_s[t + 1]).isoformat()}
            | {"up_kw" if signs[t] > 0 else "down_kw": float(sizes_kw[t])}
            for t in periods
        ]
        answer = await self._gateways[index].request({"id": self._asked[index][-1], "blocks": blocks})
        self._costs[index] += answer.cost
        for t, period in zip(periods, answer.periods, strict=False):
            self._refused[int(signs[t])][index, t] = period.available_kw < sizes_kw[t]
            if period.available_kw:
                self._fixed_kw[index, t] = period.baseline_kw
        self._take(index, await self._gateways[index].available())

    async def _cap(self, couplings: list[Coupling]) -> None:
        """A request binds only its own quarters; a capacity holds however the site plans."""
        cappable = self._cappable()
        most_kw = {
            sign: shares.capacities_kw(couplings, self._power_kw, self._flexibility_kw[sign], cappable, sign)
            for sign in _SIGNS
        }

        async def cap(index: int) -> None:
            for sign, kw in most_kw.items():
                self._capacity_kw[sign][index] = np.where(np.isfinite(kw[index]), kw[index], np.nan)
                await self._limit(index, sign, kw[index])

        await self._each(np.flatnonzero(cappable).tolist(), cap)

    async def _limit(self, index: int, sign: int, most_kw: Array, first: int = 0) -> None:
        edges_s, group_id = self._grid.edges_s, self._fleet.file.sites[index].group_id or ""
        periods = [t for t in np.flatnonzero(np.isfinite(most_kw)).tolist() if t >= first]
        if blocks := [(edges_s[t], edges_s[t + 1], most_kw[t]) for t in periods]:
            await self._gateways[index].limit(group_id, "CONSUMPTION" if sign > 0 else "GENERATION", blocks)

    def _remember(self, demands: Demands) -> None:
        """A request keeps the baseline that it had when it was first seen."""
        grid, memory = self._grid, self._memory
        fixed = {(b.place, b.start.timestamp()): b for b in memory.baselines if b.start.timestamp() >= grid.edges_s[0]}
        for (place, t), claims in demands.claims.items():
            baseline = FixedBaseline(place=place, start=grid.starts[t], power_kw=claims[0].baseline_kw)
            fixed[place, grid.edges_s[t]] = baseline
        memory.baselines, answering = list(fixed.values()), self._answering()
        for index, name in enumerate(self._fleet.names):
            if answering[index] or self._asked[index] != self._standing(name).requests:
                rows = (self._power_kw[index], *(self._capacity_kw[sign][index] for sign in _SIGNS))
                memory.sites[name] = Standing.of(grid, rows, self._asked[index])
        keep(self._fleet, memory)


def _tokens(fleet: Fleet) -> dict[int, str]:
    tokens: dict[int, str] = {}
    for index, entry in enumerate(fleet.file.sites):
        try:
            tokens |= {index: entry.token.reveal(fleet.folder)} if entry.token else {}
        except ValueError as error:
            refuse(fleet.tree, [(("sites", index, "token"), str(error))])
    refuse(fleet.tree, [(("sites",), "none has a url, so there is no gateway to ask")] * (not tokens))
    return tokens
