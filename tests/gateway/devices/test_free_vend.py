"""Chargers that only their station maximum binds, such as those that charge without a transaction."""

import pytest

from tests.support.faulty_site import SCHEDULES, plug_in, run, site, without_gateway_a
from tests.support.frames import amps as currents
from tests.support.station import MAXIMUM


@pytest.mark.parametrize("fuse_a, amps", [(32, [13, 14]), (22, [8, 9])])
@SCHEDULES
async def test_a_car_without_a_transaction_gets_its_share_and_a_fallback_limit(rig, fuse_a, amps, composite):
    station = await site(rig, fuse_a=fuse_a, free_vend=True, composite=composite)
    await rig.plug_in("CP2")
    await run(rig, 14)
    await rig.plug_in("CP1")
    assert await run(rig, 40) <= 10 and sorted(rig.amps()) == amps and rig.alarms() == {("CP1", "no_transaction")}
    station.car.plugged = False
    await run(rig, 14)
    assert rig.amps() == [0, 16] and not rig.alarms()
    await rig.plug_in("CP1")
    assert await run(rig, 20) <= 4 and sorted(rig.amps()) == amps
    assert sum(rig.energy("CP1").values()) == pytest.approx(station.car.counters.import_kwh - 100, abs=0.03)
    station.power_cut()
    assert await without_gateway_a(rig) == [6, 6]


async def test_two_cars_without_transactions_share_their_stations_maximum(rig):
    await site(rig, connectors=2, fuse_a=25, free_vend=True)
    await run(rig, 4)
    await plug_in(rig)
    await run(rig, 20)
    assert await run(rig, 420, step=10) == 0 and rig.amps() == [10, 10]
    assert await without_gateway_a(rig) == [6, 6]


async def test_the_others_leave_room_for_a_charger_that_no_profile_binds(rig):
    await site(rig, fuse_a=25, free_vend=True, refuses=lambda profile: profile["chargingProfilePurpose"] == MAXIMUM)
    await run(rig, 4)
    await plug_in(rig)
    assert await run(rig, 80) <= 8 and rig.amps() == [16, 0]
    assert await without_gateway_a(rig) == [16, 0]


async def test_a_charger_that_ignores_default_profiles_gets_a_station_maximum(rig):
    await site(rig, ignores_defaults=True)
    await run(rig, 30)
    await plug_in(rig)
    assert await run(rig, 20) == 0 and sorted(rig.amps()) == [13, 14] and not rig.alarms()
    assert await without_gateway_a(rig) == [6, 6]


async def test_a_station_that_takes_only_one_stack_level(rig):
    station = await site(rig, free_vend=True, refuses=lambda profile: profile["stackLevel"] > 0)
    await run(rig, 14)
    await plug_in(rig)
    await run(rig, 30)
    assert sorted(rig.amps()) == [13, 14] and len(station.heard) < 60 and await without_gateway_a(rig) == [6, 6]


async def test_a_car_without_a_transaction_charges_although_its_fallback_limit_is_zero(rig):
    await site(rig, free_vend=True, keys={"floor_a": 0})
    await run(rig, 30)
    await rig.plug_in("CP1")
    await run(rig, 20)
    assert rig.amps() == [16, 0]


async def test_a_car_that_only_samples_show_comes_and_goes(rig):
    station = await site(rig, fuse_a=21, free_vend=True, statuses=False, sample_s=10)
    await plug_in(rig)
    await run(rig, 60)
    assert rig.amps() == [8, 8]
    station.car.plugged = False
    await run(rig, 160, step=10)
    assert rig.amps() == [0, 16] and not rig.alarms()


async def test_one_stray_sample_of_a_free_connector_has_no_lasting_effect(rig):
    station = await site(rig, fuse_a=21, triggers=False)
    await rig.plug_in("CP2")
    await run(rig, 20)
    await station.values(None, 100_000, *currents(16, 16, 16))
    await run(rig, 160, step=4)
    assert rig.amps() == [0, 16] and not rig.alarms() and not station.sent(MAXIMUM)


async def test_a_start_that_is_merely_late_leaves_no_station_maximum(rig):
    station = await site(rig, free_vend=True, composite="none")
    await rig.plug_in("CP1")
    await run(rig, 20)
    station.faults.free_vend = False
    await run(rig, 20)
    assert rig.amps() == [16, 0] and not rig.alarms() and station.sent(MAXIMUM)
    assert MAXIMUM not in [profile["chargingProfilePurpose"] for profile in station.held]


async def test_cars_that_share_a_station_maximum_are_not_blamed_for_how_it_is_split(rig):
    await site(rig, connectors=2, fuse_a=25, free_vend=True)
    await run(rig, 4)
    await plug_in(rig)
    await run(rig, 30)
    await rig.command("pause", {"charger": "CP1"})
    assert await run(rig, 60) == 0 and sum(rig.amps()) >= 12 and ("CP1", "ignores_limit") not in rig.alarms()


async def test_a_station_maximum_does_not_undercut_the_limits_of_transactions(rig):
    await site(rig, connectors=2, fuse_a=15, ignores_defaults=True)
    await run(rig, 30)
    await plug_in(rig)
    await run(rig, 30)
    assert sorted(rig.amps()) == [0, 10] and not rig.alarms()
