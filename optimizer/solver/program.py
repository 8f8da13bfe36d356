"""A linear Pyomo model, plus either-or rules that become binaries only where a solution breaks them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from pyomo.core import ConcreteModel, ConstraintList, VarList
from pyomo.core.base.set_types import Binary
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

Var: TypeAlias = Any  # Pyomo ships no types
Expr: TypeAlias = Any
Term: TypeAlias = tuple[float, Var]
Bounds: TypeAlias = list[tuple[int, float, float]]  # column, lowest, highest

TOLERANCE = 1e-5
INFINITY = float("inf")


def column(variable: Var) -> int:
    """Return a variable's place in a solution."""
    return int(variable.index())


def total(terms: Iterable[Term]) -> Expr:
    """Return the sum of coefficient times variable, several times faster than Pyomo's operators do."""
    return LinearExpression([MonomialTermExpression(term) for term in terms])


class Objective(NamedTuple):
    """A linear cost to minimise."""

    terms: Sequence[Term]
    constant: float = 0.0


@dataclass(frozen=True, slots=True)
class Breach:
    """A place where a solution breaks a rule."""

    repairs: list[Bounds]  # each mends it; the nearest comes first
    enforce: Callable[["Program"], None] | None  # adds the binaries that rule it out for good


class EitherOrRule(ABC):
    """A constraint that is not linear, and that is checked on solutions instead of being written with binaries."""

    __slots__ = ()

    @abstractmethod
    def breaches(self, values: Sequence[float]) -> Iterator[Breach]:
        """Yield each place where a solution breaks the rule."""

    @property
    def periods(self) -> Sequence[int]:
        """The periods that `decide` can settle one after the other."""
        return ()

    def decide(self, t: int, values: Sequence[float], share: float) -> Bounds:
        """Return bounds that settle one period. What has at least `share` of its minimum is switched on."""
        return []

    def held(self, values: Sequence[float]) -> Bounds:
        """Return bounds around a solution that keeps the rule, within which the rule is seldom broken."""
        return [bounds for t in self.periods for bounds in self.decide(t, values, 1)]

    @abstractmethod
    def enforce(self, program: "Program") -> None:
        """Write the whole rule with binaries. Doing so again adds nothing."""


@dataclass(frozen=True)
class Steady:
    """Consecutive periods of one load, which should not start more often than it must."""

    first: int  # the period of the first variable
    variables: Sequence[Var]
    least: Sequence[float]  # in each period, the lowest value that counts as running
    start_cost: float  # in the last objective: the most that one start fewer may cost
    running: bool  # just before the first period
    stops_itself: bool  # its last period may have less


class Program:
    """The variables, linear constraints, either-or rules and ranked objectives of one optimisation."""

    def __init__(self) -> None:
        self.model = ConcreteModel()
        self.model.x = VarList(starting_index=0)
        self.model.rows = ConstraintList(starting_index=0)
        self.sums: list[tuple[Sequence[Term], float, float]] = []
        self.variables: list[Var] = []
        self.binaries: list[int] = []
        self.own_binaries = 0  # how many of them are the model's, and not added for a rule
        self.rules: list[EitherOrRule] = []
        self.same_price_periods: set[int] = set()  # periods with an unchanged price, where pauses may close
        self.steady: list[Steady] = []
        self.slacks: list[int] = []
        self.objectives: list[Objective] = []

    def variable(self, low: float = 0.0, high: float = INFINITY) -> Var:
        variable = self.model.x.add()
        variable.lower, variable.upper = low, high
        self.variables.append(variable)
        return variable

    def binary(self) -> Var:
        variable = self.variable(0.0, 1.0)
        variable.domain = Binary
        self.binaries.append(column(variable))
        return variable

    def slack(self) -> Var:
        """Return a variable that stays at zero unless there is no solution otherwise."""
        variable = self.variable()
        self.slacks.append(column(variable))
        return variable

    def require(self, relation: Expr) -> None:
        self.model.rows.add(relation)

    def require_sum(self, terms: Sequence[Term], low: float, high: float | None = None) -> None:
        """Require a sum to equal `low`, or to lie between `low` and `high`. No variable may occur twice.

        It builds no Pyomo expression, which matters for the rows that a large site has by the thousand.
        """
        self.sums.append((terms, low, low if high is None else high))

    def set_values(self, values: Sequence[float]) -> None:
        for variable, number in zip(self.variables, values, strict=False):
            variable.set_value(number, skip_validation=True)

    def choices(self, values: Sequence[float]) -> Bounds:
        """Return bounds that keep a solution's either-or choices, and leave the rest of it free."""
        held: Bounds = [(i, round(values[i]), round(values[i])) for i in self.binaries if i < len(values)]
        return held + [bounds for rule in self.rules for bounds in rule.held(values)]

    def minimise(self, terms: Sequence[Term], constant: float = 0.0) -> None:
        """Add an objective. Each is pursued only as far as it leaves the earlier ones at their best."""
        self.objectives.append(Objective(terms, constant))
