"""The one model of a site, to which each asset and tariff term adds its part."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from statistics import fmean

from optimizer.plan import Rank, ShortfallKind
from optimizer.problem import Problem
from optimizer.signal import Signal
from optimizer.solver.program import INFINITY, Expr, Program, Steady, Term, Var, total
from optimizer.solver.rules import Departs, MinimumPower, OneOf
from optimizer.tariff.unserved import UnservedPrices

# Waiting an hour weighs this share of a typical price: enough to settle ties, too little to cost money.
_TIE_SHARE = 1e-5
_START_SHARE = 2e-5  # the same for starting one kW
# The solver's tolerances are absolute, so costs are scaled until a typical kWh is worth this much.
TYPICAL_KWH = 100.0


@dataclass
class Flows:
    """The power of an asset or a group of them: in each period a fixed part, plus terms."""

    fixed_kw: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    terms: dict[int, list[Term]] = field(default_factory=lambda: defaultdict(list))

    def add(self, other: "Flows") -> None:
        for t, kw in other.fixed_kw.items():
            self.fixed_kw[t] += kw
        for t, terms in other.terms.items():
            self.terms[t] += terms

    def range_kw(self, t: int) -> tuple[float, float]:
        low = high = self.fixed_kw[t]
        for factor, variable in self.terms[t]:
            least, most = variable.bounds
            low += factor * (least if factor > 0 else most)
            high += factor * (most if factor > 0 else least)
        return low, high


@dataclass
class Unserved:
    fixed_kwh: float = 0.0
    terms: list[Term] = field(default_factory=list)


@dataclass
class SessionPower:
    power: dict[int, Term] = field(default_factory=dict)
    # Of an uncertain car: what more it could be expected to take, the most that it takes, and the charger's rating.
    withheld: dict[int, Var] = field(default_factory=dict)
    most_kw: float = 0.0
    rated_kw: float = 0.0


@dataclass(frozen=True)
class Gap:
    """A variable that is above zero when a wish or limit is missed."""

    kind: ShortfallKind
    subject: str
    period: int
    size: float  # of one unit of the variable, in the kind's unit
    variable: Var


class SiteModel:
    def __init__(self, problem: Problem, program: Program) -> None:
        self.problem, self.program = problem, program
        self.grid, self.hours = problem.grid, problem.grid.hours
        self.variable, self.binary, self.require = program.variable, program.binary, program.require
        self.total, self.require_sum = total, program.require_sum
        self.flows: dict[str, Flows] = defaultdict(Flows)
        self.bought: list[Var] = []
        self.sold: list[Var] = []
        # Where the exchange could pass its limit: that limit, and the variable for the excess.
        self.import_caps: dict[int, tuple[float, Var]] = {}
        self.export_caps: dict[int, tuple[float, Var]] = {}
        self.costs: dict[str, list[tuple[int, float, Var | None]]] = defaultdict(list)
        self.ties: list[Term] = []
        self.gaps: list[Gap] = []
        self.shortfall_weights: list[Term] = []
        self.priority_delay: list[Term] = []
        self.forgone_kwh: list[Term] = []  # energy that is curtailed, or that a goal takes from an asset
        self.unserved = Unserved(), Unserved()  # of cars that are certain, and of the others
        self.outputs: dict[str, dict[str, Sequence[Expr]]] = defaultdict(dict)
        self.sessions: dict[int, SessionPower] = defaultdict(SessionPower)
        prices = (*self.values(problem.tariff.buy), *self.values(problem.tariff.sell))
        self.typical_price = 2 * fmean(abs(price) for price in prices) or 0.1
        buy = self.values(problem.tariff.buy)
        program.like_the_one_before = {t for t in range(1, len(buy)) if buy[t] == buy[t - 1]}
        self.unserved_prices = UnservedPrices(problem).of
        self._hour_of = {t: hour[0] for hour in self.grid.slots(60) for t in hour}

    def values(self, signal: Signal) -> list[float]:
        return self.problem.values(signal)

    def blocks(self, periods: list[int], single: int) -> list[list[int]]:
        """The first few periods on their own, and the rest by clock hour."""
        return [[t] for t in periods[:single]] + [list(ts) for _, ts in groupby(periods[single:], self._hour_of.get)]

    def draw(self, asset_id: str, t: int, factor: float, variable: Var | None = None) -> None:
        """The asset consumes `factor` kW, times a bounded variable if there is one."""
        if variable is None:
            self.flows[asset_id].fixed_kw[t] += factor
        else:
            self.flows[asset_id].terms[t].append((factor, variable))

    def pay(self, item: str, t: int, price: float, variable: Var | None = None) -> None:
        """A real cost, which the plan reports."""
        if price:
            self.costs[item].append((t, price, variable))

    def prefer_early(self, t: int, variable: Var, weight: float = 1.0) -> None:
        """Among equal plans, take the one with less of this power, and with it sooner."""
        wait_hours = 1 + (self.grid.edges_s[t] - self.grid.edges_s[0]) / 3600
        self.ties.append((_TIE_SHARE * self.typical_price * weight * wait_hours * self.hours[t], variable))

    def prefer_steady(
        self,
        power: Mapping[int, Var],
        least: Sequence[float],
        rated_kw: float,
        *,
        running: bool = False,
        stops_itself: bool = False,
    ) -> None:
        """Among equal plans, take the one in which this load starts least often."""
        if not self.program.like_the_one_before.isdisjoint(power):
            start_cost = _START_SHARE * TYPICAL_KWH * rated_kw
            self.program.steady.append(
                Steady(min(power), list(power.values()), least, start_cost, running, stops_itself)
            )

    def shortfall(self, kind: ShortfallKind, subject: str, t: int, rank: Rank, size: float = 1.0) -> Var:
        """Room for a miss that cannot be avoided. It is kept as small as possible, and reported."""
        variable = self.program.slack()
        self.report_gap(kind, subject, t, variable, size)
        self.shortfall_weights.append((rank * size, variable))
        return variable

    def report_gap(self, kind: ShortfallKind, subject: str, t: int, variable: Var, size: float = 1.0) -> None:
        self.gaps.append(Gap(kind, subject, t, size, variable))

    def one_of(self, *groups: Sequence[Var]) -> None:
        self.program.rules.append(OneOf(*groups))

    def minimum_power(
        self, power: dict[int, Var], minimum_kw: Sequence[float], energy_kwh: float | None = None
    ) -> None:
        hours = [self.hours[t] for t in power]
        self.program.rules.append(MinimumPower(power, minimum_kw, hours, energy_kwh))

    def departs(self, shifts: Sequence[Var], active: Sequence[Var], least: float, within: int) -> None:
        self.program.rules.append(Departs(shifts, active, least, within))

    def comfort_band(self, asset_id: str, t: int, low_c: Expr, high_c: Expr, kwh_per_degree: float) -> Var:
        """A temperature that leaves the band only where it cannot be held."""
        temperature_c = self.variable(-INFINITY, INFINITY)
        cold = self.shortfall("too_cold", asset_id, t, Rank.COMFORT, self.hours[t])
        warm = self.shortfall("too_warm", asset_id, t, Rank.COMFORT, self.hours[t])
        # Weighed by the energy that a degree stands for, so that no limit is ever worth it.
        self.shortfall_weights += [(Rank.LIMIT * kwh_per_degree, slack) for slack in (cold, warm)]
        self.require(temperature_c + cold >= low_c)
        self.require(temperature_c - warm <= high_c)
        return temperature_c
