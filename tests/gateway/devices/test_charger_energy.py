"""What is booked for what chargers really send. Numbers are those of the table in docs/reference/chargers.md."""

import pytest

from protocols.ocpp.times import timestamp
from tests.support.frames import ENERGY, Scripted, ago, amps
from tests.support.rig import START_S, chargers


@pytest.fixture
async def point(rig, request):
    await rig.start(chargers=chargers(1, max_kw=22, **getattr(request, "param", {})))
    return await rig.connect("CP1", Scripted, report=False)


def state(rig, connector=1):
    return rig.daemon.controller.chargers.connectors["CP1", connector].state


def sessions(rig):
    query = "SELECT round(total_kwh, 6), flags FROM sessions LEFT JOIN counters ON name = 'session ' || id ORDER BY id"
    return rig.daemon.store.reader.execute(query).fetchall()


@pytest.mark.parametrize("point", [{"ocpp": {"timezone": "Europe/Berlin"}}], indirect=True)
async def test_11_times_without_a_zone_are_the_chargers_own(rig, point):
    await point.start(1000, "2027-01-05T09:10:00")
    await point.stop(2000, "2027-01-05 08:20:00.000z")
    assert rig.energy("CP1") == {"08:00": 0.5, "08:15": 0.5}


async def test_12_times_from_1970_or_the_future_become_the_time_of_receipt(rig, point):
    await point.start(7000, "1970-01-01T00:00:20Z")
    for stamp, wh in (("1970-01-01T00:03:20Z", 7400), (timestamp(START_S + 7200), 7800), ("", 8000), (None, 8200)):
        rig.clock.move(120)
        await point.values(stamp, wh)
    await point.values("1970-01-01T00:03:20Z", 7400)  # repeats must not pass for a reset
    await point.values(timestamp(START_S + 7200), 7800)
    await point.stop(8600)
    assert rig.energy("CP1") == {"10:00": 1.6} and sessions(rig) == [(1.6, "time_corrected")]


async def test_12_a_whole_session_replayed_without_a_clock_is_not_lost(rig, point):
    await point.start(7000, "1970-01-01T00:00:20Z")
    await point.stop(47000, "1970-01-01T04:00:00Z")
    assert rig.energy("CP1") == {"10:00": 40}


async def test_13_14_long_fields_and_wrong_shapes_are_read(rig, point):
    boot = {"chargePointVendor": "", "chargePointModel": 7, "chargeBoxSerialNumber": "X" * 33}
    assert (await point.call("BootNotification", boot))["status"] == "Accepted"
    assert await point.call("StatusNotification", {"connectorId": "1", "errorCode": "Odd", "status": "Faulted"}) == {}
    assert await point.call("DataTransfer", {"vendorId": "x"}) == {"status": "UnknownVendorId"}
    await point.start("1000", 0)
    await point.values(0, meterValue={"timestamp": ago(5), "sampledValue": {"value": 1500.0}})
    await point.stop(2000, 10, idTag="T" * 21, Reason="Remote")
    assert rig.energy("CP1") == {"08:00": 1} and rig.export("sessions")[0]["stop_reason"] == "Remote"
    assert ("CP1", "fault") in rig.alarms()


async def test_16_each_sample_has_its_own_defaults_and_unit(rig, point):
    await point.start(10000, 119)
    await point.values(
        None, {"value": "10.3", "unit": "kWh"}, {"value": "6", "measurand": "Power.Active.Import", "unit": "kW"}
    )
    assert sessions(rig) == [(0.3, "")] and state(rig).power_kw == 6


@pytest.mark.parametrize(("point", "kwh"), [({}, 0.006), ({"ocpp": {"preset": "openevse-4.2"}}, 6)], indirect=["point"])
async def test_17_kwh_called_wh_is_reported_and_scaled_only_by_choice(rig, point, kwh):
    for minute, value in ((0, 500), (15, 503), (30, 506)):
        await point.values(minute, value, {"value": "12000", "measurand": "Power.Active.Import"})
    assert rig.energy("CP1") == {"08:00": kwh / 2, "08:15": kwh / 2}
    assert (("CP1", "scale") in rig.alarms()) == (kwh < 1)


async def test_18_a_total_and_its_phases_are_never_added(rig, point):
    def phases(wh, count=3):
        return [{"value": wh, "measurand": ENERGY, "phase": f"L{n + 1}"} for n in range(count)]

    await point.start(30000, 0)
    await point.values(3, *phases(10300))
    await point.values(5, *phases(10400, count=2))
    await point.values(8, *phases(10600), 31800)
    assert rig.energy("CP1") == {"08:00": 1.8}


async def test_19_23_currents_keep_their_phase_and_a_bad_value_is_unknown(rig, point):
    await point.start(0)
    neutral = {"value": "9", "measurand": "Current.Import", "phase": "N"}
    await point.values(None, *amps(" 15.8 ", "0", "NaN", suffix="-N"), neutral, {"value": ""}, {"measurand": ENERGY})
    await point.values(None, *amps(""))
    await point.values(None)
    assert state(rig).current_a == (15.8, 0, None) and sessions(rig) == [(0, "")]


async def test_20_a_repeated_begin_register_is_not_a_reading(rig, point):
    await point.start(0, 0)
    for minute, wh in ((5, 900), (10, 1800)):
        await point.values(minute, wh, {"value": "0", "context": "Transaction.Begin"})
    assert sessions(rig) == [(1.8, "")]


@pytest.mark.parametrize(("start_wh", "stop_wh"), [(0, 2500), (740000, 742500), (740000, 2500), (1000, 3500)])
async def test_21_24_session_and_lifetime_counters_book_once(rig, point, start_wh, stop_wh):
    lifetime_wh = start_wh or 740000
    await point.values(-15, lifetime_wh)
    await point.start(start_wh, 0)
    await point.values(5, 500)
    await point.values(15, lifetime_wh + 1500, transactionId=None)
    await point.values(15, lifetime_wh + 1500, transactionId=None, connector=0)
    await point.values(20, 2000)
    await point.stop(stop_wh, 25)
    await point.values(30, lifetime_wh + 2500, transactionId=None)
    assert rig.energy("CP1") == {"08:00": 1.5, "08:15": 1}


@pytest.mark.parametrize(
    ("readings_wh", "kwh"),
    [
        ([5500, 0, 0, 6000, 5900, 6500], 1.5),  # dips
        ([5500, 100, 600, 1100], 1.6),  # a reset
        ([5500, 4294967295, 6000], 1),  # a spike
        ([5500, 900000, 900400], 0.9),  # another meter
    ],
)
async def test_22_dips_resets_and_jumps(rig, point, readings_wh, kwh):
    await point.start(5000, 0)
    for step, wh in enumerate(readings_wh):
        await point.values(2 * step + 2, wh)
    assert rig.energy("CP1") == {"08:00": kwh} and sessions(rig) == [(kwh, "counter_fault")]


async def test_24_connector_0_says_nothing_of_a_connector(rig, point):
    await point.start(0, 119)
    await point.status("Available", connector=0)
    assert state(rig).session is not None


async def test_25_a_closing_sample_does_not_reopen_the_session(rig, point):
    await point.start(1000, 110)
    await point.stop(2000)
    await point.values(None, 2000, *amps(16, 16, 16))
    assert (state(rig).session, state(rig).current_a, sessions(rig)) == (None, (None, None, None), [(1, "")])


async def test_26_a_replayed_session_is_booked_in_its_own_quarters_and_not_as_idle_too(rig, point):
    await point.values(0, 20000)
    await point.status("Available")
    await point.values(None, 23520)
    await point.start(20000, 5)
    await point.values(20, 21500, *amps(26))
    await rig.run(3)
    await point.stop(23500, 40, transactionData=[{"timestamp": ago(35), "sampledValue": [{"value": "23000"}]}])
    idle = rig.energy("CP1", "idle_kwh")
    assert sum(idle.values()) == pytest.approx(0.02, abs=1e-5) and min(idle) == "08:30"
    in_session = {quarter: kwh - idle.get(quarter, 0) for quarter, kwh in rig.energy("CP1").items() if kwh > 0.1}
    assert in_session == pytest.approx({"08:00": 1, "08:15": 1.5, "08:30": 1}, abs=1e-5)
    assert point.sent("TxProfile") == [] and state(rig).current_a[0] is None


async def test_26_a_late_sample_revises_closed_quarters(rig, point):
    await point.start(1000, 0)
    await point.stop(4000, 30)
    await point.values(15, 3500)
    assert rig.energy("CP1") == {"08:00": 2.5, "08:15": 0.5}


async def test_27_repeats_get_the_same_answer_even_after_a_restart(rig, point):
    first = await point.start(41000, 0)
    await rig.stop()
    await rig.start()
    await rig.reconnect("CP1")
    assert await point.start(41000, 0) == first
    for _ in range(2):
        await point.values(10, 42500)
        await point.stop(43000, 14)
    assert await point.start(41000, 0) == first and sessions(rig) == [(2, "")]


@pytest.mark.parametrize("foreign_id", [-1, 0, -7734, 2**63 - 1])
async def test_28_foreign_transaction_ids_go_by_connector(rig, point, foreign_id):
    for first, wh in ((0, 1000), (30, 3000)):
        await point.start(wh, first)
        await point.values(first + 5, wh + 1000, transactionId=foreign_id)
        for _ in range(2):
            await point.stop(wh + 2000, first + 10, transactionId=foreign_id)
    assert rig.energy("CP1") == {"08:00": 2, "08:30": 2} and sessions(rig) == [(2, ""), (2, "")]


async def test_29_a_session_that_was_never_announced_starts_at_its_first_reading(rig, point):
    await point.values(2, 612000, transactionId=884422)
    await point.stop(613700, 12, transactionId=884422)
    await point.stop(480000, -120, transactionId=771100)
    assert rig.energy("CP1") == {"08:00": 1.7} and sessions(rig) == [(1.7, "missing_start")]


async def test_idle_creep_is_kept_apart_from_sessions(rig, point):
    for first, wh in ((0, 1000), (30, 3012)):
        await point.start(wh, first)
        await point.stop(wh + 2000, first + 15)
    await point.status("Available")
    await point.values(60, 5020, transactionId=0)
    assert rig.energy("CP1", "idle_kwh") == {"08:15": 0.012, "08:45": 0.008} and sessions(rig) == [(2, ""), (2, "")]


async def test_a_lost_stop_ends_the_session_and_loses_no_energy(rig, point):
    await point.start(1000, 0)
    await point.values(5, 2000)
    await point.status("Available", 20)
    await point.status("Unavailable", 21)
    assert state(rig).session is None
    await point.start(3000, 30)
    assert sessions(rig) == [(1, "missing_stop"), (0, "")] and sum(rig.energy("CP1").values()) == pytest.approx(2)


@pytest.mark.parametrize("point", [{"connectors": 2, "station_kw": 14}], indirect=True)
async def test_a_station_sums_its_connectors_and_shares_its_own_limit(rig, point):
    point.replies["SetChargingProfile"] = {"status": "Accepted"}
    ids = [(await point.start(1000 * n, 115, connector=n))["transactionId"] for n in (1, 2)]
    await rig.run(20)
    leases = {
        p["transactionId"]: (p["chargingProfileId"], p["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"])
        for p in point.sent("TxProfile")
    }
    assert leases == {ids[0]: (101, 10), ids[1]: (102, 10)}
    for n, transaction_id in enumerate(ids, 1):
        await point.stop(1000 * n + 500, 119, transactionId=transaction_id)
    assert rig.energy("CP1") == {"09:45": 1}


async def test_a_week_offline_fits_in_one_stop(rig, point):
    minutes = range(-7 * 1440, 0)
    await point.start(0, minutes[0] - 1)
    data = [{"timestamp": ago(m), "sampledValue": [{"value": str(10 * i + 10)}]} for i, m in enumerate(minutes)]
    await point.stop(100800, 0, transactionData=data)
    assert sessions(rig) == [(100.8, "")]


async def test_28_a_stop_whose_register_does_not_fit_ends_no_session(rig, point):
    await point.start(100000, 0)
    await point.stop(555000, 5, transactionId=-1)
    await point.stop(104000, 14)
    assert rig.energy("CP1") == {"08:00": 4}


@pytest.mark.parametrize(
    ("samples_wh", "stop_wh", "kwh"), [([101000], 100000, 1), ([], 99000, 0), ([101500, 1000], 4000, 5.5)]
)
async def test_22_a_lower_register_at_the_stop_is_not_the_sessions_energy(rig, point, samples_wh, stop_wh, kwh):
    await point.start(100000, -720)
    for step, wh in enumerate(samples_wh):
        await point.values(-710 + 10 * step, wh)
    await point.stop(stop_wh, 0)
    assert sessions(rig)[0][0] == kwh


async def test_26_a_start_that_is_overtaken_by_its_samples_joins_them(rig, point):
    for minute, wh in ((5, 2000), (10, 3500)):
        await point.values(minute, wh, *amps(16), transactionId=-1)
    await point.start(1000, 0)
    await point.stop(5000, 14)
    assert rig.energy("CP1") == {"08:00": 4} and sessions(rig) == [(4, "")] and state(rig).session is None
