"""Small planning problems, written as briefly as a site file."""

from datetime import datetime, timedelta

from optimizer.planner import make_plan
from optimizer.problem import Problem

MIDNIGHT = datetime.fromisoformat("2027-01-05T00:00+00:00")


def problem(series, step_minutes=60, start=MIDNIGHT, elapsed_seconds=0, **keys):
    """The column `price`, if there is one, is the buying price."""
    periods = len(next(iter(series.values())))
    timezone = keys.get("site", {}).get("timezone", "UTC")
    grid = {"start": start, "step_minutes": step_minutes, "periods": periods, "timezone": timezone}
    keys["tariff"] = ({"buy": "price"} if "price" in series else {}) | keys.get("tariff", {})
    return Problem.model_validate({"grid": grid | {"elapsed_seconds": elapsed_seconds}, "series": series} | keys)


def plan(series, **keys):
    return make_plan(problem(series, **keys))


def session(charger, from_h, to_h, energy_kwh, **keys):
    arrival, departure = (MIDNIGHT + timedelta(hours=h) for h in (from_h, to_h))
    return {"charger": charger, "arrival": arrival, "departure": departure, "energy_kwh": energy_kwh} | keys


def battery(**keys):
    """10 kWh, 5 kW, lossless, empty at both ends."""
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0, "max_soc": 1, "initial_soc": 0}
    return {"id": "b", "capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5} | lossless | keys


def power(plan, asset):
    return [round(kw, 3) for kw in plan.assets[asset]["power_kw"]]


def missed(plan):
    return {(s.kind, s.subject): round(s.amount, 3) for s in plan.shortfalls}
