"""Makes a backtest of public charging sessions and Dutch prices of the same dates in another year.

    python -m tests.benchmarks.backtests SESSIONS PRICES 2019-10-07 FOLDER --zone America/Los_Angeles --limit-kw 200
    sitegate backtest FOLDER/site.yaml --series FOLDER/series.csv --sessions FOLDER/sessions.csv --from 2019-10-07

SESSIONS has plug_in, plug_out, energy_kwh, connector_id and driver_id. PRICES has a year of hours as
price_eur_per_mwh. With --load and --pv, tables of quarter-hours as shares of a peak, the site also gets a building,
PV, a battery and two heaters.
"""

import argparse
import csv
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import yaml

WEEKS = timedelta(weeks=4)
CHARGER = {"phases": 1, "voltage_v": 208, "max_kw": 6.656, "min_kw": 1.248, "unserved_price": 0.5}
PUMP = {"max_kw": 8, "outdoor_c": 8, "loss_kw_per_degree": 0.9, "time_constant_hours": 40, "min_c": 19, "max_c": 22}
BUILDING_DEVICES = {
    "pv": [{"id": "roof", "forecast_kw": "pv", "rated_kw": 80}],
    "batteries": [{"id": "battery", "capacity_kwh": 60, "charge_kw": 30, "discharge_kw": 30}],
    "water_heaters": [{"id": "tank", "max_kw": 6, "baseline_kw": "tank", "max_off_minutes": 180}],
    "heat_pumps": [{"id": "pump"} | PUMP],
}


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def write(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def by_clock(path, column):
    """Keyed by month, day and time of day."""
    return {row["start"][5:16]: float(row[column]) for row in rows_of(path)}


def series_rows(options, first):
    prices = by_clock(options.prices, "price_eur_per_mwh")
    shares = [by_clock(options.load, "office_g1a_pu"), by_clock(options.pv, "pv3_pu")] if options.load else []
    yield ["time", "price", "sell", *(["load", "pv", "tank"] if shares else [])]
    for time_s in range(int((first - WEEKS).timestamp()), int((first + WEEKS + timedelta(days=2)).timestamp()), 900):
        local = datetime.fromtimestamp(time_s, first.tzinfo)
        # An hour that a clock change skips takes the next day's.
        moments = local, local + timedelta(days=1)
        spot = next(prices[key] for m in moments if (key := f"{m:%m-%dT%H}:00") in prices) / 1000
        building_kw = [next(table[key] for m in moments if (key := f"{m:%m-%dT%H:%M}") in table) for table in shares]
        building_kw = [40 * building_kw[0], 80 * building_kw[1], 6 * (local.hour in (7, 18))] if building_kw else []
        yield [local.isoformat(), *(round(value, 5) for value in (spot + 0.05, spot, *building_kw))]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, kind in (("sessions", Path), ("prices", Path), ("day", datetime.fromisoformat), ("folder", Path)):
        parser.add_argument(name, type=kind)
    parser.add_argument("--zone", type=ZoneInfo, required=True)
    parser.add_argument("--limit-kw", type=float, required=True)
    parser.add_argument("--without", help="a connector to leave out")
    parser.add_argument("--load", type=Path)
    parser.add_argument("--pv", type=Path)
    options = parser.parse_args()
    first = options.day.replace(tzinfo=options.zone)
    sessions = [
        [row["connector_id"], row["plug_in"], row["plug_out"], row["energy_kwh"], row["driver_id"]]
        for row in rows_of(options.sessions)
        if first - WEEKS <= datetime.fromisoformat(row["plug_in"]) < first + WEEKS
        and row["connector_id"] != options.without
    ]
    site = {
        "site": {"name": options.folder.name, "timezone": options.zone.key, "import_limit_kw": options.limit_kw},
        "tariff": {"buy": "price", "sell": "sell"},
        "chargers": [{"id": name} | CHARGER for name in sorted({row[0] for row in sessions})],
    }
    if options.load:
        site["site"]["load_kw"] = "load"
        site |= BUILDING_DEVICES
    options.folder.mkdir(parents=True, exist_ok=True)
    (options.folder / "site.yaml").write_text(yaml.safe_dump(site))
    write(options.folder / "sessions.csv", [["charger", "arrival", "departure", "energy_kwh", "tag"], *sessions])
    write(options.folder / "series.csv", series_rows(options, first))


if __name__ == "__main__":
    main()
