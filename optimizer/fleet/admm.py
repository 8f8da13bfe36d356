"""The coordinator's side of ADMM (11.5, as Boyd's sharing problem). It sees only each site's power, and sets prices.

The rounds first run with on/off choices relaxed. The sites then make theirs in batches, while the others make up for
it. Whatever is still over a bound at the end is handed from site to site until it is gone, and so is unused room.
"""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np

from optimizer.aliases import Array, Progress
from optimizer.fleet.agent import Agent, PowerCap, PriceSignal, SiteBaseline
from optimizer.fleet.central import FleetOutcome, FleetRound
from optimizer.fleet.coupling import NOTICEABLE_KW, Coupling, Worth
from optimizer.plan import Plan

_STEEPNESS = 1.5  # in typical prices, at the start
_RELAXED_ROUNDS, _BATCH_ROUNDS, _HELD_ROUNDS = 50, 2, 20
_BATCHES = (0.5, 0.8, 0.95, 1.0)  # the share of sites that have chosen, after each
_CLOSE = 5e-4  # of the members' size
_FAR, _MOST_EXTENSIONS = 0.02, 6
_MARGIN = 1e-4  # the same; the last rounds aim this far inside each bound
_SWEEPS = 200
_PREMIUMS = (0.1, 1, 10, np.inf)  # in typical prices, for what is still over a bound
_HELD_PREMIUM = 10  # the same; more would empty a car where another on/off choice would do
_MOST_PUSHES, _SHORT_KWH, _WORTH_A_PUSH = 4, 0.01, 0.1  # the last is a share of the cost
_GOOD_GAP, _MOST_POLISHED = 0.002, 24  # a share of the cost; sites


class AgentPool(Protocol):
    def call(self, method: Callable[..., Any], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Run a method of some sites' agents, wherever those are."""


class _Bound(NamedTuple):
    prices: Array
    least: Array  # that each site can cost at those prices
    total: float


class Coordinator:
    def __init__(
        self,
        sites: AgentPool,
        known: Sequence[SiteBaseline],
        couplings: Sequence[Coupling],
        typical_price: float,
        report: Progress,
    ) -> None:
        """`report` gets what is being done, and the share of the work that is behind."""
        self._sites, self._typical, self._report = sites, typical_price, report
        self._baselines, self._hours = [one.baseline for one in known], np.array(known[0].baseline.grid.hours)
        self._power_kw, self._sizes_kw = (
            np.array([p.grid_kw for p in self._baselines]),
            np.array([k.size_kw for k in known]),
        )
        self._coupled = sorted({int(index) for coupling in couplings for index in coupling.members})
        self._member = np.zeros((len(couplings), len(known)))  # signed
        for row, coupling in zip(self._member, couplings, strict=True):
            row[coupling.members] = coupling.sign
        self._most_kw = np.array([coupling.most_kw for coupling in couplings]).reshape(-1, len(self._hours))
        self._worths = self._caps = typical_price * np.array([coupling.worth for coupling in couplings])[:, None]
        self._overlaps_kw = self._member * self._sizes_kw @ self._member.T
        self._prices = self._earlier = np.zeros(self._most_kw.shape)  # of each coupling, per kWh
        self._steepness = np.full(len(self._hours), _STEEPNESS * typical_price)
        self._done: list[FleetRound] = []
        self._recent: deque[Array] = deque(maxlen=8)

    def run(self) -> FleetOutcome:
        self._set_prices(0)
        self._rounds(_RELAXED_ROUNDS, 0, "Agreeing on prices", (0, 0.6))
        # Prices that must rise until cars go without take longer to find.
        for _ in range(_MOST_EXTENSIONS):
            if (self._open_kw().max(1) > _FAR * np.diag(self._overlaps_kw)).any():
                self._rounds(_RELAXED_ROUNDS // 2, 0, "Agreeing on prices", (0.6, 0.6))
        bound = max(map(self._bound, (self._prices, np.mean(self._recent, 0))), key=lambda b: b.total)
        agreed = self._prices
        self._choose(np.minimum(self._worths, agreed + _HELD_PREMIUM * self._typical))
        plans = self._mended(agreed, bound)
        gap = sum(plan.objective for plan in plans) - bound.total
        return FleetOutcome(plans, max(0.0, gap) if np.isfinite(gap) else None, self._done)

    def _choose(self, caps: Array) -> None:
        """The small sites choose first: the large ones are best placed to make up for them."""
        self._caps, order, done = caps, sorted(self._coupled, key=self._sizes_kw.__getitem__), 0
        for share in _BATCHES:
            self._ask(Agent.choose, order[done : (done := round(share * len(order)))])
            self._set_prices(0)
            self._rounds(_BATCH_ROUNDS * (share < 1), 0, "Making on/off choices", (0.6 + 0.2 * share,) * 2)
        self._rounds(_HELD_ROUNDS, _MARGIN, "Meeting every bound", (0.8, 0.95))
        self._ask(Agent.choose, self._coupled)

    def _excess_kw(self) -> Array:
        return np.asarray(self._member @ self._power_kw - self._most_kw)

    def _open_kw(self) -> Array:
        """The excess that a higher price could still remove."""
        return np.where(self._prices < self._caps, np.maximum(0, self._excess_kw()), 0)

    def _ask(self, method: Callable[..., Any], indices: Sequence[int]) -> None:
        prices = self._member.T @ (2 * self._prices - self._earlier)
        answers = self._sites.call(method, {index: (PriceSignal(prices[index], self._steepness),) for index in indices})
        self._power_kw = self._power_kw.copy()
        for index, power_kw in answers.items():
            self._power_kw[index] = power_kw

    def _set_prices(self, margin: float) -> None:
        """Those at which the sites would just meet every bound, if each gave way in proportion to its size."""
        sizes_kw, change = np.diag(self._overlaps_kw), np.zeros(self._prices.shape)
        wanted = (self._excess_kw() + margin * sizes_kw[:, None]) * self._steepness
        for _ in range(_SWEEPS):
            before = change.copy()
            for c, overlaps_kw in enumerate(self._overlaps_kw):
                step = (wanted[c] - overlaps_kw @ change) / sizes_kw[c]
                change[c] = np.clip(change[c] + step, -self._prices[c], self._caps[c] - self._prices[c])
            if np.abs(change - before).max() < 1e-7 * self._typical:
                break
        self._earlier, self._prices = self._prices, self._prices + change

    def _rounds(self, most: int, margin: float, doing: str, span: tuple[float, float]) -> None:
        sizes_kw = np.diag(self._overlaps_kw)[:, None]
        for count in range(most):
            before_kw, rose, started_s = self._power_kw, self._prices - self._earlier, time.perf_counter()
            self._ask(Agent.answer, self._coupled)
            self._set_prices(margin)
            # As shares of the sites' size: how far they are from the bounds, and how far they have moved.
            apart = np.abs(self._prices - self._earlier).max(0) / self._steepness
            moved = np.abs(self._power_kw - before_kw).sum(0) / self._sizes_kw.sum()
            drifting = ((self._prices - self._earlier) * rose > 0).any(0) & (apart > 4 * moved)
            # The last rounds stiffen, so that they end within the bounds instead of circling them.
            usual = _STEEPNESS * self._typical * (1.25**count if margin else 1)
            self._steepness = np.where(drifting, 1.6 * self._steepness, np.maximum(usual, 0.8 * self._steepness))
            self._recent.append(self._prices)
            open_kw = self._open_kw()
            self._done.append(
                FleetRound(
                    float(open_kw.max()), float((moved * self._steepness).max()), time.perf_counter() - started_s
                )
            )
            self._report(f"{doing}: {open_kw.max():.1f} kW over", span[0] + (span[1] - span[0]) * (count + 1) / most)
            if (
                open_kw.max() <= NOTICEABLE_KW
                if margin
                else (open_kw / sizes_kw).max() < _CLOSE and max(apart.max(), moved.max()) < 2 * _CLOSE
            ):
                return

    def _bound(self, prices: Array) -> _Bound:
        """By weak duality, which holds at any prices."""
        answers = self._sites.call(Agent.bound, {i: (price,) for i, price in enumerate(self._member.T @ prices)})
        least, asked_kw = np.array(list(answers.values())), np.where(np.isfinite(self._most_kw), self._most_kw, 0)
        return _Bound(prices, least, float(least.sum() - (prices * asked_kw).sum(0) @ self._hours))

    def _mended(self, agreed: Array, bound: _Bound) -> list[Plan]:
        """While cars go short, the site with most to gain takes what it likes, and the others make way if they can."""
        order = sorted(self._coupled, key=lambda index: -self._sizes_kw[index])
        self._hand_round(agreed, order)
        tried = [self._polished(bound)]
        for _ in range(_MOST_PUSHES):
            cost, plans = tried[-1]
            missing_kwh = list(map(Plan.missing_kwh, plans, self._baselines))
            if max(missing_kwh) < _SHORT_KWH or cost - bound.total < _WORTH_A_PUSH * abs(cost):
                break
            pushing = int(np.argmax(missing_kwh))
            self._fit(pushing, np.minimum(self._worths, agreed + _HELD_PREMIUM * self._typical), free=True)
            self._hand_round(agreed, [index for index in order if index != pushing])
            self._hand_round(agreed, [pushing])
            tried.append(self._polished(bound))
        return min(tried, key=itemgetter(0))[1]

    def _hand_round(self, agreed: Array, order: Sequence[int]) -> None:
        """One site at a time gets all the room there is, and a premium for each kWh of excess that it removes."""
        for premium in _PREMIUMS:
            for index in order:
                open_kw = np.where(agreed < self._worths, self._excess_kw(), 0).max(1)
                if self._member[open_kw > NOTICEABLE_KW, index].any():
                    self._report(f"Handing round the last {open_kw.max():.1f} kW", 0.96)
                    self._fit(index, np.minimum(self._worths, agreed + premium * self._typical))

    def _fit(self, index: int, prices: Array, *, free: bool = False) -> None:
        """Unless the site is `free`, to make a bound worse costs it the most, whatever the price is."""
        own, excess_kw, rooms = self._power_kw[index], self._excess_kw(), []
        for c in np.flatnonzero(self._member[:, index]):
            sign, most_kw = int(self._member[c, index]), self._member[c, index] * own - excess_kw[c]
            worse = PowerCap(sign, np.maximum(most_kw, sign * own), self._worths[c] - prices[c])
            rooms += [PowerCap(sign, most_kw, prices[c]), *[worse] * (not free)]
        self._power_kw[index] = self._sites.call(Agent.fit, {index: (rooms,)})[index]

    def _polished(self, bound: _Bound) -> tuple[float, list[Plan]]:
        """The sites that are furthest from their best get the room that is left. The cost includes what falls short."""
        plans: list[Plan] = list(self._sites.call(Agent.plan, dict.fromkeys(range(len(bound.least)), ())).values())

        def cost(index: int) -> float:
            return plans[index].objective + Worth.CARS * self._typical * plans[index].missing_kwh(
                self._baselines[index]
            )

        def total() -> float:
            return float(costs.sum() + (self._worths * self._excess_kw().clip(0)).sum(0) @ self._hours)

        costs = np.array([cost(index) for index in range(len(plans))])
        regrets = costs + (self._member.T @ bound.prices * self._power_kw) @ self._hours - bound.least
        for index in sorted(self._coupled, key=lambda index: -regrets[index])[:_MOST_POLISHED]:
            if total() - bound.total <= _GOOD_GAP * np.abs(costs).sum():
                break
            self._report("Handing round the room that is left", 0.98)
            self._fit(index, np.broadcast_to(self._worths, bound.prices.shape))
            plans[index] = self._sites.call(Agent.plan, {index: ()})[index]
            costs[index] = cost(index)
        return total(), plans
