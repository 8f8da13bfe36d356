"""A workplace's past, made from a seed, as the files that `backtest` and `import` read."""

import csv
import math
import random
from datetime import UTC, datetime, timedelta

import yaml

from gateway.ledger.past import PastSession

MONDAY = datetime(2027, 1, 4, tzinfo=UTC)
DAY_S = 86400


def at_s(day, hour=0.0):
    """Days count from MONDAY."""
    return MONDAY.timestamp() + DAY_S * day + 3600 * hour


def visit(day, hour, stay_hours, energy_kwh, charger="CP1", tag="", missing_kwh=None):
    return PastSession(charger, 1, tag, at_s(day, hour), at_s(day, hour + stay_hours), energy_kwh, missing_kwh)


def commuters(days, count=3, seed=1, hour=7):
    rng = random.Random(seed)
    return [
        visit(day, hour + rng.random(), rng.uniform(8.5, 9.5), round(rng.uniform(8, 16), 2), f"CP{n + 1}")
        for day in days
        for n in range(count)
    ]


def iso(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def write_rows(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return path


def write_sessions(path, visits):
    rows = [[v.charger, iso(v.arrival_s), iso(v.departure_s), v.energy_kwh, v.tag] for v in visits]
    return write_rows(path, [["charger", "arrival", "departure", "energy_kwh", "tag"], *rows])


def cheap_at_noon(day, hour):
    return 0.1 if 11 <= hour < 15 else 0.3


def sun(day, hour):
    return round(max(0.0, 9 * math.sin(math.pi * (hour - 7) / 10)) * (7 < hour < 17), 3)


def write_series(path, days, step_hours=1.0, **columns):
    """Each column is a function of the day and the hour."""
    moments = [(day, step_hours * step) for day in days for step in range(round(24 / step_hours))]
    rows = [[iso(at_s(*moment)), *(column(*moment) for column in columns.values())] for moment in moments]
    return write_rows(path, [["time", *columns], *rows])


def write_site(path, count=3, **sections):
    chargers = [{"id": f"CP{n + 1}", "max_kw": 11.04, "unserved_price": 1} for n in range(count)]
    path.write_text(yaml.safe_dump({"tariff": {"buy": "price"}, "chargers": chargers} | sections))
    return path


def date(day):
    return (MONDAY + timedelta(days=day)).date()
