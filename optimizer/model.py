"""The optimisation model of a site, to which each asset and tariff term adds its part."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from statistics import fmean

from optimizer.lines import line_limits
from optimizer.plan import Rank, ShortfallKind
from optimizer.problem import Problem
from optimizer.signal import Signal
from optimizer.solver.program import INFINITY, Expr, Program, Steady, Term, Var, total
from optimizer.solver.rules import Departs, MinimumPower, NoPause, OneOf
from optimizer.tariff.unserved import UnservedPrices

# The tie-breaking price of waiting an hour, as a share of a typical price. It is too small to cost money.
_TIE_SHARE = 1e-5
_START_SHARE = 2e-5  # the same, for one more start of one kW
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
        """Return the lowest and the highest power that the variables' bounds allow in a period."""
        low = high = self.fixed_kw[t]
        for factor, variable in self.terms[t]:
            least, most = variable.bounds
            low += factor * (least if factor > 0 else most)
            high += factor * (most if factor > 0 else least)
        return low, high


@dataclass
class Unserved:
    """The energy that a group of cars does not get: a fixed part, plus terms."""

    fixed_kwh: float = 0.0
    terms: list[Term] = field(default_factory=list)


@dataclass
class SessionPower:
    """The variables of one charging session by period, from which its plan is read. They are at the outlet."""

    power: dict[int, Term] = field(default_factory=dict)
    # Of an uncertain car: what more it could be expected to take, the most that it takes, and the charger's rating.
    withheld: dict[int, Var] = field(default_factory=dict)
    most_kw: float = 0.0
    rated_kw: float = 0.0


@dataclass(frozen=True)
class ShortfallVariable:
    """A variable that is above zero when a requirement is missed, with what is needed to report it."""

    kind: ShortfallKind
    subject: str
    period: int
    size: float  # of one unit of the variable, in the kind's unit
    variable: Var


class SiteModel:
    """Collects the power, costs and shortfalls that a site's assets and tariff terms add to a program.

    An asset creates variables, ties them together with `require`, and declares its power with `draw` and its costs with
    `pay`. Whatever may prove impossible gets a `shortfall`, so that there is always a plan.

    Among plans of equal cost, the one that charges early and in one block wins, so that the next plan repeats it. These
    tie-breaking prices (`ties`) are not part of the reported cost.
    """

    def __init__(self, problem: Problem, program: Program) -> None:
        self.problem, self.program = problem, program
        self.grid, self.hours = problem.grid, problem.grid.hours
        self.variable, self.binary, self.require = program.variable, program.binary, program.require
        self.total, self.require_sum = total, program.require_sum
        self.flows: dict[str, Flows] = defaultdict(Flows)
        self.line_limits = line_limits(problem)
        self.bought: list[Var] = []  # the import in each period, in kW
        self.sold: list[Var] = []  # the export
        # Where the exchange could pass its limit: that limit, and the variable for the excess.
        self.import_caps: dict[int, tuple[float, Var]] = {}
        self.export_caps: dict[int, tuple[float, Var]] = {}
        self.costs: dict[str, list[tuple[int, float, Var | None]]] = defaultdict(list)
        self.ties: list[Term] = []
        self.shortfall_variables: list[ShortfallVariable] = []
        self.shortfall_weights: list[Term] = []
        self.priority_delay: list[Term] = []  # how late priority sessions get their energy; minimised first
        self.forgone_kwh: list[Term] = []  # energy that is curtailed, or that a goal takes from an asset
        self.unserved = Unserved(), Unserved()  # of cars that are certain, and of the others
        self.outputs: dict[str, dict[str, Sequence[Expr]]] = defaultdict(dict)
        self.sessions: dict[int, SessionPower] = defaultdict(SessionPower)
        prices = (*self.values(problem.tariff.buy), *self.values(problem.tariff.sell))
        self.typical_price = 2 * fmean(abs(price) for price in prices) or 0.1
        buy = self.values(problem.tariff.buy)
        program.same_price_periods = {t for t in range(1, len(buy)) if buy[t] == buy[t - 1]}
        self.unserved_prices = UnservedPrices(problem).of
        self._hour_of = {t: hour[0] for hour in self.grid.slots(60) for t in hour}

    def values(self, signal: Signal) -> list[float]:
        return self.problem.values(signal)

    def blocks(self, periods: list[int], single: int) -> list[list[int]]:
        """Group periods by clock hour, except for the first `single` ones, which stay on their own."""
        return [[t] for t in periods[:single]] + [list(ts) for _, ts in groupby(periods[single:], self._hour_of.get)]

    def draw(self, asset_id: str, t: int, factor: float, variable: Var | None = None) -> None:
        """Add `factor` kW to an asset's consumption in a period, times a bounded variable if one is given."""
        if variable is None:
            self.flows[asset_id].fixed_kw[t] += factor
        else:
            self.flows[asset_id].terms[t].append((factor, variable))

    def pay(self, item: str, t: int, price: float, variable: Var | None = None) -> None:
        """Add a real cost, which the plan reports under `item`: `price`, times the variable if one is given."""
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
        if not self.program.same_price_periods.isdisjoint(power):
            start_cost = _START_SHARE * TYPICAL_KWH * rated_kw
            self.program.steady.append(
                Steady(min(power), list(power.values()), least, start_cost, running, stops_itself)
            )

    def shortfall(self, kind: ShortfallKind, subject: str, t: int, rank: Rank, size: float = 1.0) -> Var:
        """Return a variable for a miss that cannot be avoided. It is kept as small as possible, and reported.

        `size` converts one unit of the variable into the unit of the report.
        """
        variable = self.program.slack()
        self.report_shortfall(kind, subject, t, variable, size)
        self.shortfall_weights.append((rank * size, variable))
        return variable

    def report_shortfall(self, kind: ShortfallKind, subject: str, t: int, variable: Var, size: float = 1.0) -> None:
        """Have the plan report a variable as a shortfall, without giving it a weight."""
        self.shortfall_variables.append(ShortfallVariable(kind, subject, t, size, variable))

    def one_of(self, *groups: Sequence[Var]) -> None:
        """Allow only the variables of one of the groups to be above zero."""
        self.program.rules.append(OneOf(*groups))

    def minimum_power(
        self, power: dict[int, Var], minimum_kw: Sequence[float], energy_kwh: float | None = None
    ) -> None:
        """Require each period's power to be zero or at least its minimum; see `MinimumPower`."""
        hours = [self.hours[t] for t in power]
        self.program.rules.append(MinimumPower(power, minimum_kw, hours, energy_kwh))

    def no_pause(self, asset_id: str, power: dict[int, Var], minimum_kw: Sequence[float], energy_kwh: float) -> None:
        """Require at least the minimum power until a car is full, as far as the limits allow; see `NoPause`.

        Only a linear part of that ranks as a shortfall: the minimum times the share of the energy that is left. The
        rest has a high price instead, since proving that it cannot be met could take all the solver's time.
        """
        price, _ = self.unserved_prices(None, risky=False)
        topped_up, left = {}, list[Var]()
        for (t, kw), least_kw in zip(power.items(), minimum_kw, strict=True):
            hours, before, after = self.hours[t], [(-1.0, v) for v in left[-1:]], self.variable(0, energy_kwh)
            self.require_sum([(1, after), (hours, kw), *before], 0 if left else energy_kwh)
            left.append(after)
            short, rest = self.shortfall("min_power", asset_id, t, Rank.MIN_POWER, hours), self.variable()
            self.require_sum([(1, kw), (1, short), (-least_kw / energy_kwh, after)], 0, INFINITY)
            self.report_shortfall("min_power", asset_id, t, rest, hours)
            self.ties.append((price * hours, rest))
            self.forgone_kwh.append((hours, rest))
            topped_up[t] = self.variable(0, kw.ub)
            self.require_sum([(1, kw), (1, short), (1, rest), (-1, topped_up[t])], 0)
        self.program.rules.append(NoPause(topped_up, minimum_kw, [self.hours[t] for t in power], left))

    def departs(self, shifts: Sequence[Var], active: Sequence[Var], least: float, within: int) -> None:
        """Forbid one activation to rest at the setpoint and then leave it again; see `Departs`."""
        self.program.rules.append(Departs(shifts, active, least, within))

    def comfort_band(self, asset_id: str, t: int, low_c: Expr, high_c: Expr, kwh_per_degree: float) -> Var:
        """Return a temperature variable that leaves the band only where the band cannot be held."""
        temperature_c = self.variable(-INFINITY, INFINITY)
        cold = self.shortfall("too_cold", asset_id, t, Rank.COMFORT, self.hours[t])
        warm = self.shortfall("too_warm", asset_id, t, Rank.COMFORT, self.hours[t])
        # Weighed by the energy that a degree stands for, so that comfort is never given up to keep a limit.
        self.shortfall_weights += [(Rank.LIMIT * kwh_per_degree, slack) for slack in (cold, warm)]
        self.require(temperature_c + cold >= low_c)
        self.require(temperature_c - warm <= high_c)
        return temperature_c
