"""`fleet dispatch`: divides what the zones and requests need among running gateways.

A run first cancels its earlier requests, and lifts its capacities after the next quarter-hour to the zone's limit. It
then reads each gateway's baseline and available flexibility from the next quarter-hour on. Each excess goes as a
request to the sites with most flexibility. That flexibility is an estimate, and load that a site gives up in one
quarter-hour rebounds in another, so this is repeated until every constraint is met, no site can give more, or
`MOST_ROUNDS` is reached.

Last, a site with a `group_id` gets a capacity for every quarter-hour: its plan plus a part of its zones' headroom.
Where an excess is left, the capacities are reduced by it.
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
_MAX_CONCURRENT = 100  # gateways
_SIGNS = (1, -1)  # of a constraint on import, and on export


class Dispatch:
    """One run of `fleet dispatch`.

    Arrays are by site and quarter-hour. A gateway that fails or refuses a call is "silent" for the rest of the run: it
    is counted at its last known plan, and asked for nothing more.
    """

    def __init__(self, fleet: Fleet, hours: float, seconds: float, report: Progress) -> None:
        self._fleet, self._hours, self._seconds, self._report = fleet, hours, seconds, report
        self._tokens, self._memory = _tokens(fleet), recall(fleet)
        self._silent: dict[int, str] = {}
        self._costs = np.zeros(len(fleet.names))
        self._request_ids = [list(self._standing(name).requests) for name in fleet.names]

    async def run(self, *, send: bool) -> Figures:
        """Dispatch, and return the figures for `--json`. Without `send`, only read and estimate one round."""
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
            await self._read_baselines()
            if send:
                await self._release_earlier()
            baselines_kw, rounds = self._power_kw.copy(), 0
            fixed_kw = {(b.place, b.start.timestamp()): b.power_kw for b in self._memory.baselines}
            demands = Demands(fleet, self._grid, baselines_kw, fixed_kw)
            demands.couplings = [self._reserve_for_silent(coupling) for coupling in demands.couplings]
            while rounds < MOST_ROUNDS and (moves_kw := self._moves_kw(demands.couplings)).any():
                rounds += 1
                if not send:
                    self._power_kw += moves_kw
                    break
                self._report(f"Sending each its share, round {rounds}", rounds / MOST_ROUNDS)
                asked, request_id = np.flatnonzero(moves_kw.any(1)).tolist(), f"fleet-{uuid.uuid4().hex}"
                for index in asked:
                    self._request_ids[index].append(request_id)
                self._remember(demands)  # before sending, so that a later run can cancel it if this one dies
                await self._for_each_gateway(asked, lambda i: self._request(i, moves_kw[i]))
            if send:
                await self._send_capacities(demands.couplings)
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

    async def _for_each_gateway(self, indices: Iterable[int], work: Callable[[int], Awaitable[None]]) -> None:
        """Run `work` for these sites concurrently, and mark those for which it fails as silent."""
        slots = asyncio.Semaphore(_MAX_CONCURRENT)

        async def attempt(index: int) -> None:
            try:
                async with slots:
                    await work(index)
            except DeviceError as error:  # it is counted as it was last seen, and asked for nothing more
                self._silent[index] = str(error)

        await asyncio.gather(*map(attempt, indices))

    def _answering(self) -> NDArray[np.bool_]:
        return np.array([i in self._gateways and i not in self._silent for i in range(len(self._fleet.names))])

    def _cappable(self) -> NDArray[np.bool_]:
        """Return which sites can be sent a capacity: those that answer and have a `group_id`."""
        return np.where(self._answering(), [entry.group_id is not None for entry in self._fleet.file.sites], False)

    def _standing(self, name: str) -> Standing:
        return self._memory.sites.get(name) or Standing()

    async def _read_baselines(self) -> None:
        """Read every gateway's plan and flexibility, and set up the time grid and the arrays."""
        fleet, replies = self._fleet, dict[int, Available]()

        async def read(index: int) -> None:
            replies[index] = await self._gateways[index].available()

        await self._for_each_gateway(self._gateways, read)
        if not replies:
            causes = (f"{fleet.names[index]}: {cause}" for index, cause in list(self._silent.items())[:5])
            raise OSError(f"no gateway answers; {'; '.join(causes)}")
        # Use the time that most gateways agree on, and start after the running quarter-hour.
        now_s = Counter(reply.periods[0].start.timestamp() for reply in replies.values()).most_common(1)[0][0]
        grid = self._grid = TimeGrid.ahead(now_s + QUARTER_S, self._hours, 15, fleet.series.zone.key)
        refuse(fleet.tree, fleet.uncovered(grid))
        standing = np.array([self._standing(name).on(grid) for name in fleet.names])
        self._power_kw, self._capacity_kw = standing[:, 0], {1: standing[:, 1], -1: standing[:, 2]}
        shape = self._power_kw.shape
        self._flexibility_kw, self._fixed_kw = {sign: np.zeros(shape) for sign in _SIGNS}, np.full(shape, np.nan)
        self._refused = {sign: np.zeros(shape, bool) for sign in _SIGNS}
        for index in range(len(fleet.names)):
            try:
                self._adopt(index, replies[index])
            except (KeyError, DeviceError) as error:
                if (unknown := np.isnan(self._power_kw[index])).any():
                    self._power_kw[index, unknown] = self._assumed_baseline_kw(index)[unknown]
                if index in replies:
                    self._silent[index] = str(error)

    def _assumed_baseline_kw(self, index: int) -> Array:
        """Return the power to assume for a site with no known plan: its `baseline_kw`, or else its file's plan."""
        fleet, grid = self._fleet, self._grid
        if (stated := fleet.file.sites[index].baseline_kw) is not None:
            return fleet.values(stated, grid)
        plan = make_plan(fleet.problems[fleet.names[index]])
        step_s = 60 * plan.grid.step_minutes
        series = Series(grid.zone, plan.grid.edges_s[0], step_s, plan.grid.periods, {"": plan.grid_kw})
        return np.array(series.on(grid)[""])

    def _adopt(self, index: int, available: Available) -> None:
        """Store the plan and flexibility that a gateway reports. Raise DeviceError if they are for another time."""
        step_s, first_s = 60 * available.step_minutes, available.periods[0].start.timestamp()
        rows = [max(0, int((start_s - first_s) // max(1, step_s))) for start_s in self._grid.edges_s[:-1]]
        if abs(self._grid.edges_s[0] - first_s) > 2 * 3600 or rows[-1] >= len(available.periods):
            raise DeviceError("its plan is of another time; is its clock right?")
        periods = [available.periods[row] for row in rows]
        self._power_kw[index] = [period.baseline_kw for period in periods]
        self._flexibility_kw[1][index] = [period.up_kw for period in periods]
        self._flexibility_kw[-1][index] = [period.down_kw for period in periods]
        if step_s != QUARTER_S:
            self._silent[index] = f"it plans in steps of {available.step_minutes} minutes, so it is not asked"

    async def _release_earlier(self) -> None:
        """Cancel the requests of earlier runs, lift their capacities, and read the plans again.

        They would hide what a site needs at present, such as for a car that has just arrived. The next quarter-hour
        keeps its capacity, in case this run fails.
        """
        limits, cappable = zone_limits(self._fleet, self._grid), self._cappable()
        alone_kw = {sign: shares.alone_kw(limits, self._power_kw.shape, sign) for sign in _SIGNS}

        async def release(index: int) -> None:
            while self._request_ids[index]:
                await self._gateways[index].cancel(self._request_ids[index][-1])
                self._request_ids[index].pop()
            for sign in _SIGNS * int(cappable[index]):
                await self._send_limit(index, sign, alone_kw[sign][index], first=1)
                self._capacity_kw[sign][index, 1:] = np.nan
            self._adopt(index, await self._gateways[index].available())

        await self._for_each_gateway(np.flatnonzero(self._answering()).tolist(), release)

    def _reserve_for_silent(self, coupling: Coupling) -> Coupling:
        """Tighten a zone's limit by the unused capacity of its silent sites, which they may still use."""
        if coupling.worth != Worth.LIMIT:
            return coupling
        silent = coupling.members[~self._answering()[coupling.members]]
        unused_kw = np.nan_to_num(self._capacity_kw[coupling.sign] - coupling.sign * self._power_kw)[silent].clip(0)
        return replace(coupling, most_kw=coupling.most_kw - unused_kw.sum(0))

    def _moves_kw(self, couplings: list[Coupling]) -> Array:
        """Return the change in power to ask of each site, except where it is silent or has already refused."""
        answering = self._answering()[:, None]
        flexibility_kw = {sign: kw * answering * ~self._refused[sign] for sign, kw in self._flexibility_kw.items()}
        return shares.moves_kw(couplings, self._power_kw, flexibility_kw)

    async def _request(self, index: int, move_kw: Array) -> None:
        """Send one site a request to change its power by `move_kw`, and read its new plan."""
        grid, wanted_kw, periods = self._grid, self._power_kw[index] + move_kw, np.flatnonzero(move_kw).tolist()
        # A gateway measures each request from the baseline of the first request for that quarter-hour.
        from_kw = np.where(np.isnan(self._fixed_kw[index]), self._power_kw[index], self._fixed_kw[index])
        signs = np.where(move_kw < 0, 1, -1)
        sizes_kw = np.maximum(shares.LEAST_KW, (signs * (from_kw - wanted_kw)).round(3))
        blocks = [
            {"start": grid.starts[t].isoformat(), "end": grid.local(grid.edges_s[t + 1]).isoformat()}
            | {"up_kw" if signs[t] > 0 else "down_kw": float(sizes_kw[t])}
            for t in periods
        ]
        answer = await self._gateways[index].request({"id": self._request_ids[index][-1], "blocks": blocks})
        self._costs[index] += answer.cost
        for t, period in zip(periods, answer.periods, strict=False):
            self._refused[int(signs[t])][index, t] = period.available_kw < sizes_kw[t]
            if period.available_kw:
                self._fixed_kw[index, t] = period.baseline_kw
        self._adopt(index, await self._gateways[index].available())

    async def _send_capacities(self, couplings: list[Coupling]) -> None:
        """Send each site that takes one its capacity for import and export.

        A request binds only its own quarter-hours, whereas a capacity holds however the site plans.
        """
        cappable = self._cappable()
        most_kw = {
            sign: shares.capacities_kw(couplings, self._power_kw, self._flexibility_kw[sign], cappable, sign)
            for sign in _SIGNS
        }

        async def cap(index: int) -> None:
            for sign, kw in most_kw.items():
                self._capacity_kw[sign][index] = np.where(np.isfinite(kw[index]), kw[index], np.nan)
                await self._send_limit(index, sign, kw[index])

        await self._for_each_gateway(np.flatnonzero(cappable).tolist(), cap)

    async def _send_limit(self, index: int, sign: int, most_kw: Array, first: int = 0) -> None:
        """Send the finite values of `most_kw`, from period `first` on, as an OSCP capacity forecast."""
        edges_s, group_id = self._grid.edges_s, self._fleet.file.sites[index].group_id or ""
        periods = [t for t in np.flatnonzero(np.isfinite(most_kw)).tolist() if t >= first]
        if blocks := [(edges_s[t], edges_s[t + 1], most_kw[t]) for t in periods]:
            await self._gateways[index].limit(group_id, "CONSUMPTION" if sign > 0 else "GENERATION", blocks)

    def _remember(self, demands: Demands) -> None:
        """Write the memory file. A request keeps the baseline that it had when it was first seen."""
        grid, memory = self._grid, self._memory
        fixed = {(b.place, b.start.timestamp()): b for b in memory.baselines if b.start.timestamp() >= grid.edges_s[0]}
        for (place, t), commitments in demands.commitments.items():
            baseline = FixedBaseline(place=place, start=grid.starts[t], power_kw=commitments[0].baseline_kw)
            fixed[place, grid.edges_s[t]] = baseline
        memory.baselines, answering = list(fixed.values()), self._answering()
        for index, name in enumerate(self._fleet.names):
            if answering[index] or self._request_ids[index] != self._standing(name).requests:
                rows = (self._power_kw[index], *(self._capacity_kw[sign][index] for sign in _SIGNS))
                memory.sites[name] = Standing.of(grid, rows, self._request_ids[index])
        keep(self._fleet, memory)


def _tokens(fleet: Fleet) -> dict[int, str]:
    """Return the token of each site that has a gateway, by the site's index."""
    tokens: dict[int, str] = {}
    for index, entry in enumerate(fleet.file.sites):
        try:
            tokens |= {index: entry.token.reveal(fleet.folder)} if entry.token else {}
        except ValueError as error:
            refuse(fleet.tree, [(("sites", index, "token"), str(error))])
    refuse(fleet.tree, [(("sites",), "none has a url, so there is no gateway to ask")] * (not tokens))
    return tokens
