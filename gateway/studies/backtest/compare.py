"""Runs the four strategies on one case, and compares them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

from gateway.studies.backtest.case import Case
from gateway.studies.backtest.controller import BacktestController, peak_so_far_kw
from gateway.studies.backtest.foresight import foresee
from gateway.studies.backtest.outcome import StrategyOutcome, judge
from gateway.studies.backtest.replay import replay
from gateway.studies.backtest.site import BacktestSite

STRATEGIES = {
    "unmanaged": "Unmanaged",
    "equal_share": "Equal sharing",
    "sitegate": "sitegate",
    "perfect_foresight": "Perfect foresight",
}


@dataclass(frozen=True)
class Comparison:
    """The result of a backtest: each strategy's outcome on the same case."""

    case: Case
    outcomes: dict[str, StrategyOutcome]
    failed_plans: int

    @property
    def requested_kwh(self) -> float:
        return sum(visit.energy_kwh for visit in self.case.visits)

    def saving(self, strategy: str) -> float:
        """Return what a strategy saves against equal sharing."""
        return float(self.outcomes["equal_share"].costs.sum() - self.outcomes[strategy].costs.sum())

    @property
    def share_of_possible(self) -> float | None:
        """The planner's saving as a share of that with perfect foresight, or None if there is nothing to save."""
        possible = self.saving("perfect_foresight")
        return round(self.saving("sitegate") / possible, 4) if possible > 0.005 else None

    def remarks(self) -> list[str]:
        failed = [f"{self.failed_plans} plans could not be made; the last one went on"] * bool(self.failed_plans)
        return [*self.case.remarks(), *failed]

    def as_json(self) -> dict[str, Any]:
        case = self.case
        return {
            "start": datetime.fromtimestamp(case.start_s, case.site.zone).isoformat(),
            "end": datetime.fromtimestamp(case.end_s, case.site.zone).isoformat(),
            "sessions": len(case.visits),
            "history_sessions": len(case.history),
            "requested_kwh": round(self.requested_kwh, 3),
            "share_of_possible_saving": self.share_of_possible,
            "strategies": {name: outcome.figures for name, outcome in self.outcomes.items()},
            "flawed_sessions": case.flaws.counts,
            "filled_quarters": case.filled_quarters,
            "failed_plans": self.failed_plans,
        }


def compare(case: Case, reached: Callable[[str, float], None]) -> Comparison:
    """Run and price every strategy. `reached` is called with a strategy and the time that it has reached."""
    peak_kw, failed_plans = peak_so_far_kw(case), 0
    runs = {"perfect_foresight": foresee(case, peak_kw, partial(reached, "perfect_foresight"))}
    for name in ("unmanaged", "equal_share", "sitegate"):
        world = BacktestSite(case, managed=name != "unmanaged")
        controller = None if name == "unmanaged" else BacktestController(case, world, plans=name == "sitegate")
        replay(case, world, controller, partial(reached, name))
        runs[name], failed_plans = world.result(), controller.failed_plans if controller else 0
    return Comparison(case, {name: judge(case, runs[name], peak_kw) for name in STRATEGIES}, failed_plans)
