"""Chargers that say "Accepted" and do something else."""

import pytest

from gateway.devices.chargers import caller
from tests.support.faulty_site import BUILDING_A, FUSE_A, SCHEDULES, plug_in, run, site, without_gateway_a
from tests.support.rig import chargers
from tests.support.station import DEFAULT, MAXIMUM, TRANSACTION, foreign


@pytest.fixture
def impatient(monkeypatch):
    """A function that shortens the time-outs, which run on real time."""

    def shorten():
        monkeypatch.setattr(caller, "CALL_TIMEOUT_S", 0.3)
        monkeypatch.setattr(caller, "OPTIONAL_TIMEOUT_S", 0.3)

    return shorten


def kind_is(kind):
    return lambda profile: profile["chargingProfilePurpose"] == DEFAULT and profile["chargingProfileKind"] == kind


@pytest.mark.parametrize("refuses", [None, kind_is("Absolute"), kind_is("Relative")])
async def test_the_fallback_limit_holds_with_a_clock_in_1970(rig, refuses):
    station = await site(rig, refuses=refuses)
    await run(rig, 6)
    assert not rig.alarms()
    station.power_cut()
    assert await without_gateway_a(rig) == [6, 6]


@SCHEDULES
@pytest.mark.parametrize(
    "profile",
    [
        foreign(DEFAULT, 2, 16),
        foreign(DEFAULT, 3, 16, nightly=True),
        foreign(DEFAULT, 0, 16, connector=1),
        foreign(DEFAULT, 1, 0),
        foreign(MAXIMUM, 2, 0),
        foreign(MAXIMUM, 0, 8),
    ],
    ids=["higher", "nightly", "own connector", "blocking default", "blocking maximum", "low maximum"],
)
async def test_a_profile_from_an_earlier_backend_is_removed_while_cars_charge(rig, profile, composite):
    await site(rig, foreign=[profile], composite=composite)
    await plug_in(rig)
    assert await run(rig, 40) <= 4 and sorted(rig.amps()) == [13, 14] and not rig.alarms()
    assert await without_gateway_a(rig) == [6, 6]


@pytest.mark.parametrize(
    "faults", [{"lists": False, "composite": "none"}, {"clearing": "refuses"}, {"clearing": "everything"}]
)
async def test_a_foreign_default_gives_way_however_the_charger_clears(rig, faults):
    await site(rig, foreign=[foreign(DEFAULT, 2, 16)], **faults)
    await run(rig, 30)
    assert not rig.alarms() and await without_gateway_a(rig) == [6, 6]


async def test_a_paused_car_stays_paused_while_profiles_are_cleared(rig, caplog):
    station = await site(rig, fuse_a=15, lists=False)
    await plug_in(rig)
    assert await run(rig, 30, step=1) == 0 and sorted(rig.amps()) == [0, 10]
    assert "ClearChargingProfile" in station.actions() and caplog.text.count("CP1: floor 6 A") <= 1


async def test_a_car_on_its_fallback_limit_gets_a_profile_of_its_own_before_any_is_cleared(rig):
    station = await site(rig, fuse_a=17, lists=False)  # room for the two fallback limits and no more
    await plug_in(rig)
    await run(rig, 30, step=1)
    before = station.heard[: station.actions().index("ClearChargingProfile")]
    assert any(f"'{TRANSACTION}'" in str(payload) for _, payload in before)


@SCHEDULES
async def test_a_foreign_profile_on_the_running_transaction_is_removed(rig, composite):
    station = await site(rig, composite=composite)
    await plug_in(rig)
    await run(rig, 20)
    station.held.append(foreign(TRANSACTION, 2, 16, connector=1))
    assert await run(rig, 60) <= 10 and sorted(rig.amps()) == [13, 14] and not rig.alarms()


async def test_profiles_that_the_installer_wants_are_left_alone(rig):
    station = await site(rig, foreign=[foreign(MAXIMUM, 0, 8)], keys={"ocpp": {"clear_profiles": False}})
    await plug_in(rig)
    await run(rig, 60)
    assert rig.amps() == [8, 16] and "ClearChargingProfile" not in station.actions() and not rig.alarms()


@SCHEDULES
async def test_a_default_for_the_whole_charger_that_reaches_one_connector_only(rig, composite):
    await site(rig, connectors=2, first_connector_only=True, composite=composite)
    await plug_in(rig)
    assert await run(rig, 16) == 0 and sorted(rig.amps()) == [13, 14]
    assert await without_gateway_a(rig) == [6, 6]


@pytest.mark.parametrize("refused", [0, 1])
async def test_a_default_is_sent_to_whichever_connector_takes_it(rig, refused):
    def refuses(profile):
        return profile["chargingProfilePurpose"] == DEFAULT and min(1, profile["connectorId"]) == refused

    await site(rig, connectors=2, refuses=refuses)
    await run(rig, 6)
    assert not rig.alarms() and await without_gateway_a(rig) == [6, 6]


async def test_a_fallback_limit_is_replaced_in_the_way_that_it_was_installed_even_after_a_restart(rig):
    station = await site(rig, foreign=[foreign(DEFAULT, 2, 16)], clearing="refuses", keys={"floor_a": 10})
    await run(rig, 20)
    assert await without_gateway_a(rig) == [10, 6]
    station.car.plugged = rig.points["CP2"].car.plugged = False
    await rig.start(site={"fuse_a": FUSE_A, "reserve_a": BUILDING_A}, chargers=chargers(2, ocpp={"verify": False}))
    await rig.reconnect("CP1")
    await run(rig, 4)
    assert await without_gateway_a(rig) == [6, 6]


@pytest.mark.parametrize("sample_s", [0, 10, 60])
async def test_one_high_sample_changes_nothing(rig, sample_s):
    station = await site(rig, fuse_a=25, sample_s=sample_s)
    await plug_in(rig)
    await run(rig, 30)
    station.faults.false_a = 16
    for _ in range(45):
        await run(rig, 2)
        assert rig.amps() == [10, 10] and not rig.alarms()
    assert station.faults.false_a is None


async def test_a_car_that_was_paused_for_drawing_too_much_gets_another_chance_in_minutes(rig):
    station = await site(rig, fuse_a=17, composite="none")
    await rig.plug_in("CP1")
    await run(rig, 30)
    obedient = station.car.limit_a
    station.car.limit_a = lambda now_s: obedient(now_s) and 16
    assert await run(rig, 30) <= 10 and rig.amps() == [0, 0] and rig.alarms() == {("CP1", "ignores_limit")}
    station.car.limit_a = obedient
    await run(rig, 120, step=10)
    assert rig.amps() == [12, 0] and not rig.alarms()


@SCHEDULES
@pytest.mark.parametrize("fuse_a, amps", [(11, 6), (32, 16)])
@pytest.mark.parametrize("ignored", [1, 3])
async def test_a_resume_that_is_accepted_and_ignored_is_sent_again(rig, composite, fuse_a, amps, ignored):
    station = await site(rig, fuse_a=fuse_a, composite=composite)
    await rig.plug_in("CP1")
    await run(rig, 14)
    await rig.command("pause", {"charger": "CP1"})
    await run(rig, 10)
    station.faults.next_profiles = ["ignore"] * ignored
    await rig.command("resume", {"charger": "CP1"})
    await run(rig, 20 * ignored)
    assert rig.amps() == [amps, 0] and not station.faults.next_profiles and not rig.alarms()


@SCHEDULES
async def test_an_ignored_reduction_is_sent_again_before_the_car_is_blamed(rig, composite):
    station = await site(rig, composite=composite)
    await rig.plug_in("CP1")
    await run(rig, 14)
    station.faults.next_profiles = ["ignore"]
    await rig.plug_in("CP2")
    for _ in range(15):
        assert await run(rig, 2) == 0 and not rig.alarms()
    assert sorted(rig.amps()) == [13, 14]


@SCHEDULES
@pytest.mark.parametrize("fate", ["erase", "erase and refuse", "lose"])
async def test_a_pause_that_is_lost_at_its_renewal_is_restored(rig, impatient, composite, fate):
    station = await site(rig, fuse_a=21, composite=composite)
    await plug_in(rig)
    await run(rig, 14)
    await rig.command("pause", {"charger": "CP1"})
    await run(rig, 110, step=10)
    assert rig.amps() == [0, 16]
    station.faults.next_profiles = [fate]
    if fate == "lose":
        impatient()
    assert await run(rig, 40) <= 6 and not station.faults.next_profiles
    assert rig.amps() == [0, 16] and not rig.alarms()


@pytest.mark.parametrize("lists", [True, False])
async def test_a_charger_that_drops_its_connection_on_clearing_keeps_its_fallback_limit(rig, lists):
    station = await site(rig, clearing="drops", lists=lists)
    await rig.run(14, step=2)
    assert not station.connected and station.limit_a(rig.clock.now()) == 6
    await plug_in(rig)
    assert await run(rig, 30) == 0 and sorted(rig.amps()) == [13, 14] and not rig.alarms()
    assert station.actions().count("ClearChargingProfile") == 1 and await without_gateway_a(rig) == [6, 6]


@pytest.mark.parametrize("faults", [{"configuration_s": 12}, {"configuration_s": 1e9}, {"lists": False}])
async def test_a_charger_that_takes_only_watts_need_not_say_so_in_time(rig, impatient, faults):
    impatient()
    await site(rig, units="W", **faults)
    await plug_in(rig)
    await run(rig, 30)
    assert sorted(rig.amps()) == [13, 14] and not rig.alarms() and await without_gateway_a(rig) == [6, 6]


async def test_settings_that_are_listed_late_are_still_used(rig, impatient):
    impatient()
    station = await site(rig, configuration_s=12)
    await run(rig, 16)
    assert station.configuration["MeterValueSampleInterval"] == "10"


async def test_a_false_schedule_is_overruled_by_the_measured_current(rig, caplog):
    station = await site(rig, composite="full")
    await run(rig, 30)
    assert rig.alarms() == {("CP1", "floor")}
    await plug_in(rig)
    assert await run(rig, 60) == 0 and sorted(rig.amps()) == [13, 14] and not rig.alarms()
    before = len(station.heard)
    await run(rig, 600, step=20)
    assert len(station.heard) - before <= 6 and "contradicts its car" in caplog.text


async def test_a_schedule_that_is_false_for_free_connectors_can_be_switched_off(rig):
    await site(rig, composite="full when free")
    await run(rig, 30)
    assert "set `ocpp: {verify: false}`" in rig.daemon.event_log.alarms["CP1", "floor"]
    await rig.reload(site={"fuse_a": FUSE_A, "reserve_a": BUILDING_A}, chargers=chargers(2, ocpp={"verify": False}))
    await run(rig, 4)
    assert not rig.alarms() and await without_gateway_a(rig) == [6, 6]


async def test_a_limit_whose_schedule_shows_no_end_raises_an_alarm(rig):
    station = await site(rig, composite="first period")
    await rig.plug_in("CP1")
    await run(rig, 10)
    assert rig.alarms() == {("CP1", "no_expiry")} and rig.amps() == [16, 0]
    station.car.plugged = False
    await run(rig, 4)
    assert not rig.alarms()


async def test_a_sound_charger_is_left_in_peace(rig):
    station = await site(rig)
    await run(rig, 20)
    await plug_in(rig)
    await run(rig, 30)
    before = len(station.heard)
    assert await run(rig, 1200, step=20) == 0 and not rig.alarms()
    assert sorted(station.actions()[before:]) == ["GetCompositeSchedule"] * 10 + ["SetChargingProfile"] * 10
    assert len(station.sent(DEFAULT)) == 1 and not station.sent(MAXIMUM)


async def test_a_charger_that_refuses_everything_after_a_boot_keeps_its_fallback_limit(rig):
    station = await site(rig)
    await run(rig, 20)
    station.faults.refuses = lambda profile: True
    await station.boot()
    await run(rig, 6)
    assert station.limit_a(rig.clock.now()) == 6
    station.faults.refuses = None
    await run(rig, 30)
    assert not rig.alarms() and not station.sent(MAXIMUM) and await without_gateway_a(rig) == [6, 6]


@pytest.mark.parametrize(
    "faults", [{"ignores_defaults": True}, {"composite": "none", "foreign": [foreign(DEFAULT, 2, 16)]}]
)
async def test_a_charger_that_drops_on_clearing_is_repaired_without_it(rig, faults):
    station = await site(rig, clearing="drops", **faults)
    await run(rig, 60)
    assert station.actions().count("ClearChargingProfile") <= 2 and await without_gateway_a(rig) == [6, 6]


async def test_a_restart_soon_after_a_chargers_boot_does_not_leave_foreign_profiles(rig):
    station = await site(rig, composite="none")
    await run(rig, 20)
    station.held.append(foreign(DEFAULT, 2, 16))
    await station.boot()
    await rig.crash()
    await rig.start()
    await rig.reconnect("CP1")
    await run(rig, 20)
    assert await without_gateway_a(rig) == [6, 6]


async def test_without_a_schedule_the_measured_current_shows_that_the_default_does_not_bind(rig):
    await site(rig, fuse_a=17, composite="none", ignores_defaults=True)
    await rig.plug_in("CP2")
    await run(rig, 20)
    await rig.plug_in("CP1")
    await run(rig, 60)
    assert rig.amps() == [6, 6] and await without_gateway_a(rig) == [6, 6]


@pytest.mark.parametrize("has_currents", [True, False])
async def test_the_status_alone_shows_that_a_pause_is_lost(rig, has_currents):
    station = await site(rig, fuse_a=21, composite="none", triggers=False, sample_s=60, currents=has_currents)
    await plug_in(rig)
    await run(rig, 14)
    await rig.command("pause", {"charger": "CP1"})
    await run(rig, 110, step=10)
    station.faults.next_profiles = ["erase"]
    assert await run(rig, 60) <= 8 and rig.amps() == [0, 16] and not station.faults.next_profiles


async def test_a_charger_that_keeps_its_car_paused_raises_an_alarm_until_it_charges(rig):
    station = await site(rig, composite="none", currents=False)
    obedient, station.car.limit_a = station.car.limit_a, lambda now_s: 0
    await rig.plug_in("CP1")
    await run(rig, 120, step=4)
    assert rig.alarms() == {("CP1", "limit")}
    station.car.limit_a = obedient
    await run(rig, 80, step=4)
    assert not rig.alarms()


async def test_an_unnamed_unit_and_another_kind_of_profile_are_found_together(rig):
    await site(rig, units="W", lists=False, refuses=kind_is("Absolute"))
    await run(rig, 6)
    assert await without_gateway_a(rig) == [6, 6]


async def test_a_charger_whose_schedule_is_always_wrong_is_not_written_to_without_end(rig):
    station = await site(rig, composite="full when free")
    await run(rig, 900, step=10)
    assert station.actions().count("SetChargingProfile") <= 20


async def test_a_limit_that_outlasts_its_transaction_is_not_taken_for_a_foreign_default(rig):
    station = await site(rig)
    await rig.plug_in("CP1")
    await run(rig, 20)
    await station.boot()
    await run(rig, 20)
    stale = [profile for profile in station.held if profile["chargingProfilePurpose"] == TRANSACTION]
    station.car.plugged = False
    await station.report()
    station.held += stale
    await run(rig, 420, step=10)
    assert len(station.sent(DEFAULT)) == 2 and not station.sent(MAXIMUM) and not rig.alarms()


async def test_a_slow_car_with_rare_samples_does_not_hold_up_the_others(rig, monkeypatch):
    monkeypatch.setattr("gateway.studies.simulation.physics.FOLLOW_S", 5.5)
    await site(rig, sample_s=60)
    await rig.plug_in("CP1")
    await run(rig, 14)
    await rig.plug_in("CP2")
    assert await run(rig, 22, step=1) == 0 and sorted(rig.amps()) == [13, 14]
