"""`sitegate backtest`, on histories small enough to check by hand."""

import re
from pathlib import Path

import pytest

from gateway.sitefile.load import load_site
from gateway.studies.backtest.case import BacktestSources, load_case
from gateway.studies.backtest.controller import BacktestController
from gateway.studies.backtest.outcome import judge
from gateway.studies.backtest.replay import replay
from gateway.studies.backtest.site import BacktestSite
from tests.support.history import (
    at_s,
    cheap_at_noon,
    commuters,
    date,
    iso,
    sun,
    visit,
    write_rows,
    write_series,
    write_sessions,
    write_site,
)
from tests.support.rig import outcome, sitegate

PAST = commuters(range(-21, 0))
HOURLY = {"step_minutes": 60}
BATTERY = {"id": "battery", "capacity_kwh": 20, "charge_kw": 8, "discharge_kw": 8}


@pytest.fixture
def backtest(tmp_path, monkeypatch):
    def run(*options, visits=None, columns=None, **sections):
        files = [write_site(tmp_path / "site.yaml", **sections)]
        files += ["--series", write_series(tmp_path / "s.csv", range(-7, 1), price=cheap_at_noon, **columns or {})]
        if visits is not None:
            write_sessions(tmp_path / "v.csv", visits)
        files += ["--sessions", tmp_path / "v.csv"] * (tmp_path / "v.csv").exists()
        monkeypatch.chdir(tmp_path)
        return outcome(sitegate("backtest", *files, "--from", date(0), *options))

    return run


def test_the_four_strategies_on_a_day_worked_out_by_hand(backtest):
    today = [visit(0, 7.5, 9, 12, name) for name in ("CP1", "CP2", "CP3")]
    result = backtest("--json", visits=PAST + today, site={"import_limit_kw": 21})
    unmanaged, shared, ours, best = result["strategies"].values()
    assert (result["sessions"], result["history_sessions"], result["requested_kwh"]) == (3, 63, 36)
    assert [s["total_cost"] for s in (unmanaged, shared, best)] == pytest.approx([36 * 0.3, 36 * 0.3, 36 * 0.1])
    assert [s["peak_kw"] for s in (unmanaged, shared)] == pytest.approx([33.12, 20.7])
    assert [s["limit_violations"] for s in (unmanaged, shared, ours, best)] == [5, 0, 0, 0]
    assert ours["delivered_kwh"] == 36 and result["share_of_possible_saving"] > 0.95


def test_a_new_site_charges_at_once_unless_the_driver_has_stated_a_departure(backtest, tmp_path):
    rows = [["charger", "arrival", "departure", "energy_kwh", "stated_departure", "stated_energy_kwh"]]
    rows += [["CP1", iso(at_s(0, 7)), iso(at_s(0, 16)), 10, "", ""]]
    rows += [["CP2", iso(at_s(0, 7)), iso(at_s(0, 16)), 20, iso(at_s(0, 16)), 20]]
    write_rows(tmp_path / "v.csv", rows)
    assert backtest("--json")["strategies"]["sitegate"]["total_cost"] == pytest.approx(10 * 0.3 + 20 * 0.1, abs=0.01)


def test_a_car_that_leaves_early_is_paid_for_and_shown_in_the_report(backtest, tmp_path):
    today = [visit(0, 7.5, 1, 6, tag="early"), visit(0, 7.6, 1.5, 4, "CP2", tag="EARLY"), visit(0, 7.5, 9, 9, "CP3")]
    code, table, notes = backtest(visits=PAST + today, site={"name": "<b>&co"})
    assert code == 0 and "site-backtest.html" in notes and "Done" in notes
    for row in (r"cars missed +0.00 +0.00 +10.00 +0.00", r"left short +0 +0 +2 +0", r"driver's shortfall, kWh.* 10.0 "):
        assert re.search(row, table)
    page = (tmp_path / "site-backtest.html").read_text()
    assert page.count("<svg") == 3 and "&lt;b&gt;&amp;co" in page and "<b>&co" not in page
    assert "<td>Mon 2027-01-04 07:30</td>" in page and not re.search(r"<script|src=|href=\"[^#]", page)


def test_every_kind_of_flaw_is_counted(backtest, tmp_path):
    visits = [
        visit(0, 1, 1, 0),
        visit(0, 3, 2, 5),
        visit(0, 4, 1, 5),
        visit(0, 4, 1, 5),
        visit(0, 6, 0.5, 50),
        visit(0, 8, -1, 5),
        visit(0, 23, 9, 30),
        visit(2, 1, 1, 5),
        visit(0, 10, 9000, 5),
    ]
    with write_sessions(tmp_path / "v.csv", visits).open("a") as file:
        file.write(f"CP2,{iso(at_s(0, 9))},,,\n")
    result = backtest("--json")
    kinds = [
        "zero_energy",
        "overlapping",
        "duplicate",
        "too_much_energy",
        "no_stay",
        "cut_off",
        "after_end",
        "implausible",
        "unfinished",
    ]
    assert {kind: count for kind, count in result["flawed_sessions"].items() if count} == dict.fromkeys(kinds, 1)
    assert result["requested_kwh"] == pytest.approx(5 + 5 + 5.52 + 11.04)
    assert "1 session had more energy than the charger could have given; cut to that (line 6)" in backtest()[2]


@pytest.mark.parametrize(
    ("options", "keys", "message"),
    [
        (
            ["--from", "2030-01-01"],
            {},
            "on those days: sessions and series together cover 2026-12-14",
        ),
        (["--from", "2026-12-14", "--to", "2026-12-20"], {}, "'price' is unknown for most of 2026-12-14 to 2026-12-20"),
        (["--to", "9999-12-31"], {}, "must lie between 1990 and 2200"),
        (["--report", "site.yaml"], {}, "site.yaml: its name must end in .html"),
        ([], {"count": 2}, "v.csv, line 4: the site has no charger 'CP3'"),
        ([], {"pv": [{"id": "roof"}]}, "pv[0]: nothing says what it did: name a column at pv[0].forecast_kw"),
    ],
)
def test_bad_input_is_named(backtest, options, keys, message):
    code, _, error = backtest(*options, visits=PAST + commuters([0]), **keys)
    assert code == 2 and message in error


def test_batteries_pv_and_heaters_take_part(backtest):
    pump = {"max_kw": 4, "outdoor_c": 5, "loss_kw_per_degree": 0.3, "time_constant_hours": 30, "min_c": 19, "max_c": 22}
    room = {"max_kw": 2, "heat_loss_kw": 1, "kwh_per_degree": 1, "setpoint_c": 20, "min_c": 20, "max_c": 21}
    result = backtest(
        "--json",
        count=0,
        columns={"sun": sun, "load": lambda day, hour: 4, "tank": lambda day, hour: 3 * (hour == 9)},
        site={"load_kw": "load", "import_limit_kw": 25, "fuse_a": 63},
        planning=HOURLY | {"improve_seconds": 0},
        batteries=[BATTERY],
        pv=[{"id": "roof", "forecast_kw": "sun"}],
        water_heaters=[{"id": "tank", "max_kw": 3, "baseline_kw": "tank", "max_off_minutes": 180}],
        heat_pumps=[{"id": "pump"} | pump],
        space_heaters=[{"id": "room", "max_activations_per_day": 0} | room],
        storage_heaters=[{"id": "store", "max_kw": 4, "capacity_kwh": 20, "heat_demand_kw": 0.5, "initial_soc": 1}],
    )
    unmanaged, shared, ours, best = (s["total_cost"] for s in result["strategies"].values())
    hourly_kw = [4 + 1.55 + 1 + 0.5 + 3 * (hour == 9) - sun(0, hour) for hour in range(24)]
    assert unmanaged == pytest.approx(sum(max(0, kw) * cheap_at_noon(0, h) for h, kw in enumerate(hourly_kw)), abs=0.01)
    assert 0.9 * best < ours < shared < unmanaged and not result["failed_plans"]
    assert result["strategies"]["sitegate"]["limit_violations"] == 0


def test_a_fee_on_the_peak_is_billed_and_planned_for(backtest):
    today = [visit(0, 7.5, 9, 12, name) for name in ("CP1", "CP2", "CP3")]
    result = backtest("--json", visits=PAST + today, tariff={"buy": 0.2, "peak_price": 1, "peak_basis": "quarter"})
    unmanaged, _, ours, best = result["strategies"].values()
    assert [s["total_cost"] for s in (unmanaged, best)] == pytest.approx([7.2 + 33.12, 7.2 + 4], abs=0.01)
    assert ours["peak_kw"] < 15 and ours["delivered_kwh"] == pytest.approx(36)


def test_a_battery_and_pv_share_an_export_limit_without_swinging():
    home = Path(__file__).parents[3] / "config/home"
    case = load_case(load_site(home / "site.yaml"), BacktestSources(sessions=home / "sessions.csv"))
    world = BacktestSite(case, managed=True)
    replay(case, world, BacktestController(case, world, plans=True), lambda _: None)
    assert judge(case, world.result(), 0).figures["limit_violations"] == 0


def test_a_replayed_battery_has_the_losses_that_its_plans_count_on(backtest):
    battery = BATTERY | {"inverter_efficiency": [{"load": 0.2, "efficiency": 0.8}, {"load": 1, "efficiency": 0.8}]}
    result = backtest("--json", count=0, site={"load_kw": 4}, planning=HOURLY, batteries=[battery])
    assert 0.5 < result["share_of_possible_saving"] <= 1.01


def test_draining_a_battery_is_no_saving(backtest):
    keys = {"site": {"load_kw": "load"}, "tariff": {"buy": 0.25}, "planning": HOURLY, "batteries": [BATTERY]}
    shared = backtest("--json", count=0, columns={"load": lambda *_: 3}, **keys)["strategies"]["equal_share"]
    assert shared["borrowed_cost"] > 1.8 and shared["total_cost"] + shared["borrowed_cost"] == pytest.approx(18)


def test_plans_of_ten_minutes_are_still_billed_by_the_quarter_hour(backtest):
    result = backtest("--json", visits=[visit(0, 7, 3, 30)], planning={"step_minutes": 10})
    assert {strategy["peak_kw"] for strategy in result["strategies"].values()} == {11.04}


def decisions(folder, changed_s, until_s):
    """Return every command and plan. From `changed_s` on, every input that can differ does."""

    def after(day, hour):
        return at_s(day, hour) > changed_s

    def price(day, hour):
        return 0.9 - cheap_at_noon(day, hour) if at_s(day - 1, 13) > changed_s else cheap_at_noon(day, hour)

    def changed(v):
        if v.arrival_s > changed_s:
            return v._replace(arrival_s=(changed_s + v.arrival_s) / 2, energy_kwh=3.0, tag="new")
        return v._replace(departure_s=changed_s + 1, energy_kwh=200.0) if v.departure_s > changed_s else v

    overnight = visit(-1, 18, 23, 30, "CP4")  # history, but not until it has ended
    today = [visit(0, 5, 9, 95, "CP1"), visit(0, 9, 1, 4, "CP2"), visit(0, 11, 7, 40, "CP2"), visit(0, 13, 4, 9, "CP3")]
    columns = {
        "load": lambda *at: 3 + 5 * after(*at),
        "sun": lambda *at: sun(*at) * (not after(*at)),
        "outdoors": lambda *at: 5 - 15 * after(*at),
        "limit": lambda day, hour: 12 if at_s(day - 1, 13) > changed_s else 18,
    }
    pump = {"id": "pump", "max_kw": 5, "outdoor_c": "outdoors", "loss_kw_per_degree": 0.3, "time_constant_hours": 30}
    folder.mkdir()
    site = write_site(
        folder / "site.yaml",
        4,
        site={"load_kw": "load", "import_limit_kw": "limit"},
        planning=HOURLY,
        batteries=[BATTERY],
        pv=[{"id": "roof", "forecast_kw": "sun"}],
        heat_pumps=[pump | {"min_c": 19, "max_c": 22}],
    )
    series = write_series(folder / "s.csv", range(-3, 3), 0.25, price=price, **columns)
    sessions = write_sessions(folder / "v.csv", map(changed, [*PAST, overnight, *today]))
    case = load_case(load_site(site), BacktestSources(series, sessions, first_day=date(0)))
    world, made = BacktestSite(case, managed=True), []

    class Recording(BacktestController):
        def step(self, now_s):
            if now_s > until_s:
                raise StopIteration
            changes, plan = super().step(now_s), self._rolling.plan
            made.append((now_s, self.commands, plan.grid_kw, plan.buy_price))
            return changes

    with pytest.raises(StopIteration):
        replay(case, world, Recording(case, world, plans=True), lambda _: None)
    return made


def test_changing_anything_after_a_moment_changes_no_decision_before_it(tmp_path):
    moment_s, until_s = at_s(0, 12.7), at_s(0, 13.1)
    same, changed = decisions(tmp_path / "a", float("inf"), until_s), decisions(tmp_path / "b", moment_s, until_s)
    before = sum(now_s <= moment_s for now_s, *_ in same)
    assert before > 700 and same[:before] == changed[:before]
    assert same[-1][1] != changed[-1][1] and same[-1][3] != changed[-1][3]
