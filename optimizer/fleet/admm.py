"""The coordinator's side of ADMM (INVADE D5.4, 11.5, as Boyd's sharing problem).

The coordinator sets a price on each shared constraint in each period. Each site answers with its power, and pays a
penalty for moving from its last answer, whose weight is called the steepness. There are four stages.

1. Rounds run with on/off choices relaxed until the prices have settled. The sites' least costs at those prices give the
lower bound behind `gap`.

2. The sites make their on/off choices in four batches, the small ones first, while the others make up for it.

3. With all choices held, more rounds aim just inside each constraint.

4. Any excess goes from site to site at a rising premium, and unused headroom goes to the sites with most to gain. If
cars are still short, their site takes what it needs and the others try to make way.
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
_RELAXED_ROUNDS, _BATCH_ROUNDS, _HELD_ROUNDS = 50, 2, 20  # the most in stage 1, after a batch, and in stage 3
_BATCHES = (0.5, 0.8, 0.95, 1.0)  # the share of sites that have chosen, after each
# The next three are shares of the size of a constraint's members.
_CLOSE = 5e-4  # a residual below this has converged
_FAR = 0.02  # an excess above this extends stage 1
_MARGIN = 1e-4  # stage 3 aims this far inside each constraint
_MOST_EXTENSIONS = 6
_SWEEPS = 200  # of the coordinate descent that sets the prices
_PREMIUMS = (0.1, 1, 10, np.inf)  # in typical prices, for what is still over a constraint
_HELD_PREMIUM = 10  # the same; more would empty a car where another on/off choice would do
# How often a site may take what it needs, if its cars miss this much and the gap is this share of the cost.
_MOST_PUSHES, _SHORT_KWH, _WORTH_A_PUSH = 4, 0.01, 0.1
# Unused headroom is offered until the gap is this share of the cost, and to this many sites at most.
_GOOD_GAP, _MOST_REPLANNED = 0.002, 24


class AgentPool(Protocol):
    """The sites' agents, in this process or on a cluster."""

    def call(self, method: Callable[..., Any], arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Run a method on the agents whose indices are the keys of `arguments`, and return the results by index."""


class _LowerBound(NamedTuple):
    """A lower bound on the fleet's cost, and the prices that gave it."""

    prices: Array
    least: Array  # each site's least cost at those prices
    total: float


class Coordinator:
    """Leads the sites to plans that together keep the shared constraints, by setting prices and caps."""

    def __init__(
        self,
        sites: AgentPool,
        baselines: Sequence[SiteBaseline],
        couplings: Sequence[Coupling],
        typical_price: float,
        report: Progress,
    ) -> None:
        """Start from each site's baseline. `report` gets what is being done, and the share that is finished."""
        self._sites, self._typical, self._report = sites, typical_price, report
        self._baselines, self._hours = [site.baseline for site in baselines], np.array(baselines[0].baseline.grid.hours)
        self._power_kw, self._sizes_kw = (
            np.array([p.grid_kw for p in self._baselines]),
            np.array([k.size_kw for k in baselines]),
        )
        self._coupled = sorted({int(index) for coupling in couplings for index in coupling.members})
        self._membership = np.zeros((len(couplings), len(baselines)))  # by coupling and site: its sign, or 0
        for row, coupling in zip(self._membership, couplings, strict=True):
            row[coupling.members] = coupling.sign
        self._most_kw = np.array([coupling.most_kw for coupling in couplings]).reshape(-1, len(self._hours))
        self._worths = self._caps = typical_price * np.array([coupling.worth for coupling in couplings])[:, None]
        self._overlaps_kw = self._membership * self._sizes_kw @ self._membership.T
        self._prices = self._earlier = np.zeros(self._most_kw.shape)  # of each coupling, per kWh
        self._steepness = np.full(len(self._hours), _STEEPNESS * typical_price)
        self._history: list[FleetRound] = []
        self._recent: deque[Array] = deque(maxlen=8)

    def run(self) -> FleetOutcome:
        """Run the four stages, and return each site's plan."""
        self._set_prices(0)
        self._rounds(_RELAXED_ROUNDS, 0, "Agreeing on prices", (0, 0.6))
        # Prices that must rise until cars go without take longer to find.
        for _ in range(_MOST_EXTENSIONS):
            if (self._open_kw().max(1) > _FAR * np.diag(self._overlaps_kw)).any():
                self._rounds(_RELAXED_ROUNDS // 2, 0, "Agreeing on prices", (0.6, 0.6))
        bound = max(map(self._lower_bound, (self._prices, np.mean(self._recent, 0))), key=lambda b: b.total)
        agreed = self._prices
        self._choose(np.minimum(self._worths, agreed + _HELD_PREMIUM * self._typical))
        plans = self._remove_excess(agreed, bound)
        gap = sum(plan.objective for plan in plans) - bound.total
        return FleetOutcome(plans, max(0.0, gap) if np.isfinite(gap) else None, self._history)

    def _choose(self, caps: Array) -> None:
        """Run stages 2 and 3, with prices up to `caps`. The large sites choose last, since they can best adapt."""
        self._caps, order, done = caps, sorted(self._coupled, key=self._sizes_kw.__getitem__), 0
        for share in _BATCHES:
            self._ask(Agent.choose, order[done : (done := round(share * len(order)))])
            self._set_prices(0)
            self._rounds(_BATCH_ROUNDS * (share < 1), 0, "Making on/off choices", (0.6 + 0.2 * share,) * 2)
        self._rounds(_HELD_ROUNDS, _MARGIN, "Meeting every bound", (0.8, 0.95))
        self._ask(Agent.choose, self._coupled)

    def _excess_kw(self) -> Array:
        return np.asarray(self._membership @ self._power_kw - self._most_kw)

    def _open_kw(self) -> Array:
        """Return the excess that a higher price could still remove."""
        return np.where(self._prices < self._caps, np.maximum(0, self._excess_kw()), 0)

    def _ask(self, method: Callable[..., Any], indices: Sequence[int]) -> None:
        """Send some sites the prices, extrapolated by their last change, and record the power that they answer."""
        prices = self._membership.T @ (2 * self._prices - self._earlier)
        answers = self._sites.call(method, {index: (PriceSignal(prices[index], self._steepness),) for index in indices})
        self._power_kw = self._power_kw.copy()
        for index, power_kw in answers.items():
            self._power_kw[index] = power_kw

    def _set_prices(self, margin: float) -> None:
        """Set the prices that would just meet every constraint, if each site gave way in proportion to its size."""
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
        """Exchange prices and answers until they settle or, with a `margin`, until no excess is left.

        The steepness rises in periods whose price keeps drifting while the sites barely move. `span` is the part of the
        progress bar that these rounds fill.
        """
        sizes_kw = np.diag(self._overlaps_kw)[:, None]
        for count in range(most):
            before_kw, rose, started_s = self._power_kw, self._prices - self._earlier, time.perf_counter()
            self._ask(Agent.answer, self._coupled)
            self._set_prices(margin)
            # As shares of the sites' size: how far they are from the constraints, and how far they have moved.
            apart = np.abs(self._prices - self._earlier).max(0) / self._steepness
            moved = np.abs(self._power_kw - before_kw).sum(0) / self._sizes_kw.sum()
            drifting = ((self._prices - self._earlier) * rose > 0).any(0) & (apart > 4 * moved)
            # The last rounds stiffen, so that they end within the constraints instead of circling them.
            usual = _STEEPNESS * self._typical * (1.25**count if margin else 1)
            self._steepness = np.where(drifting, 1.6 * self._steepness, np.maximum(usual, 0.8 * self._steepness))
            self._recent.append(self._prices)
            open_kw = self._open_kw()
            self._history.append(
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

    def _lower_bound(self, prices: Array) -> _LowerBound:
        """Return a lower bound on the fleet's cost by weak duality, which holds at any prices."""
        answers = self._sites.call(Agent.bound, {i: (price,) for i, price in enumerate(self._membership.T @ prices)})
        least, asked_kw = np.array(list(answers.values())), np.where(np.isfinite(self._most_kw), self._most_kw, 0)
        return _LowerBound(prices, least, float(least.sum() - (prices * asked_kw).sum(0) @ self._hours))

    def _remove_excess(self, agreed: Array, bound: _LowerBound) -> list[Plan]:
        """Run stage 4, and return the cheapest set of plans that it finds."""
        order = sorted(self._coupled, key=lambda index: -self._sizes_kw[index])
        self._pass_on_excess(agreed, order)
        tried = [self._share_headroom(bound)]
        for _ in range(_MOST_PUSHES):
            cost, plans = tried[-1]
            missing_kwh = list(map(Plan.missing_kwh, plans, self._baselines))
            if max(missing_kwh) < _SHORT_KWH or cost - bound.total < _WORTH_A_PUSH * abs(cost):
                break
            pushing = int(np.argmax(missing_kwh))
            self._fit(pushing, np.minimum(self._worths, agreed + _HELD_PREMIUM * self._typical), free=True)
            self._pass_on_excess(agreed, [index for index in order if index != pushing])
            self._pass_on_excess(agreed, [pushing])
            tried.append(self._share_headroom(bound))
        return min(tried, key=itemgetter(0))[1]

    def _pass_on_excess(self, agreed: Array, order: Sequence[int]) -> None:
        """Replan one site at a time with all the headroom there is, and a rising premium for removing excess."""
        for premium in _PREMIUMS:
            for index in order:
                open_kw = np.where(agreed < self._worths, self._excess_kw(), 0).max(1)
                if self._membership[open_kw > NOTICEABLE_KW, index].any():
                    self._report(f"Handing round the last {open_kw.max():.1f} kW", 0.96)
                    self._fit(index, np.minimum(self._worths, agreed + premium * self._typical))

    def _fit(self, index: int, prices: Array, *, free: bool = False) -> None:
        """Replan one site within what the others leave, at `prices` for each kWh beyond that.

        Unless the site is `free`, making an excess worse costs it the constraint's full worth.
        """
        power_kw, excess_kw, caps = self._power_kw[index], self._excess_kw(), []
        for c in np.flatnonzero(self._membership[:, index]):
            sign, most_kw = int(self._membership[c, index]), self._membership[c, index] * power_kw - excess_kw[c]
            worse = PowerCap(sign, np.maximum(most_kw, sign * power_kw), self._worths[c] - prices[c])
            caps += [PowerCap(sign, most_kw, prices[c]), *[worse] * (not free)]
        self._power_kw[index] = self._sites.call(Agent.fit, {index: (caps,)})[index]

    def _share_headroom(self, bound: _LowerBound) -> tuple[float, list[Plan]]:
        """Offer the unused headroom to the sites that are furthest from their best, and return the cost and the plans.

        The cost includes the worth of unserved energy and of any excess.
        """
        plans: list[Plan] = list(self._sites.call(Agent.plan, dict.fromkeys(range(len(bound.least)), ())).values())

        def cost(index: int) -> float:
            return plans[index].objective + Worth.CARS * self._typical * plans[index].missing_kwh(
                self._baselines[index]
            )

        def total() -> float:
            return float(costs.sum() + (self._worths * self._excess_kw().clip(0)).sum(0) @ self._hours)

        costs = np.array([cost(index) for index in range(len(plans))])
        regrets = costs + (self._membership.T @ bound.prices * self._power_kw) @ self._hours - bound.least
        for index in sorted(self._coupled, key=lambda index: -regrets[index])[:_MOST_REPLANNED]:
            if total() - bound.total <= _GOOD_GAP * np.abs(costs).sum():
                break
            self._report("Sharing out the headroom that is left", 0.98)
            self._fit(index, np.broadcast_to(self._worths, bound.prices.shape))
            plans[index] = self._sites.call(Agent.plan, {index: ()})[index]
            costs[index] = cost(index)
        return total(), plans
