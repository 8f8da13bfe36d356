"""What trading earns when less is known, and the time of one decision beside one solve of the planner.

python -m tests.benchmarks.markets SITE DAY_AHEAD_PRICES IMBALANCE_PRICES
"""

import sys
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np

from gateway.sitefile.load import load_site
from gateway.studies.market.history import MarketSources, load_history
from gateway.studies.market.replay import Errors, Replay
from optimizer.assets.battery_stepper import BatteryStepper
from optimizer.market import spreads
from optimizer.market.policy import Now, Policy
from optimizer.planner import make_plan
from optimizer.timegrid import QUARTER_HOURS

SIZE = {"capacity_kwh": 200, "charge_kw": 100, "discharge_kw": 100, "min_soc": 0.1, "max_soc": 0.9}
OTHER = SIZE | {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "initial_soc": 0.5, "final_soc": 0.5}


def revenue(name, history, change=lambda day: day, **errors):
    days = list(Replay(history, Errors(**errors)).days(change, bound=False))
    print(f"{name:36}", *(f"{sum(day[key].revenue for day in days):7.0f}" for key in ("day_ahead", "balancing")))


def on_yesterdays_prices(history):
    total = 0.0
    for before, past in pairwise(history.days):
        guessed = replace(past.day, price=np.resize(before.day.price, len(past.day.price)))
        power_kw = np.array(
            make_plan(guessed.schedule_problem(past.step_minutes)).assets[past.day.battery.id]["power_kw"]
        )
        total -= QUARTER_HOURS * past.day.price @ power_kw + BatteryStepper(past.day.battery).wear(
            power_kw, QUARTER_HOURS
        )
    print(f"{'Scheduled on the day before':36} {total:7.0f}")


def decisions(history):
    """At midnight, when the horizon is longest, and with the day's fit of the forecast."""
    ours_s, solved_s, quarters = [], [], history.quarters
    for past in history.days[spreads.LEARNED_DAYS :: 10]:
        (start, end), day, started_s = (past.part.start, past.part.stop), past.day, time.perf_counter()
        learned = spreads.Spreads.learned(quarters.part(start - 96 * spreads.LEARNED_DAYS, start))
        spread_forecast = learned.outlook(quarters.part(start - 2 * 96, end), end - start)
        policy = Policy(day, day.rest_kw, spread_forecast)
        policy.battery_kw(Now(0, policy.storage.initial_kwh, 0, spread_forecast.expected[0]))
        ours_s.append(time.perf_counter() - started_s)
        solved_s.append(make_plan(day.foresight_problem(day.rest_kw, *spread_forecast.expected.T)).plan_seconds)
    for name, seconds in (("One decision", ours_s), ("One solve on expected prices", solved_s)):
        print(f"{name:36} {median(seconds):.3f} s, at most {max(seconds):.3f} s")


def main(site, prices, imbalance):
    history, known = load_history(load_site(site), MarketSources(prices, imbalance)), spreads._known_at_start
    decisions(history)
    revenue("As given", history)
    revenue("Another battery", history, lambda day: day.with_battery(**OTHER))
    revenue("A fifth of the states wrong", history, state_share=0.2)
    with patch.object(spreads, "_known_at_start", lambda *given: [spreads._before(x, 1) for x in known(*given)]):
        revenue("Imbalance prices a quarter late", history)
    on_yesterdays_prices(history)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
