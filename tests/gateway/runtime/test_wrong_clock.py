"""A box that boots with a wrong clock, or whose clock jumps. The rig's own clock is always the true time."""

import pytest

from tests.support.operator import block
from tests.support.rig import PASSWORD, START_S, chargers, until

METER = {"id": "m", "max_kw": 20, "mqtt": {"topic": "m"}}
DAY_S = 86400


async def minutes(rig, count):
    """The meter counts 6 kW, and a charger that was cut off calls again."""
    for _ in range(3 * count):
        await until(lambda: rig.daemon.controller.mqtt.connected)
        for name, point in rig.points.items():
            if point.socket.close_code is not None:
                await rig.reconnect(name)
        await rig.publish("m", {"import_kwh": 100 + (rig.clock.now() - START_S) / 600})
        await rig.run(20, step=20)
    await rig.daemon.store.flush()


def booked(rig, device):
    query = "SELECT start_s, import_kwh FROM energy WHERE device = ?"
    return {(s - START_S) / 900: kwh for s, kwh in rig.daemon.store.reader.execute(query, (device,))}


@pytest.mark.parametrize("error_s", [-START_S, -3 * DAY_S, -500, 1000, 400 * DAY_S])
async def test_what_is_booked_before_the_time_is_known_ends_up_in_its_quarter(rig, error_s):
    rig.clock.error_s, rig.clock.synchronised = error_s, False
    await rig.start(meters=[METER])
    await minutes(rig, 20)
    rig.clock.error_s, rig.clock.synchronised = 0, True
    await minutes(rig, 15)
    quarters = booked(rig, "m")
    assert list(quarters) == [0, 1, 2] and [quarters[0], quarters[1]] == pytest.approx([1.5, 1.5], abs=1e-3)
    assert rig.daemon.clock.now() == pytest.approx(rig.clock.now()) and not rig.alarms()


@pytest.mark.parametrize("error_s", [-START_S, -3 * DAY_S])
async def test_days_without_power_are_neither_lost_nor_one_peak(rig, error_s):
    await rig.start(meters=[METER])
    await minutes(rig, 5)
    await rig.stop()
    rig.clock.move(3 * DAY_S)
    rig.clock.error_s, rig.clock.synchronised, rig.clock.booted_s = error_s, False, rig.clock.now()
    await rig.start()
    await minutes(rig, 5)
    assert (("clock", "doubted") in rig.alarms()) == (error_s == -START_S)
    rig.clock.error_s, rig.clock.synchronised = 0, True
    await minutes(rig, 6)
    quarters = booked(rig, "m")
    assert list(quarters) == list(range(290)) and list(quarters.values())[:-1] == pytest.approx([1.5] * 289, abs=1e-3)


async def test_a_session_under_a_wrong_clock_is_moved_whole(rig):
    rig.clock.error_s, rig.clock.synchronised = -3 * DAY_S, False
    await rig.start(chargers=chargers(1))
    point = await rig.plug_in("CP1")
    await minutes(rig, 20)
    assert rig.amps() == [6]  # its clock and ours disagree, so no expiring limit could be timed
    rig.clock.error_s, rig.clock.synchronised = 0, True
    await minutes(rig, 5)
    assert rig.amps() == [16]
    point.car.plugged, point.car.current_a = False, 0
    await minutes(rig, 1)
    quarters, (session,) = booked(rig, "CP1"), rig.export("sessions")
    assert list(quarters) == [0, 1] and quarters[0] == pytest.approx(4.14 / 4, abs=0.01)
    assert sum(quarters.values()) == pytest.approx(point.car.counters.import_kwh - 100, abs=0.001)
    assert (session["arrival"], session["departure"]) == ("2027-01-05T10:00:00+00:00", "2027-01-05T10:25:00+00:00")


@pytest.mark.parametrize("error_s", [-DAY_S, -100, 100, 400 * DAY_S])
async def test_a_right_time_is_kept_through_a_passing_jump(rig, error_s):
    await rig.start(chargers=chargers(1), meters=[METER])
    point = await rig.plug_in("CP1")
    await minutes(rig, 2)
    rig.clock.error_s, rig.clock.synchronised = error_s, False
    await minutes(rig, 15)
    assert rig.amps() == [16] and rig.alarms() == {("clock", "doubted")}
    assert point.limit_a(rig.clock.now() + 301) == 6
    rig.clock.error_s = 0
    await minutes(rig, 1)
    assert booked(rig, "m")[0] == pytest.approx(1.5) and not rig.alarms()


@pytest.mark.parametrize("error_s", [-7200, 7200])
async def test_expiring_limits_and_overrides_end_before_a_jump_is_followed(rig, error_s):
    await rig.start(chargers=chargers(1), meters=[METER])
    point = await rig.plug_in("CP1")
    await minutes(rig, 2)
    await rig.command("charge_now", {"charger": "CP1", "minutes": 10})
    rig.reporting.clear()
    rig.clock.error_s = error_s
    await rig.run(15)
    assert rig.daemon.clock.now() == pytest.approx(rig.clock.now() + error_s)
    assert {point.limit_a(rig.clock.now() + ahead_s) for ahead_s in range(0, 9000, 10)} == {6}
    assert rig.daemon.store.recall("overrides") is None
    await minutes(rig, 20)
    assert sum(booked(rig, "m").values()) == pytest.approx((rig.clock.now() - 20 - START_S) / 600)


async def test_a_small_step_is_made_up_slowly(rig):
    await rig.start(meters=[METER])
    rig.clock.error_s = -20
    await rig.run(600, step=60)
    assert rig.daemon.clock.now() - rig.clock.now() == pytest.approx(-0.6, abs=0.1) and not rig.alarms()


async def follow(rig, error_s):
    rig.reporting.clear()
    rig.clock.error_s, rig.clock.synchronised = error_s, True
    await rig.run(15)
    await until(lambda: rig.daemon.controller.mqtt.connected)


async def test_chargers_that_still_have_our_old_time_keep_their_fallback_limits(rig):
    rig.clock.error_s, rig.clock.synchronised = 0, False
    await rig.start(site={"fuse_a": 20, "reserve_a": 0}, chargers=chargers(3))
    await rig.plug_in("CP1", "CP2", "CP3")
    await rig.run(30)
    await follow(rig, 7200)
    for point in rig.points.values():
        await point.connect(rig.ocpp_port, PASSWORD)
        await point.call("StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": "Charging"})
    assert max(await rig.run(20)) == 18


@pytest.mark.parametrize("error_s", [-7200, 7200])
async def test_a_relative_expiring_limit_keeps_its_validity(rig, error_s):
    await rig.start(chargers=chargers(1, ocpp={"profile_kind": "relative"}))
    point = await rig.plug_in("CP1")
    await rig.run(30)
    await follow(rig, error_s)
    point._clock = rig.daemon.clock
    await rig.reconnect("CP1")
    await rig.run(30)
    assert [point.limit_a(rig.clock.now() + ahead_s) for ahead_s in (200, 301)] == [16, 6]


async def test_right_quarters_are_not_moved_by_a_jump_back_that_is_taken_back(rig):
    await rig.start(meters=[METER])
    for error_s, count in ((0, 1), (-2400, 70), (0, 6)):
        rig.clock.error_s, rig.clock.synchronised = error_s, not error_s
        await minutes(rig, count)
    assert list(booked(rig, "m").values())[:-1] == pytest.approx([1.5] * 5, abs=0.07)


async def test_a_ledger_that_ran_ahead_gives_no_false_peak_on_a_right_clock(rig):
    rig.clock.error_s, rig.clock.synchronised = 3 * DAY_S, False
    await rig.start(meters=[METER])
    await minutes(rig, 5)
    await rig.stop()
    rig.clock.move(7200)
    rig.clock.error_s, rig.clock.synchronised = 0, True
    await rig.start()
    await minutes(rig, 5)
    quarters = booked(rig, "m").values()
    assert max(quarters) < 1.5 and sum(quarters) == pytest.approx((rig.clock.now() - 20 - START_S) / 600)


@pytest.mark.parametrize("error_s", [-3 * DAY_S, 3 * DAY_S])
async def test_an_order_keeps_its_minutes_and_a_limit_its_hours(rig, operator, error_s):
    rig.clock.error_s, rig.clock.synchronised = error_s, False
    buyers = [{"name": "dso", "role": "grid_operator", "token": "dso-token"}]
    await rig.start(chargers=chargers(1), oscp=operator.fixed, buyers=buyers)
    await operator.limit(block(5, 0, 1))
    await operator.limit(block(9, 1, 2))
    await operator.call(
        "/flexibility/orders", {"id": "a", "action": "curtail_feed_in", "step": 0, "minutes": 5}, token="dso-token"
    )
    await follow(rig, 0)
    for seconds, export_limit_kw in ((240, 0), (60, None)):
        await rig.run(seconds, step=10)
        site = (await rig.http("/api/status"))[1]["site"]
        assert (site["import_limit_kw"], site["export_limit_kw"]) == (5, export_limit_kw)
