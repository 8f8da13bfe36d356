"""Sums up a market replay by strategy and by month, and repeats it for other batteries."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import median

import numpy as np

from gateway.studies.market.history import PastDay
from gateway.studies.market.replay import Replay, Traded
from optimizer.aliases import Figures, Progress
from optimizer.market.volatility import Volatility, volatility

SWEPT_EFFICIENCIES = (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)  # as in Garoufalos's table 3.3
SWEPT_SIZES = (0.5, 1, 2, 4)  # of the battery's own capacity


@dataclass(frozen=True)
class MarketStudy:
    """The result of a market replay: each day's trades by strategy, and the sweeps."""

    replay: Replay
    days: list[dict[str, Traded]]
    sweeps: dict[str, list[Figures]]

    def figures(self) -> Figures:
        """Return the figures for `--json`."""
        past, rows = self.replay.history.days, list(zip(self.replay.history.days, self.days, strict=True))
        months = ((month, list(part)) for month, part in groupby(rows, lambda row: f"{row[0].date:%Y-%m}"))
        deviated_kwh, helped_kwh = (_sums(self.days, key)["balancing"] for key in ("deviated_kwh", "helped_kwh"))
        return {
            "first_day": past[0].date.isoformat(),
            "last_day": past[-1].date.isoformat(),
            "days": len(past),
            **{key: _sums(self.days, key) for key in ("revenue", "wear", "cycles")},
            "helping_share": round(helped_kwh / deviated_kwh, 3) if deviated_kwh else None,
            "volatility": _volatility(past),
            "months": [
                {
                    "month": month,
                    "revenue": _sums([t for _, t in part], "revenue"),
                    "volatility": _volatility([p for p, _ in part]),
                }
                for month, part in months
            ],
            "sweeps": self.sweeps,
            "remarks": self.remarks(),
        }

    def remarks(self) -> list[str]:
        errors, remarks = self.replay.errors, list(self.replay.history.remarks)
        if days := self.replay.unlearned_days:
            remarks.append(f"With too little to learn from at first, {days} of the days followed the schedule.")
        if errors.state_share:
            remarks.append(f"In {errors.state_share:.0%} of the quarters, the system was expected on the wrong side.")
        if errors.load_kw:
            remarks.append(f"The load forecast was given an error of {errors.load_kw:g} kW (root mean square).")
        elif any(past.day.rest_kw.any() for past in self.replay.history.days):
            remarks.append("Load and generation count as forecast without error; --load-error-kw adds one.")
        return remarks


def _sums(days: Sequence[dict[str, Traded]], key: str) -> dict[str, float]:
    return {name: round(sum(getattr(day[name], key) for day in days), 2) + 0.0 for name in days[0]}


def day_volatility(past: PastDay) -> Volatility | None:
    """Return the volatility of a day's hourly mean day-ahead prices."""
    prices = past.day.price
    return volatility(prices[: len(prices) // 4 * 4].reshape(-1, 4).mean(1))


def _volatility(days: Sequence[PastDay]) -> dict[str, float | None]:
    """Return the median of the days' volatilities. One price near zero would dominate a mean."""
    known = [found for past in days if (found := day_volatility(past))]
    return {key: round(median(getattr(v, key) for v in known), 4) if known else None for key in Volatility._fields}


def study(
    replay: Replay, efficiencies: Sequence[float], capacities_kwh: Sequence[float], report: Progress
) -> MarketStudy:
    """Replay the site's battery, and then the same battery with each of these efficiencies and capacities."""

    def with_progress(days: Iterable[dict[str, Traded]], title: str) -> list[dict[str, Traded]]:
        done = []
        for day in days:
            done.append(day)
            report(title, len(done) / len(replay.history.days))
        return done

    def swept(title: str, **keys: float) -> Figures:
        days = with_progress(replay.days(lambda day: day.with_battery(**keys), bound=False), title)
        used = sum(bool(np.abs(day["day_ahead"].battery_kw).max() > 1e-3) for day in days) / len(days)
        return {
            "revenue": _sums(days, "revenue"),
            "cycles": _sums(days, "cycles"),
            "scheduled_days_share": round(used, 3),
        }

    days = with_progress(replay.days(), "This battery")
    sweeps = {
        "efficiency": [
            {"efficiency": e} | swept(f"Efficiency {e:g}", charge_efficiency=e, discharge_efficiency=e)
            for e in efficiencies
        ],
        "capacity": [{"capacity_kwh": kwh} | swept(f"{kwh:g} kWh", capacity_kwh=kwh) for kwh in capacities_kwh],
    }
    return MarketStudy(replay, days, sweeps)
