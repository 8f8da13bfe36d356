"""DC chargers: limits in watts at the outlet, samples counted on the grid's side, and no needless pause or repair."""

from functools import partial

import pytest

from gateway.control.layout import Layout
from gateway.devices.chargers.metering import Metering
from gateway.devices.chargers.units import in_unit
from gateway.sitefile.load import load_site
from protocols.charging import Sample, Stamp
from protocols.readings import Reading
from tests.support.dc_station import DcStation
from tests.support.rig import chargers
from tests.support.station import DEFAULT, TRANSACTION

DC = {"current_type": "dc", "max_kw": 150, "min_kw": 5, "efficiency": 0.95}


async def charging(rig, fuse_a=120, keys=None, **options):
    """Start a session. The building takes 20 A of the fuse."""
    keys = DC | (keys or {})
    await rig.start(site={"fuse_a": fuse_a, "reserve_a": 20}, chargers=chargers(1, **keys))
    station = await rig.connect("CP1", partial(DcStation, connectors=keys.get("connectors", 1), **options))
    await rig.plug_in("CP1")
    await rig.run(2)
    return station


def state(rig, connector=1):
    return rig.daemon.controller.chargers.connectors["CP1", connector].state


def layout(rig, **keys):
    rig.write(chargers=chargers(1, **DC | keys))
    return Layout(load_site(rig.file).site).chargers["CP1"]


def test_a_limit_is_zero_or_within_the_range_of_power(rig):
    single, cabinet = layout(rig), layout(rig, connectors=2, station_kw=200)
    assert [in_unit(single, "W", amps) for amps in (0, 7, 8, 100, single.max_a)] == [0, 0, 5244, 65_550, 150_000]
    assert in_unit(cabinet, "W", 2 * cabinet.max_a, outlets=2) == 200_000


async def test_limits_are_watts_at_the_outlet_and_energy_is_booked_as_counted(rig):
    station = await charging(rig)
    await rig.run(20, step=4)
    assert station.periods() == [(0, 65_550), (360, 5244)] and rig.amps() == [pytest.approx(100)]
    assert len(station.sent(TRANSACTION)) == 1 and "GetCompositeSchedule" in station.actions() and not rig.alarms()
    assert station.configuration["MeterValuesSampledData"] == "Energy.Active.Import.Register,Power.Active.Import,SoC"
    assert state(rig).soc == 0.42
    station.car.plugged = False
    await rig.run(1)
    assert state(rig).soc is None
    assert sum(rig.energy("CP1").values()) == pytest.approx(station.car.counters.import_kwh - 100, abs=0.001)


@pytest.mark.parametrize("reports", [["power", "current"], ["current"], ["inlet currents", "current"], []], ids=str)
async def test_the_grids_current_comes_from_whatever_is_sampled(rig, reports):
    station = await charging(rig, reports=reports)
    await rig.run(4 if reports else 60, step=2 if reports else 12)
    assert state(rig).current_a == pytest.approx((100, 100, 100), abs=0.5)
    assert state(rig).power_kw == pytest.approx(69, abs=0.4)
    assert len(station.sent(TRANSACTION)) == 1 and not rig.alarms()


async def test_the_inlet_is_believed_but_the_chargers_own_use_is_no_disobedience(rig):
    station = await charging(rig, fuse_a=28, reports=["power", "inlet power"], car={"accepts_kw": 1.9})
    station.own_use_kw = 1.5
    await rig.run(2)
    assert state(rig).power_kw == pytest.approx(3.5)
    station.car.accepts_kw = 150
    await rig.run(24, step=4)
    assert state(rig).current_a == (8, 8, 8) and not rig.alarms() and not rig.daemon.event_log.fault_count


async def test_a_cabinets_inlet_counts_once_and_its_limit_holds_without_the_gateway(rig):
    keys = {"connectors": 2, "station_kw": 200}
    station = await charging(rig, fuse_a=630, keys=keys, reports=["power", "inlet power"])
    rig.points["CP1/2"] = station.outlets[1]
    await rig.plug_in("CP1/2")
    await rig.run(16, step=2)
    assert 198 <= sum(one.car.outlet_kw for one in station.outlets) <= 200
    assert state(rig, 1).power_kw + state(rig, 2).power_kw == pytest.approx(0.69 * sum(rig.amps()))
    await rig.crash()
    for later_s in range(0, 900, 30):
        assert 10_000 <= sum(one.car.limit_a(rig.clock.now() + later_s) for one in station.outlets) <= 200_000


def test_a_mean_from_a_coarse_register_waits_until_it_is_accurate(rig):
    meter, charger = Metering(150), layout(rig)
    samples = (Sample(Stamp(s, s), Reading(import_kwh=(1000 + int(45 * s / 360)) / 10)) for s in range(10, 400, 10))
    means_kw = [kw for sample in samples if (kw := meter.take(sample, charger, 229)[0].power_kw) is not None]
    assert means_kw == pytest.approx([45 / 0.95] * 2, rel=0.05)


async def test_a_mean_is_dated_at_its_start_so_that_it_is_not_held_against_a_later_limit(rig):
    await charging(rig, reports=[])
    await rig.run(30, step=10)
    assert state(rig).power_kw and state(rig).measured_s <= rig.clock.now() - 30


@pytest.mark.parametrize(
    "car",
    [{"ramp_kw_per_s": 0.2}, {"cable_check_s": 40}, {"accepts_kw": 6.5, "taper_kw_per_s": 0.05}],
    ids=["slow ramp", "cable check", "taper through the fallback limit"],
)
async def test_a_car_that_takes_its_time_causes_no_repair(rig, car, caplog):
    station = await charging(rig, car=car)
    await rig.run(45, step=5)
    limits = [profile["chargingSchedule"]["chargingSchedulePeriod"][0] for profile in station.sent(TRANSACTION)]
    assert all(map(dict.__ne__, limits, limits[1:])) and "sending it again" not in caplog.text
    assert station.car.outlet_kw and not station.car.ended and not rig.alarms()


@pytest.mark.parametrize(("lost", "repaired"), [([], False), (["ignore"], True)])
async def test_a_slow_ramp_down_is_told_from_a_lost_reduction(rig, lost, repaired, caplog):
    station = await charging(rig, composite="none")
    await rig.run(4, step=2)
    station.car.ramp_kw_per_s, station.faults.next_profiles = 3, list(lost)
    await rig.reload(site={"fuse_a": 40, "reserve_a": 20}, chargers=chargers(1, **DC))
    await rig.run(32, step=4)
    assert ("sending it again" in caplog.text) == repaired and rig.amps()[0] <= 20.01


async def test_a_lost_increase_is_sent_again_once_the_car_stays_level(rig):
    await charging(rig, composite="none", next_profiles=["ignore"])
    await rig.run(100, step=10)
    assert rig.amps()[0] > 9


async def test_neither_a_wrong_clock_nor_a_hand_over_ends_a_session(rig):
    station = await charging(rig)
    station.clock_off_s, station.faults.triggers = 7200, False
    await rig.run(6, step=2)
    assert ("CP1", "clock") in rig.alarms() and station.periods() == [(0, 5244)]
    await rig.stop()
    assert not station.car.ended and {station.limit_a(rig.clock.now() + s) for s in (0, 60, 9000)} == {5244}


async def test_its_first_fallback_limit_does_not_wait_at_zero_for_another_to_come_down(rig):
    (other,), site = chargers(1, id="AC", floor_a=16), {"fuse_a": 40, "reserve_a": 20}
    await rig.start(site=site, chargers=[other])
    await rig.connect("AC")
    await rig.cut_off("AC")
    await rig.reload(site=site, chargers=[other, *chargers(1, **DC)])
    station = await rig.connect("CP1", DcStation)
    assert [p["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] for p in station.sent(DEFAULT)] == [5244]
