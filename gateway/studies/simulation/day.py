"""Generates a day at a small depot from a seed: what is forecast, and what then happens."""

import math
import random
from dataclasses import dataclass

from optimizer.timegrid import DAY_QUARTERS

CHARGERS = ("CP1", "CP2", "CP3", "CP4")


@dataclass(frozen=True)
class SimulatedSession:
    """One car's stay at a charger. Its times are hours since midnight."""

    charger: str
    arrival_h: float
    departure_h: float
    energy_kwh: float


@dataclass(frozen=True)
class DepotDay:
    """One day's forecast, its actual load and PV by quarter-hour, and its charging sessions."""

    forecast: dict[str, list[float]]  # the columns of the series file
    load_kw: list[float]
    pv_kw: list[float]
    visits: list[SimulatedSession]


def _bump(hour: float, peak_h: float, width_h: float) -> float:
    """Return the value at `hour` of a bell curve that peaks at 1."""
    return math.exp(-(((hour - peak_h) / width_h) ** 2))


def make_day(seed: int, number: int) -> DepotDay:
    """Generate day `number` of a run. The same seed and number always give the same day."""
    rng = random.Random(f"{seed}/{number}")
    hours = [quarter / 4 for quarter in range(DAY_QUARTERS)]
    sunshine = rng.uniform(0.7, 1.0)
    spot = [
        0.09
        + 0.12 * _bump(h, 8, 1.6)
        + 0.19 * _bump(h, 19, 2)
        - 0.11 * sunshine * _bump(h, 13, 2.4)
        + rng.gauss(0, 0.005)
        for h in range(24)
    ]
    load_kw = [3 + 6 * (7.5 <= h < 18) + 3 * _bump(h, 12, 1) + 3 * _bump(h, 19, 1.5) for h in hours]
    pv_kw = [26 * sunshine * max(0.0, math.sin(math.pi * (h - 6.5) / 14)) ** 2 * (6.5 < h < 20.5) for h in hours]
    forecast = {
        "buy": [round(spot[int(h)] + 0.1, 4) for h in hours],
        "sell": [round(spot[int(h)], 4) for h in hours],
        "load": [round(kw, 2) for kw in load_kw],
        "pv": [round(kw, 2) for kw in pv_kw],
        "tank": [3.0 * (8 <= h < 9 or 20 <= h < 21) for h in hours],
    }
    surprise_quarter = rng.randrange(44, 58)  # an unforecast machine then runs for half an hour
    arrivals_h = [rng.uniform(7.2, 9) for _ in CHARGERS]
    return DepotDay(
        forecast,
        [
            kw * rng.uniform(0.85, 1.15) + 14 * (surprise_quarter <= q < surprise_quarter + 2)
            for q, kw in enumerate(load_kw)
        ],
        [kw * rng.uniform(0.85, 1.1) for kw in pv_kw],
        [
            SimulatedSession(name, h, h + rng.uniform(8.2, 9.5), rng.uniform(16, 30))
            for name, h in zip(CHARGERS, arrivals_h, strict=True)
        ],
    )
