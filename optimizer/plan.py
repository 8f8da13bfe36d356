"""What the planner returns."""

from enum import Enum
from typing import Literal

from pydantic import AwareDatetime

from optimizer.spec import Spec
from optimizer.timegrid import TimeGrid

ShortfallKind = Literal[
    "unserved",
    "import_limit",
    "export_limit",
    "circuit_limit",
    "line_limit",
    "imbalance",
    "min_power",
    "final_soc",
    "too_cold",
    "too_warm",
    "heat",
    "final_heat",
    "flexibility",
]


class Rank(float, Enum):
    """The weight of one unit of shortfall, which decides what is given up first when not everything can be had."""

    REQUEST = 0.1  # flexibility that is asked for but not yet accepted
    FINAL_STATE = 1  # the state of charge or temperature at the end of the plan
    COMMITMENT = 5  # flexibility that has been accepted
    MIN_POWER = 7  # of a car that may not be paused
    LIMIT = 30  # of the connection, a circuit, a station or a line
    COMFORT = 1000  # temperatures and heat demand


class Shortfall(Spec):
    """A requirement that the plan cannot meet, and by how much it is missed."""

    kind: ShortfallKind
    subject: str  # an asset, a circuit or the site, followed by the line if it concerns one
    start: AwareDatetime  # the first period that it concerns
    amount: float
    unit: Literal["kWh", "degree-hours"]

    def __str__(self) -> str:
        what = {
            "unserved": "missing at departure",
            "import_limit": "above the import limit",
            "export_limit": "above the export limit",
            "circuit_limit": "above its limit",
            "line_limit": "above the line's limit",
            "imbalance": "above the limit on imbalance",
            "min_power": "short of its minimum power",
            "final_soc": "short of its final state of charge",
            "too_cold": "too cold",
            "too_warm": "too warm",
            "final_heat": "of heat short of its setpoint at the end",
            "flexibility": "of flexibility not delivered",
            "heat": "of heat missing",
        }[self.kind]
        return f"{self.subject}: {self.amount:.2f} {self.unit} {what}, from {self.start:%a %H:%M}"


class SessionPlan(Spec):
    """The planned charging of one car. Its power and energy are those at the outlet."""

    charger: str
    connector: int | None
    first_period: int
    power_kw: list[float]  # from `first_period` to the departure
    unserved_kwh: float
    offer_kw: list[float] | None = None  # for an uncertain car: what it gets if it is still there and not full
    max_kw: float | None = None  # where the car takes less than the charger gives

    @property
    def periods(self) -> slice:
        return slice(self.first_period, self.first_period + len(self.power_kw))


class Plan(Spec):
    """The planned power of the site and each asset in each period, with its costs and shortfalls."""

    grid: TimeGrid
    objective: float
    optimal: bool  # proven to lie within the solver's margin of the best plan
    gap: float | None  # the most that a better plan could save, where that is known
    plan_seconds: float
    grid_kw: list[float]
    circuit_kw: dict[str, list[float]]
    buy_price: list[float]  # per kWh, with fees, tax and VAT
    costs: dict[str, list[float]]  # by item and period; they sum to `objective`
    assets: dict[str, dict[str, list[float]]]
    sessions: list[SessionPlan]
    # Below each limit that is set; "" is the connection. A device's entry covers its station and the lines it loads.
    headroom_kw: dict[str, list[float]]
    export_congested: list[int]  # the periods in which the export limit is reached
    shortfalls: list[Shortfall]
    unserved_kwh: tuple[float, float] = (0, 0)  # of cars that are certain, and expected of the others
    flexibility_kw: tuple[list[float], list[float]] | None = None  # up and down, where it was asked for

    @property
    def import_excess_kwh(self) -> float:
        return sum((s.amount for s in self.shortfalls if s.kind == "import_limit"), 0.0)

    def missing_kwh(self, baseline: "Plan") -> float:
        """Return how much more energy the cars go without than in another plan."""
        return max(0.0, sum(self.unserved_kwh) - sum(baseline.unserved_kwh))
