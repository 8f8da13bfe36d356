"""From a congested grid, through `network request` and `fleet plan`, to a clean power flow."""

import json

import pytest
import yaml

from tests.support import fleets, networks
from tests.support.rig import sitegate


def test_a_fleet_that_follows_the_request_file_leaves_no_violation(tmp_path, run):
    cars = {"cars": [(0, 4, 11)] * 5}
    sites = {"near": cars | {"bus": "A"}, "far": cars | {"bus": "B"}}
    fleet = fleets.write(tmp_path, {"price": [0.1, 0.2, 0.3, 0.4]}, sites)
    # The second hour is the next cheapest, but the houses leave no headroom in it.
    fleets.write_series(tmp_path / "houses.csv", {"kw": [10, 70, 10, 10]})
    keys = {"series": "houses.csv", "loads": [{"bus": "B", "power_kw": "kw"}], "request": {"fleet_price": 0.2}}
    grid = networks.write(tmp_path, grid=networks.feeder("SA", "AB"), **keys)
    plan, requests, report = tmp_path / "plan.json", tmp_path / "requests.yaml", tmp_path / "report.html"

    def violations(*options):
        plan.write_text(run("fleet", "plan", fleet, "--json", *options))
        assert json.loads(plan.read_text())["shortfall_kwh"] == 0
        return json.loads(run("network", "flow", grid, "--fleet", plan, "--json"))["violations"]

    assert violations() == 1
    done = sitegate("network", "request", grid, "--fleet", plan, "--save-requests", requests, "--report", report)
    assert done.returncode == 0 and "Flexibility to buy" in done.stdout and report.read_text().count("<svg") == 3
    assert violations("--requests", requests) == 0
    assert violations("--requests", requests, "--method", "admm", "--workers", 0) == 0

    site = tmp_path / "far.yaml", "--sessions", tmp_path / "far.csv"
    alone = json.loads(run("plan", *site, "--requests", requests, "--bus", "B", "--json"))
    assert [answer["status"] for answer in alone["requests"]] == ["accepted"]
    assert sum(asset["power_kw"][1] for asset in alone["assets"].values()) < 2

    requests.write_text(yaml.safe_dump({"requests": yaml.safe_load(requests.read_text())["requests"]}))
    assert violations("--requests", requests) == 1


@pytest.mark.parametrize(
    ("kind", "section", "title"),
    [
        ("community", {"price": 0.1, "communities": [{"id": "town", "bus": "A"}]}, "Each party's cost"),
        ("size", {"price": 0.1, "max_kwh": 99, "battery": {"annual_price": 9}, "sweep": {"pv_kw": [9]}}, "Sweeps"),
    ],
)
def test_a_study_prints_tables_and_writes_its_report(tmp_path, run, kind, section, title):
    keys = {"grid": networks.feeder("SA"), "pv": [{"bus": "A", "rated_kw": 200, "profile": "sun"}], kind: section}
    printed = run(
        "network", kind, networks.write(tmp_path, {"sun": [0, 1, 0]}, **keys), "--report", tmp_path / "r.html"
    )
    assert title in printed and "<svg" in (tmp_path / "r.html").read_text()
