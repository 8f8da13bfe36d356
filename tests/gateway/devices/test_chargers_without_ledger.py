"""Load management never waits for the disk, and nothing is renewed without the control loop."""

import asyncio

import pytest

from gateway.ledger.store import NotStored
from tests.support.frames import Scripted, amps
from tests.support.rig import GRID_METER, chargers
from tests.support.station import Station


@pytest.fixture
async def site(rig):
    rig.building_a = [5, 5, 5]
    await rig.start(site={"fuse_a": 32, "reserve_a": 20}, chargers=chargers(2), meters=[GRID_METER])
    return [await rig.connect(name, Station) for name in ("CP1", "CP2")]


async def make_read_only(rig, *, read_only=True):
    await rig.daemon.store.flush()
    rig.daemon.store._db.execute(f"PRAGMA query_only = {int(read_only)}")
    if read_only:
        with pytest.raises(NotStored):
            await rig.daemon.store.commit(lambda db: db.execute("DELETE FROM state"))


async def test_a_charger_that_reconnects_is_reduced_although_none_of_its_calls_can_be_stored(rig, site):
    await rig.plug_in("CP1", "CP2")
    await rig.run(15)
    await make_read_only(rig)
    for station in site:
        await station.close()
        await station.connect(rig.ocpp_port, chargers(1)[0]["password"])
    rig.building_a = [19.5] * 3
    assert max((await rig.run(8))[4:]) <= 32 and rig.amps() == [6, 6]


async def test_a_car_that_leaves_frees_its_share_and_is_booked_once_the_disk_is_back(rig, site):
    first, _ = site
    await rig.plug_in("CP1", "CP2")
    await rig.run(60, step=4)
    await make_read_only(rig)
    await rig.run(60, step=4)
    first.car.plugged = False
    await rig.run(12)
    assert rig.amps() == [0, 16] and first.transaction_id is None and first.outlets[0].transaction_id
    await make_read_only(rig, read_only=False)
    await rig.run(4)
    assert sum(rig.energy("CP1").values()) == pytest.approx(first.car.counters.import_kwh - 100, abs=0.001)
    assert rig.amps() == [0, 16] and not rig.alarms()


async def test_a_car_whose_start_cannot_be_stored_is_limited_and_charges(rig, site):
    first, _ = site
    await rig.plug_in("CP2")
    await rig.run(15)
    await make_read_only(rig)
    await rig.plug_in("CP1")
    first.outlets[0].transaction_id = -1  # as OCPP's errata say for a start that has failed
    assert max((await rig.run(30))[8:]) <= 32 and sorted(rig.amps()) == [13, 14]
    assert (await rig.command("pause", {"charger": "CP1"}))["ok"]
    await rig.run(12)
    assert rig.amps() == [0, 16]


async def test_a_session_that_the_ledger_does_not_know_may_hold_any_limit(rig):
    await rig.start(site={"fuse_a": 22, "reserve_a": 0}, chargers=chargers(2))
    stranger = await rig.connect("CP1", Scripted, report=False)
    await rig.plug_in("CP2")
    await rig.run(10)
    stranger.transaction_id, stranger.replies["SetChargingProfile"] = 4711, {"status": "Rejected"}
    await stranger.values(None, 5000, *amps(0, 0, 0))
    await rig.run(6)
    assert rig.amps() == [0, 6]


async def test_limits_are_not_renewed_once_the_control_loop_has_stopped(rig, site, monkeypatch):
    first, _ = site
    await rig.plug_in("CP1")
    await rig.run(10)
    monkeypatch.setattr(rig.daemon.controller.chargers, "apply", lambda *_: None)
    for _ in range(32):
        rig.daemon.controller.chargers.by_id["CP1"].sender.spoken_to(booted=True)  # whatever else wakes its sender
        await asyncio.sleep(0)
        await rig.run(10, step=10)
    assert first.connected and rig.amps() == [6, 0]


async def test_odd_stored_values_are_ignored(rig):
    await rig.start(chargers=chargers(1))
    await rig.plug_in("CP1")
    await rig.run(4)
    for key, value in {"floor/CP1": "six", "profiles/CP1": {"x": 1}, "swept/CP1": [], "began": 5}.items():
        rig.daemon.store.remember(key, value)
    await rig.crash()
    await rig.start()
    await rig.reconnect("CP1")
    await rig.run(4)
    assert rig.amps() == [16] and not rig.alarms()


async def test_a_driver_that_raises_does_not_keep_limits_from_the_other_chargers(rig, site, caplog):
    await rig.plug_in("CP1", "CP2")
    await rig.run(15)
    rig.daemon.controller.chargers.by_id["CP1"].watch = lambda now_s: 1 / 0
    rig.building_a = [18] * 3
    assert max((await rig.run(14))[8:]) <= 32 and ("CP1", "failed") in rig.alarms()
    caplog.clear()


async def test_energy_since_a_restored_backup_is_booked_once_the_connector_is_seen_to_be_free(rig, run):
    await rig.start(chargers=chargers(1))
    point = await rig.connect("CP1", Scripted, report=False)
    await point.start(10_000, 0)
    await point.values(10, 11_000)
    await asyncio.to_thread(run, "backup", rig.file, rig.folder / "backup.db")
    await point.stop(15_000, 60)
    await rig.stop()
    run("restore", rig.file, rig.folder / "backup.db")
    await rig.start()
    await rig.reconnect("CP1")
    await point.status("Available")
    await point.values(None, 15_000, transactionId=None)
    assert sum(rig.energy("CP1").values()) == pytest.approx(5)
