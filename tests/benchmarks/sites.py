"""Depots and homes made from a seed."""

import math
import random

from tests.support.problems import problem, session


def _bump(hour, at, width):
    return math.exp(-(((hour % 24 - at) / width) ** 2))


def _day(rng, periods):
    hours = [q / 4 for q in range(periods)]
    spot = [0.09 + 0.05 * _bump(h, 8, 1.5) + 0.08 * _bump(h, 19, 2) - 0.04 * _bump(h, 13, 2.5) for h in hours]
    sun = [max(0.0, math.sin(math.pi * (h % 24 - 7) / 11)) ** 2 * (7 < h % 24 < 18) for h in hours]
    return hours, [round(price + rng.gauss(0, 0.004), 4) for price in spot], sun


def depot(count, seed=1):
    """48 hours, two cars a day apart on each charger, ten chargers to a row, and a peak fee."""
    rng = random.Random(seed)
    hours, spot, sun = _day(rng, 192)
    series = {
        "price": [price + 0.04 for price in spot],
        "sell": spot,
        "load": [count * (0.45 + 0.8 * (7 <= h % 24 < 18)) * rng.uniform(0.85, 1.15) for h in hours],
        "pv": [1.5 * count * share for share in sun],
    }
    rows = [{"id": f"row{r}", "limit_kw": rng.choice([44, 50, 55, 62]), "parent": "park"} for r in range(count // 10)]
    charger = {"max_kw": 11, "min_kw": 4.14, "shift_price": 0.002, "unserved_price": 2}
    sessions = []
    for n in range(count):
        for day in (0, 24):
            arrival_h = day + rng.uniform(6.5, 10)
            sessions.append(session(f"CP{n}", arrival_h, arrival_h + rng.uniform(4, 10), rng.uniform(5, 32)))
    battery = {"id": "battery", "capacity_kwh": 2 * count, "charge_kw": count, "discharge_kw": count}
    return problem(
        series,
        step_minutes=15,
        site={"import_limit_kw": 4.5 * count, "export_limit_kw": count, "load_kw": "load"},
        tariff={"sell": "sell", "vat": 0.21, "peak_price": 3, "peak_so_far_kw": 3 * count},
        circuits=[{"id": "park", "limit_kw": 4 * count}, *rows],
        chargers=[charger | {"id": f"CP{n}", "circuit": f"row{n % len(rows)}"} for n in range(count)],
        batteries=[battery | {"ageing": {"replacement_price": 150}}],
        pv=[{"id": "roof", "forecast_kw": "pv"}],
        sessions=sessions,
    )


def learned_depot(count, seed=1):
    """The same depot as the daemon sees it at ten: every connector taken by an uncertain car, and more tomorrow."""
    known, rng = depot(count, seed), random.Random(seed)
    series = {name: values[40:] + values[:40] for name, values in known.series.items()}
    sessions, arrivals = [], []
    for n in range(count):
        leaves = rng.uniform(16, 36)
        staying = [0.998**t / (1 + math.exp((t - leaves) / 3)) for t in range(round(leaves) + 10)]
        unsure = {"spread_kwh": rng.uniform(4, 12), "staying": staying}
        sessions.append(session(f"CP{n}", 0, len(staying) / 4, rng.uniform(5, 20), uncertainty=unsure))
    hours, rows = [10 + t / 4 for t in range(192)], known.circuits[1:][:24]
    for row in rows:
        day = [count / len(rows) * (h > 24 and 7 <= h % 24 < 18) for h in hours]
        arrivals.append(
            {
                "id": f"to {row.id}",
                "circuit": row.id if count <= 240 else "park",
                "at_once_kw": [cars * 6 * _bump(h, 9, 1.7) for cars, h in zip(day, hours, strict=True)],
                "connected_kw": [11 * cars for cars in day],
                "leaving": [0.002 + 0.2 * _bump(h, 17, 2) for h in hours],
                "catch_up_hours": 1.5,
            }
        )
    keys = known.model_dump(by_alias=True, exclude={"grid", "series"}) | {"sessions": sessions, "arrivals": arrivals}
    return problem(series, step_minutes=15, **keys)


def home(seed=1, *, sell_above_buy=False):
    """A day with a car, a battery, PV, a water heater and subscribed power."""
    rng = random.Random(seed)
    hours, spot, sun = _day(rng, 96)
    series = {
        "price": [price + 0.03 for price in spot],
        "sell": [2 * price if sell_above_buy else price - 0.08 * share for price, share in zip(spot, sun, strict=True)],
        "load": [rng.uniform(0.5, 0.85) + 1.6 * _bump(h, 7.5, 1) + 2 * _bump(h, 18.5, 1.5) for h in hours],
        "pv": [7 * share * rng.uniform(0.7, 1) for share in sun],
        "tank": [2 * (7 <= h < 8 or 19 <= h < 20.5) for h in hours],
    }
    return problem(
        series,
        step_minutes=15,
        site={"import_limit_kw": 14, "export_limit_kw": 5, "load_kw": "load"},
        tariff={"sell": "sell", "vat": 0.25, "subscribed_kw": 5, "overconsumption_price": 0.1},
        chargers=[{"id": "car", "phases": 1, "max_kw": 7.4, "shift_price": 0.001, "unserved_price": 1}],
        batteries=[{"id": "battery", "capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "throughput_price": 0.005}],
        pv=[{"id": "roof", "forecast_kw": "pv", "curtail_price": 0}],
        water_heaters=[{"id": "tank", "max_kw": 2, "baseline_kw": "tank", "shift_price": 0.004}],
        sessions=[session("car", 0, 7, rng.uniform(12, 26)), session("car", 16.75, 23.75, rng.uniform(6, 14))],
    )
