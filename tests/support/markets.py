"""Made-up markets: a cheap night, a dear evening, and a system that stays short or long for a while."""

import random

from tests.support.history import at_s, iso

BATTERY = {"id": "b", "capacity_kwh": 40, "charge_kw": 10, "discharge_kw": 10, "min_soc": 0, "max_soc": 1}


def day_ahead(hour):
    return 0.05 if 2 <= hour < 4 else 0.3 if 18 <= hour < 20 else 0.1


def imbalance(count, seed=1):
    """The spread of each quarter-hour over the day-ahead price, and whether its price is dual."""
    rng, side, rows = random.Random(seed), 1, []
    for _ in range(count):
        side = side if rng.random() < 0.85 else -side
        rows.append((side * rng.uniform(0.05, 0.3), rng.random() < 0.1))
    return rows


def write_prices(folder, days, spreads=None, price=lambda day, hour: day_ahead(hour)):
    """Returns the two options that name the files."""
    spreads = spreads or imbalance(96 * days)
    hours = [f"{iso(at_s(d, h))},{price(d, h)}" for d in range(days) for h in range(24)]
    (folder / "prices.csv").write_text("\n".join(["start,price_per_kwh", *hours]))
    rows = ["start,shortage_price_per_kwh,surplus_price_per_kwh"]
    for q, (spread, dual) in enumerate(spreads):
        base = price(q // 96, q % 96 // 4)
        pair = (base + abs(spread), base - abs(spread)) if dual else (base + spread,) * 2
        rows.append(f"{iso(at_s(0, q / 4))},{pair[0]:.5f},{pair[1]:.5f}")
    (folder / "imbalance.csv").write_text("\n".join(rows))
    return "--prices", folder / "prices.csv", "--imbalance", folder / "imbalance.csv"
