"""What a kWh costs that a car does not get."""

from statistics import fmean

from optimizer.problem import Problem

_SPREADS = 6


class UnservedPrices:
    def __init__(self, problem: Problem) -> None:
        tariff, self._caution = problem.tariff, problem.state.caution
        per_kwh = sum(max(map(abs, problem.values(s))) for s in (tariff.buy, tariff.sell, tariff.grid_fee, tariff.tax))
        on_top = (tariff.overconsumption_price or 0) + (tariff.peak_price or 0) * 60 / tariff.peak_minutes
        # Unless the site file says what an empty car costs, it costs more than any way of filling it.
        self.dearest = max(1.0, 10 * per_kwh + 2 * on_top)
        self.at_risk = 2 * (per_kwh + on_top) or 1.0
        # The more that waiting saves, the more cars would be left short at one fixed price.
        day = sorted(problem.buy_prices[: 24 * 60 // problem.grid.step_minutes])
        self._least_risk = fmean(day) + _SPREADS * (fmean(day) - day[len(day) // 10])

    def of(self, stated: float | None, *, risky: bool) -> tuple[float, float]:
        """The price, and the margin on top of it where the car may leave at any time. The margin is no real cost."""
        if not risky:
            return self.dearest if stated is None else stated, 0.0
        price = self.at_risk if stated is None else stated
        return price, self._caution * max(price, self._least_risk) - price
