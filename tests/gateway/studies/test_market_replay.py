"""`sitegate market`."""

import numpy as np
import pytest
import yaml

from gateway.sitefile.load import load_site
from gateway.studies.market.history import MarketSources, load_history
from gateway.studies.market.replay import Errors, Replay
from optimizer.market.day import TradingDay
from optimizer.problem import Problem, State
from optimizer.tariff.terms import Tariff
from tests.support.history import date, write_series
from tests.support.markets import BATTERY, day_ahead, imbalance, write_prices
from tests.support.rig import outcome, sitegate

LOSSY = BATTERY | {"charge_efficiency": 0.9, "discharge_efficiency": 0.9, "initial_soc": 0}


def write_site(folder, **sections):
    site = {"batteries": [LOSSY]} | sections
    site["site"] = {"name": "<b>"} | site.get("site", {})
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder / "site.yaml"


@pytest.fixture
def market(tmp_path, monkeypatch):
    def run(*options, **sections):
        monkeypatch.chdir(tmp_path)
        return outcome(sitegate("market", write_site(tmp_path, **sections), *options))

    return run


def test_a_day_worked_out_by_hand(market, tmp_path):
    spreads = [(0.0, False)] * 96
    spreads[40] = 1.0, False  # at 10:00
    result = market(*write_prices(tmp_path, 1, spreads), "--json")
    # It sells 20 kWh at 0.30. For that it buys 20 / 0.81: 20 kWh at 0.05, and the rest at 0.10.
    day_ahead_revenue = 6 - 1 - (20 / 0.81 - 20) * 0.1
    assert (
        result["revenue"]["day_ahead"] == result["revenue"]["balancing"] == pytest.approx(day_ahead_revenue, abs=0.01)
    )
    bound = day_ahead_revenue + 2.5 * 1.1 - 2.5 / 0.81 * 0.1
    assert result["revenue"]["balancing_perfect_foresight"] == pytest.approx(bound, abs=0.01)
    assert result["cycles"]["day_ahead"] == pytest.approx(20 / 0.9 / 40, abs=0.01)


def test_balancing_earns_on_a_system_that_persists_and_errors_cost(market, tmp_path):
    files = write_prices(tmp_path, 10)
    revenue = (result := market(*files, "--json"))["revenue"]
    assert 1.8 * revenue["day_ahead"] < revenue["balancing"] < revenue["balancing_perfect_foresight"]
    assert result["helping_share"] > 0.6
    mistaken = market(*files, "--json", "--state-error", 0.4)["revenue"]
    assert mistaken["balancing"] < 0.7 * revenue["balancing"] and mistaken["day_ahead"] == revenue["day_ahead"]
    worn = market(*files, "--json", batteries=[LOSSY | {"throughput_price": 0.05}])
    assert worn["cycles"]["balancing"] < 0.8 * result["cycles"]["balancing"] and worn["wear"]["balancing"] > 0


def replayed(folder, days, errors, spreads=None, **keys):
    write_prices(folder, days, spreads, **keys)
    history = load_history(
        load_site(folder / "site.yaml"), MarketSources(folder / "prices.csv", folder / "imbalance.csv")
    )
    traded = list(Replay(history, errors).days(bound=False))
    return history, {name: np.concatenate([day[name].battery_kw for day in traded]) for name in traded[0]}


@pytest.mark.parametrize("moment", [4 * 96, 4 * 96 + 37])
def test_later_prices_change_no_earlier_decision(tmp_path, moment):
    write_site(tmp_path)
    spreads, errors = imbalance(6 * 96), Errors(0.1, 2)
    _, before = replayed(tmp_path, 6, errors, spreads)
    other = spreads[:moment] + [(5 * spread, dual) for spread, dual in imbalance(6 * 96, seed=2)[moment:]]
    _, after = replayed(tmp_path, 6, errors, other, price=lambda day, hour: day_ahead(hour) * (1 + 3 * (day > 4)))
    # The quarter-hour that begins at that moment is decided before its own price is known, too.
    assert (before["balancing"][: moment + 1] == after["balancing"][: moment + 1]).all()
    assert (before["balancing"][moment + 1 : 5 * 96] != after["balancing"][moment + 1 : 5 * 96]).any()
    assert (before["balancing"][:moment] != before["day_ahead"][:moment]).any()


def test_load_and_pv_share_the_connection_and_each_day_ends_at_the_initial_soc(tmp_path):
    write_series(
        tmp_path / "s.csv",
        range(5),
        load=lambda day, hour: 4 + 3 * (hour % 1),
        sun=lambda day, hour: 9 * (11 <= hour < 13),
    )
    site = {"load_kw": "load", "import_limit_kw": 10, "export_limit_kw": 5}
    write_site(tmp_path, site=site, series="s.csv", pv=[{"id": "pv", "forecast_kw": "sun"}], batteries=[BATTERY])
    history, powers_kw = replayed(tmp_path, 5, Errors())
    rest_kw = np.concatenate([past.day.rest_kw for past in history.days])
    for battery_kw in powers_kw.values():
        assert (rest_kw + battery_kw).min() == pytest.approx(-5, abs=1e-4) and (
            rest_kw + battery_kw
        ).max() == pytest.approx(10, abs=1e-4)
        assert np.where(battery_kw > 0, 0.95 * battery_kw, battery_kw / 0.95).reshape(5, 96).sum(1) == pytest.approx(
            0, abs=1e-3
        )
    assert not np.ptp(powers_kw["day_ahead"].reshape(-1, 4), axis=1).any()


def test_the_report_has_the_sweeps_and_keeps_names_as_text(market, tmp_path):
    options = "--efficiency", 0.5, "--efficiency", 1, "--capacity-kwh", 10, "--load-error-kw", 2
    code, table, _ = market(*write_prices(tmp_path, 4), *options)
    report = (tmp_path / "site-market.html").read_text()
    assert not code and "not corrected" in table and report.count("<svg") == 3
    assert "at &lt;b&gt;" in report and "Capacity, kWh" in report and "upper bound" in report
    rows = {line.split()[0]: line.split()[1:3] for line in table.splitlines() if line}
    assert (rows["0.5"], rows["1"]) == (["2", "100%"], ["20", "100%"])


def test_what_is_missing_is_named_with_its_dates(market, tmp_path):
    files = write_prices(tmp_path, 4)
    lines = (tmp_path / "imbalance.csv").read_text().splitlines()
    (tmp_path / "imbalance.csv").write_text("\n".join(lines[:101] + lines[104:]))
    code, _, error = market(*files)
    assert code == 2 and f"imbalance.csv: has no prices for {date(1)} 01:00 to {date(1)} 01:45" in error
    result = market(*files, "--skip-gaps", "--json")
    assert result["days"] == 3 and f"{date(1)} 01:00" in result["remarks"][0]
    assert market(*files, "--from", date(2), "--json")["days"] == 2
    (tmp_path / "imbalance.csv").write_text("\n".join(lines).replace("2027", "2019"))
    code, _, error = market(*files)
    assert (
        code == 2
        and f"prices.csv covers {date(0)} 00:00 to {date(4)} 00:00" in error
        and "imbalance.csv covers 2019" in error
    )
    for options, sections, cause in (
        ((files[0], files[3], files[2], files[1]), {}, "give it to --imbalance"),
        ((*files[:3], files[1]), {}, "has no shortage and surplus prices"),
        (files, {"batteries": [LOSSY, LOSSY | {"id": "c"}]}, "market.battery"),
        ((*files, "--state-error", "nan"), {}, "must be a number from 0 to 1"),
    ):
        code, _, error = market(*options, **sections)
        assert code == 2 and cause in error


def test_trading_still_shaves_a_peak_and_never_adds_to_an_export_above_the_limit(tmp_path):
    columns = {
        "load": lambda day, hour: 15 if 9 <= hour < 10 else 5 + hour % 1,
        "sun": lambda day, hour: 30 * (11 <= hour < 15),
    }
    write_series(tmp_path / "s.csv", range(4), **columns)
    sections = {"series": "s.csv", "pv": [{"id": "pv", "forecast_kw": "sun"}], "batteries": [BATTERY]}
    write_site(
        tmp_path,
        site={"load_kw": "load", "export_limit_kw": 0},
        tariff={"peak_price": 10, "peak_so_far_kw": 8},
        **sections,
    )
    history, powers_kw = replayed(tmp_path, 4, Errors())
    rest_kw = np.concatenate([past.day.rest_kw for past in history.days])
    for battery_kw in powers_kw.values():
        assert (rest_kw + battery_kw).max() < 8.4 and (rest_kw + battery_kw >= np.minimum(0, rest_kw) - 1e-4).all()
    assert len(history.remarks) == 2


@pytest.mark.parametrize(
    "battery",
    [
        {"initial_soc": 1, "charge_taper_soc": 0.7},
        {"initial_soc": 0, "discharge_taper_soc": 0.2},
        {"capacity_kwh": 5000},
    ],
)
def test_the_order_of_the_strategies_holds_for_odd_batteries(market, tmp_path, battery):
    revenue = market(*write_prices(tmp_path, 5), "--json", batteries=[BATTERY | battery])["revenue"]
    assert 0 < revenue["day_ahead"] < revenue["balancing"] < revenue["balancing_perfect_foresight"]


def test_pv_with_no_forecast_is_refused(market, tmp_path):
    status, _, error = market(*write_prices(tmp_path, 1), pv=[{"id": "roof"}])
    assert status == 2 and "pv[0].forecast_kw: is missing" in error


def test_a_peak_is_paid_for_only_in_its_own_month(tmp_path):
    tariff = {"peak_price": 100, "peak_so_far_kw": 80}
    _, prices, _, imbalances = write_prices(tmp_path, 29)
    loaded = load_site(write_site(tmp_path, tariff=tariff, site={"load_kw": 1}))
    history = load_history(loaded, MarketSources(prices, imbalances, None, None, date(27), date(28), False))
    january, february = (day["day_ahead"] for day in Replay(history, Errors(0, 0, 1)).days(bound=False))
    assert max(january.battery_kw) == pytest.approx(10) and max(february.battery_kw) < 1

    problem = Problem.of(loaded.site, grid=history.days[0].day.grid, tariff=Tariff(**tariff), state=State(peak_kw=0))
    assert TradingDay.within(problem, slice(96), problem.batteries[0], np.ones(96)).peak_terms.peak_so_far_kw == 0
