"""Errors of the learned load and PV, beside "the same as a day earlier": python -m tests.benchmarks.forecasts FILE

FILE has `start` and columns by quarter-hour. Those whose names begin with "pv" are taken as PV.
"""

import csv
import sys
from datetime import datetime
from pathlib import Path

import numpy as np

from gateway.base.series import Series
from gateway.control.state import DeviceState, Timed
from gateway.forecast.forecaster import Forecaster
from gateway.ledger.records import MemoryRecords
from gateway.sitefile.schema import SiteFile
from tests.support.rig import GRID_METER

AHEAD = {"15 min": 0, "1 h": 3, "4 h": 15, "24 h": 95}


def errors(first_s, values_kw, is_pv):
    site = SiteFile.model_validate(
        {"site": {"timezone": "Europe/Berlin"}, "meters": [GRID_METER], "pv": [{"id": "pv"}]}
    )
    records, nothing = MemoryRecords(), Series(site.zone)
    forecaster, column, ours, naive = Forecaster(site, records), "devices/pv" if is_pv else "load", [], []
    for q in range(len(values_kw) - 96):
        now_s, net_kw = first_s + 900 * q, -values_kw[q] if is_pv else values_kw[q]
        if q == 0 or (q > 28 * 96 and q % 13 == 0):
            forecaster.update(nothing, now_s)
            ahead = np.array(list(AHEAD.values()))
            ours.append(np.array(forecaster.series.columns[f"forecast/{column}"])[ahead] - values_kw[q + ahead])
            naive.append(values_kw[q + ahead - 96] - values_kw[q + ahead])
        for seconds in (150, 450, 750):
            devices = {"main": net_kw, "pv": net_kw * is_pv}
            states = {name: DeviceState(1, Timed(kw, now_s + seconds)) for name, kw in devices.items()}
            forecaster.observe(nothing, states, net_kw, 0.0, now_s + seconds)
        for name, kw in devices.items():
            records.reader.execute(
                "INSERT INTO energy VALUES (?, ?, ?, ?, 0)", (name, now_s, *np.maximum(0, [kw / 4, -kw / 4]))
            )
    return [np.abs(found[1:]).mean(axis=0) / values_kw.mean() for found in (ours, naive)]


def main():
    with Path(sys.argv[1]).open(newline="") as file:
        rows = list(csv.DictReader(file))
    first_s = int(datetime.fromisoformat(rows[0]["start"]).timestamp())
    print("Mean absolute error, as a share of the mean:", ", ".join(AHEAD), "ahead; and of a day earlier")
    for name in list(rows[0])[1:]:
        ours, naive = errors(first_s, 100 * np.array([float(row[name]) for row in rows]), name.startswith("pv"))
        print(f"{name:20}", *(f"{error:5.0%}" for error in ours), f"{naive.mean():8.0%}")


if __name__ == "__main__":
    main()
