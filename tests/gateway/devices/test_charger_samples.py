"""Registers with misleading timestamps, or in several parts, are booked in the right quarter-hours."""

from functools import partial

import pytest

from protocols.ocpp.times import timestamp
from tests.support.frames import Scripted, ago
from tests.support.rig import chargers
from tests.support.station import Station

KW = [8, 2, 10, 4]
RIGHT = {"08:00": 2.0, "08:15": 0.5, "08:30": 2.5, "08:45": 1.0}


def register_wh(minute):
    return 30_000 + sum(kw * 1000 * min(15, max(0, minute - 15 * i)) / 60 for i, kw in enumerate(KW))


def entry(minute, wh, **labels):
    return {"timestamp": ago(minute), "sampledValue": [{"value": f"{wh:.1f}", **labels}]}


@pytest.fixture
async def point(rig):
    await rig.start(chargers=chargers(1))
    point = await rig.connect("CP1", Scripted, report=False)
    await point.start(30_000, 0)
    return point


async def send(point, *entries):
    await point.call("MeterValues", {"connectorId": 1, "transactionId": point.transaction_id, "meterValue": entries})


def aligned_and_periodic(every, periodic, early):
    for minute in range(1, 60):
        if minute % every == 0:
            yield entry(minute - every * early, register_wh(minute), context="Sample.Clock")
        elif periodic and minute % periodic == 0:
            yield entry(minute, register_wh(minute), context="Sample.Periodic")


@pytest.mark.parametrize("early", [True, False], ids=["stamped at the start", "stamped at the end"])
@pytest.mark.parametrize(("every", "periodic"), [(15, 1), (15, 4), (15, 0), (5, 1)])
@pytest.mark.parametrize("with_stop", [False, True])
async def test_42_clock_aligned_registers(rig, point, every, periodic, early, with_stop):
    entries = list(aligned_and_periodic(every, periodic, early))
    for one in () if with_stop else entries:
        await send(point, one)
    await point.stop(round(register_wh(60)), 60, transactionData=entries * with_stop)
    assert rig.energy("CP1") == pytest.approx(RIGHT, abs=0.002)


@pytest.mark.parametrize("sample_s", [60, 1e9])
async def test_42_live_samples_stamped_an_interval_early_do_not_make_the_clock_look_wrong(rig, sample_s):
    await rig.start(chargers=chargers(1))
    station = await rig.connect("CP1", partial(Station, aligned_at_start=True, sample_s=sample_s))
    await rig.run(420, step=60)
    await rig.plug_in("CP1")
    await rig.run(2, step=1)
    await rig.run(58, step=58)
    await rig.run(2280, step=60)
    assert rig.amps() == [16] and not rig.alarms() and station.car.counters.import_kwh > 106
    assert [rig.energy("CP1")[quarter] for quarter in ("10:15", "10:30")] == pytest.approx([2.76, 2.76], abs=0.005)


@pytest.mark.parametrize("gap_s", [0, 1, 5])
@pytest.mark.parametrize("in_one_message", [True, False])
async def test_43_a_reading_that_comes_one_phase_at_a_time(rig, point, gap_s, in_one_message):
    for minute in range(5, 60, 5):
        parts = [
            entry(minute + gap_s * (n - 2 * (not in_one_message)) / 60, register_wh(minute) * share, phase=f"L{n + 1}")
            for n, share in enumerate((0.5, 0.3, 0.2))
        ]
        for entries in [parts] if in_one_message else [[part] for part in parts]:
            await send(point, *entries)
    await point.stop(round(register_wh(60)), 60)
    assert rig.energy("CP1") == pytest.approx(RIGHT, abs=0.002)


async def test_43_currents_in_entries_of_their_own_are_one_sample_and_whole_readings_stay_apart(rig, point):
    def current(second, phase, amps):
        value = {"value": amps, "measurand": "Current.Import", "phase": phase}
        return {"timestamp": timestamp(rig.clock.now() - 5 + second), "sampledValue": [value]}

    await send(point, *(current(3 * k + n, f"L{n + 1}", 3 + n + 10 * (1 - k)) for k in (0, 1) for n in range(3)))
    assert rig.daemon.controller.chargers.connectors["CP1", 1].state.current_a == (3, 4, 5)


async def test_43_currents_that_come_in_a_message_each_are_joined(rig, point):
    for phase, amps in (("L1", 16), ("L2", 0), ("L3", 0)):
        await point.values(None, {"value": amps, "measurand": "Current.Import", "phase": phase})
    assert rig.daemon.controller.chargers.connectors["CP1", 1].state.current_a == (16, 0, 0)
