"""TenneT's imbalance settlement (table 2.1). A deviation is what was taken beyond the schedule."""

from typing import TypeVar

from optimizer.aliases import Array

_Amount = TypeVar("_Amount", float, Array)


def prices_in_state(state: int, up: float | None, down: float | None, mid: float | None) -> tuple[float, float]:
    """Return the shortage and surplus prices in a regulation state, or raise ValueError if one is missing."""
    needed = {-1: {"down": down}, 0: {"mid": mid}, 1: {"up": up}, 2: {"up": up, "down": down}}[state]
    if missing := [name for name, price in needed.items() if price is None]:
        raise ValueError(f"regulation state {state} needs {missing[0]}_price")
    prices = [price for price in needed.values() if price is not None]
    if state == 2 and mid is not None:  # the mid price steps in, so that neither direction gains
        return max(prices[0], mid), min(prices[1], mid)
    return prices[0], prices[-1]


def imbalance_cost(deviation_kwh: _Amount, shortage_price: float | Array, surplus_price: float | Array) -> _Amount:
    """Return the cost of a deviation: a shortage is bought and a surplus is sold. Either price may be negative."""
    cost: _Amount = deviation_kwh * ((deviation_kwh > 0) * shortage_price + (deviation_kwh < 0) * surplus_price)  # type: ignore[assignment]
    return cost
