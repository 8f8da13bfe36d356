"""Small fleets, written as briefly as their files."""

import json
from datetime import timedelta

import yaml

from gateway.studies.fleet.load import load_fleet
from gateway.studies.fleet.planning import FleetOptions, plan_fleet
from tests.support.problems import MIDNIGHT
from tests.support.rig import sitegate


def at(hour):
    return (MIDNIGHT + timedelta(hours=hour)).isoformat()


def write_series(path, columns, first_h=0):
    rows = [[at(first_h + t), *map(str, row)] for t, row in enumerate(zip(*columns.values(), strict=True))]
    path.write_text("\n".join(map(",".join, [["time", *columns], *rows])))


def write(folder, series, sites, /, **keys):
    """By the hour. Beside a site file's sections, a site may have `zone`, `bus`, and `cars` as (from, to, kWh)."""
    write_series(folder / "series.csv", series)
    entries = []
    for name, site in sites.items():
        sections = {"tariff": {"buy": "price"}, "series": "series.csv"} | site
        entry = {"file": f"{name}.yaml"} | {key: sections.pop(key) for key in ("zone", "bus") if key in site}
        if cars := sections.pop("cars", None):
            sections["chargers"] = [{"id": f"CP{n}", "max_kw": 11} for n in range(len(cars))]
            rows = [f"CP{n},{at(start)},{at(end)},{kwh}" for n, (start, end, kwh) in enumerate(cars)]
            (folder / f"{name}.csv").write_text("\n".join(["charger,arrival,departure,energy_kwh", *rows]))
            entry["sessions"] = f"{name}.csv"
        sections["site"] = {"name": name} | site.get("site", {})
        (folder / entry["file"]).write_text(yaml.safe_dump(sections))
        entries.append(entry)
    (folder / "fleet.yaml").write_text(yaml.safe_dump({"sites": entries} | keys))
    return folder / "fleet.yaml"


def request(name, role, from_h, to_h, place=None, **size):
    return {"id": name, "role": role, "blocks": [{"start": at(from_h), "end": at(to_h)} | size]} | (place or {})


def planned(path, method):
    return plan_fleet(load_fleet(path), FleetOptions(method, workers=0), lambda *_: None)


def fleet_json(*arguments):
    done = sitegate("fleet", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
