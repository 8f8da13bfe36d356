"""`sitegate backtest` on sites with line-to-line loads, DC chargers and phase switching."""

import pytest

from gateway.sitefile.load import load_site
from gateway.studies.backtest.case import BacktestSources, load_case
from gateway.studies.backtest.compare import compare
from gateway.studies.backtest.site import BacktestSite
from tests.support.history import at_s, cheap_at_noon, date, visit, write_series, write_sessions, write_site

PAIRS = [{"id": f"CP{n + 1}", "max_kw": 7.36, "wiring": pair} for n, pair in enumerate((["L1", "L2"], ["L3", "L2"]))]
BOTH = [visit(0, 11, 3, 7.36, name) for name in ("CP1", "CP2")]


@pytest.fixture
def case_of(tmp_path):
    def load(visits, load_kw=0, **sections):
        sections["site"] = sections.get("site", {}) | {"load_kw": "load"}
        site = write_site(tmp_path / "site.yaml", planning={"step_minutes": 60}, **sections)
        series = write_series(tmp_path / "s.csv", range(-1, 1), price=cheap_at_noon, load=lambda *_: load_kw)
        sources = BacktestSources(series, write_sessions(tmp_path / "v.csv", visits), first_day=date(0))
        return load_case(load_site(site), sources)

    return load


def figures(case, name):
    return [outcome.figures[name] for outcome in compare(case, lambda *_: None).outcomes.values()]


def test_the_meter_shows_the_phasor_sum_on_a_shared_line(case_of):
    chargers = [PAIRS[0], PAIRS[1] | {"max_kw": 3.68}]
    world = BacktestSite(case_of(BOTH, 1e-6, site={"grid": "delta", "fuse_a": 63}, chargers=chargers), managed=False)
    world.cars.arrivals(at_s(0, 11))
    world.advance(at_s(0, 11), 1)
    world.report(at_s(0, 11))
    assert [amps.value for amps in world.meter.current_a] == pytest.approx([32, 42.33, 16], abs=0.01)


@pytest.mark.parametrize(
    ("limit", "unmanaged"), [({"fuse_a": 40}, 4), ({"fuse_a": 56}, 0), ({"max_imbalance_a": 20}, 4)]
)
def test_only_unmanaged_charging_overloads_a_line(case_of, limit, unmanaged):
    case = case_of(BOTH, site={"grid": "delta"} | limit, chargers=PAIRS)
    assert figures(case, "limit_violations") == [unmanaged, 0, 0, 0]


def test_every_strategy_pays_for_a_dc_chargers_losses(case_of):
    dc = {"id": "CP1", "current_type": "dc", "max_kw": 40, "efficiency": 0.8}
    outcomes = compare(case_of([visit(0, 11, 3, 40)], chargers=[dc]), lambda *_: None).outcomes
    for outcome in outcomes.values():
        assert (outcome.figures["bill"], outcome.figures["delivered_kwh"]) == pytest.approx((5, 40), abs=0.01)
        assert outcome.figures["peak_kw"] == pytest.approx(50, abs=0.1)


def test_a_car_charges_on_one_phase_where_three_do_not_fit(case_of):
    chargers = [{"id": "CP1", "max_kw": 11.04, "phase_switching": True}]
    case = case_of([visit(0, 11, 3, 5)], site={"import_limit_kw": 3}, chargers=chargers)
    assert figures(case, "delivered_kwh") == pytest.approx([5] * 4)
