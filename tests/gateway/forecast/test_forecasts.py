"""The forecasts that are learned from a ledger."""

from datetime import UTC, datetime

import numpy as np
import pytest

from gateway.base.series import Series
from gateway.control.state import DeviceState, Timed
from gateway.forecast.forecaster import Forecaster
from gateway.forecast.measured import live_kw
from gateway.forecast.stays import SimilarSessions
from gateway.forecast.visits import PastSessions
from gateway.ledger import past
from gateway.ledger.energy import book
from gateway.ledger.records import MemoryRecords
from gateway.sitefile.schema import SiteFile
from optimizer.timegrid import TimeGrid
from tests.support.history import at_s, commuters, sun, visit
from tests.support.rig import GRID_METER, chargers

SITE = SiteFile.model_validate({"chargers": chargers(3)})
WORKDAYS = [day for day in range(-28, 0) if day % 7 < 5]


def forecast(visits, *, day=0, hour=7.5, charger="CP1", tag="", stayed=0.0, had_kwh=0.0, ahead=(4,)):
    similar = SimilarSessions.find(PastSessions(SITE, visits), (charger, 1), tag, at_s(day, hour), SITE.zone)
    return similar.forecast(stayed, had_kwh, np.array(ahead, dtype=float))


def test_the_probability_of_a_long_stay_grows_with_history():
    staying = [forecast(commuters(WORKDAYS[20 - days :]), ahead=[6]).staying[0] for days in (0, 1, 5, 20)]
    assert staying == sorted(staying) and staying[0] < 0.2 and staying[1] < 0.8 and staying[-1] > 0.97


@pytest.mark.parametrize(
    ("short", "asked"),
    [
        ({"tag": "Courier"}, {"tag": "COURIER"}),
        ({"charger": "CP2"}, {"charger": "CP2"}),
        ({"hour": 13}, {"hour": 13}),
    ],
)
def test_the_tag_the_connector_and_the_hour_each_tell_cars_apart(short, asked):
    visits = [visit(day, 7.5, 9, 20, tag="staff") for day in WORKDAYS]
    visits += [visit(day, **{"hour": 7.5} | short, stay_hours=1, energy_kwh=5) for day in WORKDAYS]
    brief, usual = forecast(visits, **asked), forecast(visits, tag="staff")
    assert brief.mean_kwh < 7 and brief.staying[0] < 0.3 and usual.mean_kwh > 19 and usual.staying[0] > 0.95


def test_the_weekday_counts():
    visits = [visit(day, 7.5, *((9, 20) if day % 7 < 5 else (2, 20))) for day in range(-28, 0)]
    assert forecast(visits, day=0).staying[0] > 0.8 > 0.5 > forecast(visits, day=5).staying[0]


def test_the_energy_and_stay_so_far_rule_out_smaller_and_shorter_sessions():
    visits = [visit(day, 7.5, *kind) for day in WORKDAYS for kind in ((2, 5), (9, 40))]
    assert forecast(visits).mean_kwh == pytest.approx(22.5, abs=0.5)
    assert forecast(visits, had_kwh=10).mean_kwh == pytest.approx(30, abs=0.5)
    assert forecast(visits, stayed=3).mean_kwh == pytest.approx(40, abs=0.5)
    beyond = forecast(visits, stayed=30, had_kwh=90)
    assert beyond.mean_kwh == pytest.approx(20) and 0 < beyond.staying[0] < 0.3


def test_caution_follows_what_has_been_missing():
    def caution(missing_kwh):
        return PastSessions(SITE, [visit(day, 7, 9, 100, missing_kwh=missing_kwh) for day in WORKDAYS]).caution(at_s(0))

    assert (caution(0), caution(None), caution(5)) == (1, pytest.approx(1.9), 10)


def test_a_car_that_left_short_is_learned_with_what_it_lacked():
    assert forecast([visit(day, 7.5, 9, 4, missing_kwh=16) for day in WORKDAYS]).mean_kwh == pytest.approx(20)


def forecaster(now_s, visits=(), holds=(), days=range(-14, 0), powers=None, **sections):
    """Return a forecaster that has learned from a ledger. `powers` maps each device to a function of day and hour."""
    site, records = SiteFile.model_validate({"meters": [GRID_METER]} | sections), MemoryRecords()
    past.add_visits(records.reader, visits)
    records.reader.executemany("INSERT INTO holds VALUES (?, ?)", holds)
    for device, power in (powers or {}).items():
        for day, hour in ((day, quarter / 4) for day in days for quarter in range(96)):
            kw, start_s = power(day, hour), at_s(day, hour)
            book(records.reader, device, "import" if kw >= 0 else "export", start_s, start_s, abs(kw) / 4)
    learner = Forecaster(site, records)
    learner.update(Series(site.zone), now_s)
    return learner


def ahead(learner, column, *hours):
    return [learner.series.columns[f"forecast/{column}"][round(4 * hour)] for hour in hours]


def office(day, hour):
    return 3 + 9 * (day % 7 < 5 and 8 <= hour < 17)


def test_the_building_is_the_meter_less_the_assets_and_knows_weekends():
    def car(day, hour):
        return 11 * (9 <= hour < 11)

    powers = {"main": lambda *at: office(*at) + car(*at) - sun(*at), "CP1": car, "roof": lambda *at: -sun(*at)}
    learner = forecaster(at_s(4), days=range(-14, 4), powers=powers, chargers=chargers(1), pv=[{"id": "roof"}])
    assert ahead(learner, "load", 2, 10, 24 + 10) == pytest.approx([3, 12, 3], abs=1.3)
    assert ahead(learner, "devices/roof", 2, 12) == pytest.approx([0, 9])


def test_imported_sessions_are_taken_out_where_the_meter_shows_them():
    visits, powers = (
        [visit(day, 8, 9, 4 * 3.7) for day in range(-14, 0)],
        {"main": lambda _, h: 2 + 3.7 * (8 <= h < 12)},
    )
    learner = forecaster(at_s(0), visits, powers=powers, chargers=chargers(1))
    assert ahead(learner, "load", 8, 11, 15) == pytest.approx([2, 2, 2])


def test_curtailed_output_is_not_learned_as_weather():
    holds = [("roof", at_s(day, 12)) for day in range(-7, 0)]
    powers = {"roof": lambda day, hour: -1 if day >= -7 and hour == 12 else -sun(day, hour)}
    assert ahead(forecaster(at_s(0), holds=holds, powers=powers, pv=[{"id": "roof"}]), "devices/roof", 12) == [9]


def test_pv_with_no_counter_is_not_counted_twice():
    learner = forecaster(at_s(0), powers={"main": lambda *_: 1}, pv=[{"id": "roof", "forecast_kw": 4}])
    assert ahead(learner, "load", 12) == [5] and list(learner.series.columns) == ["forecast/load"]


def test_the_latest_readings_count_most_in_the_next_hour():
    powers = {"main": lambda *at: 5 - sun(*at), "roof": lambda *at: -sun(*at)}
    learner = forecaster(at_s(0, 10), powers=powers, pv=[{"id": "roof"}])
    for minute in range(60):
        now_s, roof_kw = at_s(0, 10 + minute / 60), -sun(0, 10 + minute // 15 / 4) / 3
        learner.observe(Series(UTC), {"roof": DeviceState(5, Timed(roof_kw, now_s))}, 9 + roof_kw, 0.0, now_s)
    learner.update(Series(UTC), at_s(0, 11))
    soon, later, tomorrow = ahead(learner, "load", 0, 4, 24)
    assert 8.5 < soon <= 9 and 5.5 < later < 7.5 and 5 <= tomorrow < 5.2
    assert ahead(learner, "devices/roof", 0, 24) == pytest.approx([sun(0, 11) / 3, sun(0, 11)], abs=0.5)


def test_delays_by_the_gateway_are_not_learned_as_a_water_heaters_demand():
    holds = [("tank", at_s(day, 7 + quarter / 4)) for day in range(-14, 0) for quarter in range(8)]
    powers = {"tank": lambda day, hour: 3 * (9 <= hour < 10)}
    learner = forecaster(at_s(0), holds=holds, powers=powers, water_heaters=[{"id": "tank", "max_kw": 3}])
    assert ahead(learner, "devices/tank", 7, 7.75, 8, 9) == pytest.approx([3, 3, 0, 0])


def test_a_storage_heaters_demand_is_its_days_energy_spread_out():
    heater = {"id": "store", "max_kw": 6, "capacity_kwh": 40}
    learner = forecaster(at_s(0), powers={"store": lambda day, hour: 6 * (hour < 4)}, storage_heaters=[heater])
    assert ahead(learner, "devices/store", 1, 14) == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize(("battery_kwh", "peak_kw"), [(0.001, 12 + 2), (18, 12)])
def test_the_peak_to_expect_is_what_good_planning_could_not_have_avoided(battery_kwh, peak_kw):
    # The car took 11 kW at the time, but 18 kWh in 9 hours need only 2 kW. The battery has that much.
    def car(day, hour):
        return 11 * (8 <= hour < 9.5)

    battery = {"id": "b", "capacity_kwh": battery_kwh, "charge_kw": 9, "discharge_kw": 9, "min_soc": 0, "max_soc": 1}
    learner = forecaster(
        at_s(0),
        [visit(day, 8, 9, 18) for day in range(-14, 0)],
        powers={"main": lambda *at: office(*at) + car(*at), "CP1": car},
        chargers=chargers(1),
        batteries=[battery | {"discharge_efficiency": 1}],
        tariff={"peak_price": 5},
    )
    assert learner.expected_peak_kw(20) == pytest.approx(peak_kw, abs=0.01)


def test_cars_to_come_follow_the_week_and_their_circuit_and_do_not_come_twice():
    site = {"chargers": chargers(2, circuit="yard"), "circuits": [{"id": "yard", "limit_kw": 20}]}
    learner = forecaster(at_s(4), [visit(day, 8, 9, 22) for day in range(-28, 4) if day % 7 < 5], **site)
    grid = TimeGrid(start=datetime.fromtimestamp(at_s(4, 6), UTC), step_minutes=60, periods=42, timezone="UTC")
    (coming,) = learner.arrivals.on(grid, set())
    friday_kwh, saturday_kwh = sum(coming.at_once_kw[:18]), sum(coming.at_once_kw[18:])
    assert coming.circuit == "yard" and 21 < friday_kwh <= 22 and saturday_kwh < 2
    assert sum(sum(c.at_once_kw[:18]) for c in learner.arrivals.on(grid, {("CP1", 1)})) == 0


@pytest.mark.parametrize(("grid_kw", "cars_kw", "load_kw"), [(3, 8, 0), (12, 8, 4), (-2, 0, -2)])
def test_a_car_that_the_meter_does_not_show_yet_is_not_taken_for_generation(grid_kw, cars_kw, load_kw):
    site = SiteFile.model_validate({"meters": [GRID_METER], "chargers": chargers(1)})
    assert list(live_kw(site, Series(UTC), {}, grid_kw, cars_kw, 0).values()) == [load_kw]
