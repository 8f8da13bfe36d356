"""The price of a kWh that a car needs but does not get."""

from statistics import fmean

from optimizer.problem import Problem

_SPREADS = 6  # times the spread between the mean and the low price; see UnservedPrices


class UnservedPrices:
    """Prices unserved energy, which makes the planner weigh a cheaper hour against a car that leaves short.

    For a car that stays until its stated departure, the price is `unserved_price`. If that is unset, it is more than
    any way of charging the car costs.

    For a car that may leave at any time, it is caution * max(unserved_price, m + 6 * (m - low)), where m is the mean
    price of the next 24 hours and low is their tenth percentile. If `unserved_price` is unset, it is here twice the sum
    of the highest buy price, sell price, grid fee and tax, plus twice any fee on peaks or overconsumption. Only
    `unserved_price` itself is reported as a cost.
    """

    def __init__(self, problem: Problem) -> None:
        tariff, self._caution = problem.tariff, problem.state.caution
        per_kwh = sum(max(map(abs, problem.values(s))) for s in (tariff.buy, tariff.sell, tariff.grid_fee, tariff.tax))
        on_top = (tariff.overconsumption_price or 0) + (tariff.peak_price or 0) * 60 / tariff.peak_minutes
        # Unless the site file says what an empty car costs, it costs more than any way of filling it.
        self._certain_price = max(1.0, 10 * per_kwh + 2 * on_top)
        self._uncertain_price = 2 * (per_kwh + on_top) or 1.0
        # The more that waiting saves, the more cars would be left short at one fixed price.
        day = sorted(problem.buy_prices[: 24 * 60 // problem.grid.step_minutes])
        self._least_risk = fmean(day) + _SPREADS * (fmean(day) - day[len(day) // 10])

    def of(self, stated: float | None, *, risky: bool) -> tuple[float, float]:
        """Return the reported price, and a margin on top of it that steers the plan but is no real cost.

        `stated` is the site file's `unserved_price`, and `risky` says that the car may leave at any time.
        """
        if not risky:
            return self._certain_price if stated is None else stated, 0.0
        price = self._uncertain_price if stated is None else stated
        return price, self._caution * max(price, self._least_risk) - price
