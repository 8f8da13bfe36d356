"""Writes a made-up neighbourhood of homes, depots and generators as a fleet file with its sites."""

import math
import random
from datetime import datetime, timedelta

import yaml

START = datetime.fromisoformat("2027-04-13T00:00+02:00")
HOURS = [q / 4 for q in range(96)]


def _bump(hour, at, width):
    return math.exp(-(((hour - at) / width) ** 2))


def _time(hour):
    return (START + timedelta(hours=hour)).isoformat(timespec="minutes")


def _series(rng):
    spot = [
        0.08 + 0.07 * _bump(h, 8, 1.6) + 0.12 * _bump(h, 19, 2) - 0.05 * _bump(h, 13, 2.5) - 0.03 * _bump(h, 3, 2)
        for h in range(24)
    ]
    spot = [round(price + rng.gauss(0, 0.003), 4) for price in spot]
    columns = {
        "spot": [spot[int(h)] for h in HOURS],
        "outdoor": [7 + 4 * math.sin((h - 9) * math.pi / 12) for h in HOURS],
    }
    for n in range(4):
        wake_h = 6.5 + n / 2
        columns[f"home{n}"] = [
            rng.uniform(0.3, 0.6) + 1.2 * _bump(h, wake_h, 1) + (1.2 + n / 3) * _bump(h, 18 + n / 2, 1.6) for h in HOURS
        ]
        columns[f"office{n}"] = [(2 + (5 + 2 * n) * (7 <= h < 18)) * rng.uniform(0.9, 1.1) for h in HOURS]
        columns[f"tank{n}"] = [2 * (wake_h <= h < wake_h + 1 or 19 + n / 2 <= h < 20 + n / 2) for h in HOURS]
    for peak_kw in (4, 8, 30):
        columns[f"sun{peak_kw}"] = [
            0.85 * peak_kw * max(0, math.sin(math.pi * (h - 7) / 13)) ** 2 * (7 < h < 20) * rng.uniform(0.85, 1)
            for h in HOURS
        ]
    rows = [[_time(h), *(f"{values[q]:.4g}" for values in columns.values())] for q, h in enumerate(HOURS)]
    return "".join(f"{','.join(row)}\n" for row in [["time", *columns], *rows])


def _pv(peak_kw, control):
    return [{"id": "roof", "forecast_kw": f"sun{peak_kw}", "rated_kw": peak_kw, "curtail_price": 0, "control": control}]


def _home(rng):
    kind, site, sessions = rng.randrange(4), {}, []
    if rng.random() < 0.75:
        site["chargers"] = [
            {"id": "car", "max_kw": 11, "unserved_price": 1} | rng.choice([{}, {"max_kw": 7.4, "phases": 1}])
        ]
        sessions = [("car", 0, rng.choice([6.5, 7, 7.5, 8]), rng.randint(8, 30))]
        sessions += [("car", rng.choice([16, 17, 18]), 24, rng.randint(4, 10))] * (rng.random() < 0.5)
    if rng.random() < 0.6:
        site["pv"] = _pv(rng.choice([4, 8]), "on_off")
    if rng.random() < 0.45:
        size_kwh = rng.choice([5, 10, 14])
        power = {
            "charge_kw": size_kwh / 2,
            "discharge_kw": size_kwh / 2,
            "throughput_price": rng.choice([0.005, 0.01, 0.02]),
        }
        site["batteries"] = [{"id": "battery", "capacity_kwh": size_kwh, **power}]
    if (heating := rng.random()) < 0.4:
        site["water_heaters"] = [{"id": "tank", "max_kw": 2, "baseline_kw": f"tank{kind}", "shift_price": 0.004}]
    elif heating < 0.7:
        house = {"outdoor_c": "outdoor", "loss_kw_per_degree": rng.choice([0.15, 0.2, 0.3]), "time_constant_hours": 30}
        site["heat_pumps"] = [{"id": "pump", "max_kw": 3, **house, "min_c": 19.5, "max_c": 22}]
    elif heating < 0.85:
        site["storage_heaters"] = [{"id": "store", "max_kw": 4, "capacity_kwh": 24, "heat_demand_kw": 0.8}]
    tariff = {"buy": "spot", "sell": "spot", "grid_fee": rng.choice([0.04, 0.08]), "vat": 0.21}
    return {"site": {"import_limit_kw": 17, "load_kw": f"home{kind}"}, "tariff": tariff} | site, sessions


def _depot(rng):
    count = rng.randint(4, 12)
    chargers = [{"id": f"CP{n + 1}", "max_kw": 11, "unserved_price": 2, "shift_price": 0.001} for n in range(count)]
    stays = [
        (0, rng.randint(20, 28) / 4) if n % 2 else (rng.randint(28, 38) / 4, rng.randint(60, 72) / 4)
        for n in range(count)
    ]
    tariff = {"buy": "spot", "sell": "spot", "grid_fee": 0.03, "peak_price": 0.1, "peak_so_far_kw": 4 * count}
    site = {"site": {"import_limit_kw": 20 + 6 * count, "load_kw": f"office{rng.randrange(4)}"}, "tariff": tariff}
    site |= {"chargers": chargers, "pv": _pv(30, "steps")}
    if rng.random() < 0.5:
        site["batteries"] = [
            {"id": "battery", "capacity_kwh": 40, "charge_kw": 20, "discharge_kw": 20, "throughput_price": 0.01}
        ]
    return site, [(c["id"], *stay, rng.randint(8, 30)) for c, stay in zip(chargers, stays, strict=True)]


def write_fleet(folder, count, seed=1, *, per_site_kw=4.2, **keys):
    """One site in eight is a depot. Two feeders hang on one transformer."""
    rng, entries = random.Random(seed), []
    (folder / "sites").mkdir(parents=True, exist_ok=True)
    (folder / "series.csv").write_text(_series(rng))
    for n in range(count):
        name, (site, sessions) = (f"depot-{n + 1}", _depot(rng)) if n % 8 == 3 else (f"home-{n + 1}", _home(rng))
        site["site"] = {"name": name, "timezone": "Europe/Amsterdam"} | site["site"]
        text = yaml.safe_dump(site | {"series": "../series.csv"}, sort_keys=False, default_flow_style=None, width=116)
        (folder / f"sites/{name}.yaml").write_text(text)
        entries.append({"file": f"sites/{name}.yaml", "zone": "north" if n < count / 2 else "south"})
        if sessions:
            rows = [
                f"{charger},{_time(arrival)},{_time(departure)},{kwh}\n"
                for charger, arrival, departure, kwh in sessions
            ]
            (folder / f"sites/{name}.csv").write_text("".join(["charger,arrival,departure,energy_kwh\n", *rows]))
            entries[-1]["sessions"] = f"sites/{name}.csv"
    limit_kw = round(per_site_kw * count)
    zones = [{"id": "transformer", "import_limit_kw": limit_kw}]
    zones += [
        {"id": side, "parent": "transformer", "import_limit_kw": round(0.6 * limit_kw)} for side in ("north", "south")
    ]
    fleet = {"zones": zones} | keys | {"sites": entries}
    (folder / "fleet.yaml").write_text(yaml.safe_dump(fleet, sort_keys=False, default_flow_style=None, width=116))
    return folder / "fleet.yaml"
