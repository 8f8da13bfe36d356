"""AC chargers on supplies other than a 400 V wye, and chargers that switch between one phase and three."""

from functools import partial

import pytest

from gateway.devices.chargers.central_system import CentralSystem
from tests.support.frames import Scripted, amps
from tests.support.rig import GRID_METER, chargers
from tests.support.station import MAXIMUM, TRANSACTION, Station

BETWEEN_LINES = {"phases": 1, "wiring": ["L1", "L2"], "max_kw": 7}


def last_periods(station, purpose=TRANSACTION):
    periods = station.sent(purpose)[-1]["chargingSchedule"]["chargingSchedulePeriod"]
    return [(period["limit"], period["numberPhases"]) for period in periods]


@pytest.mark.parametrize(
    ("site", "keys", "expected"),
    [
        ({"grid": "delta", "voltage_v": 230}, {}, (2390, 3)),
        ({"grid": "wye", "voltage_v": 120}, BETWEEN_LINES, (1247, 1)),
        ({"grid": "split_phase"}, BETWEEN_LINES, (1440, 1)),
    ],
)
async def test_six_amperes_in_watts(rig, site, keys, expected):
    await rig.start(site=site, chargers=chargers(1, ocpp={"rate_unit": "W"}, **keys))
    assert last_periods(await rig.connect("CP1", Scripted), "TxDefaultProfile") == [expected]


async def test_a_current_between_two_lines_counts_once_under_any_labels(rig):
    await rig.start(site={"grid": "split_phase"}, chargers=chargers(1, **BETWEEN_LINES))
    point = await rig.connect("CP1", Scripted, report=False)
    await point.start(1000)
    state = rig.daemon.controller.chargers.connectors["CP1", 1].state
    for current_a, labels in enumerate([["L1-L2"], ["N"], ["L2"], ["L1", "L2"]], start=2):
        await point.values(None, *({"value": current_a, "measurand": "Current.Import", "phase": p} for p in labels))
        assert state.current_a == (current_a, None, None)
    for each_w in (600, 1200):
        powers = ({"value": each_w, "measurand": "Power.Active.Import", "phase": phase} for phase in ("L1", "L2"))
        await point.values(None, *amps(5, 5), *powers)
        assert state.power_kw == 1.2
    for percent in ("55", "0", "-1", "255", ""):
        await point.values(None, {"value": percent, "measurand": "SoC"})
        assert state.soc == 0.55 and not rig.daemon.event_log.fault_count


async def switching(rig, import_limit_kw=11.04, connectors=1, **faults):
    site = {"import_limit_kw": import_limit_kw}
    await rig.start(site=site, chargers=chargers(1, phase_switching=True, connectors=connectors))
    station = await rig.connect("CP1", partial(Station, connectors=connectors, **{"switches_phases": True} | faults))
    await rig.plug_in("CP1")
    return station


@pytest.fixture
def command(monkeypatch):
    """A function that puts a limit and a number of phases in place of the control step's."""
    apply = CentralSystem.apply

    def fix(limit_a, phases):
        def fixed(self, limits, _, now_s):
            apply(self, dict.fromkeys(limits, (limit_a, "fixed")), dict.fromkeys(limits, phases), now_s)

        monkeypatch.setattr(CentralSystem, "apply", fixed)

    return fix


async def test_a_tight_limit_switches_a_resting_car_to_one_phase(rig, caplog):
    station = await switching(rig, import_limit_kw=3)
    await rig.run(70, step=5)
    assert (rig.amps(), station.car.phases, station.switched_at_a) == ([13], 1, [0]) and not rig.alarms()
    assert caplog.text.count("CP1: 3 phases -> 1 phase") == 1


@pytest.mark.parametrize(("units", "first", "then"), [("A", 6, 6), ("W", 1380, 4140)])
async def test_one_phase_at_the_fallback_limit_is_sent_verified_and_expires_to_three(rig, command, units, first, then):
    command(6, 1)
    station = await switching(rig, units=units)
    await rig.run(16, step=4)
    assert last_periods(station) == [(first, 1), (then, 3)] and last_periods(station, "TxDefaultProfile") == [(then, 3)]
    assert "GetCompositeSchedule" in station.actions() and not rig.daemon.event_log.fault_count
    await rig.stop()
    assert [station.phases_at(station.outlets[0], rig.clock.now() + later_s) for later_s in (0, 31)] == [1, 3]


async def test_a_car_without_a_transaction_is_switched_by_the_station_maximum(rig, command):
    station = await switching(rig, free_vend=True, units="W")
    await rig.run(20, step=4)
    command(10, 1)
    await rig.run(12, step=4)
    assert last_periods(station, MAXIMUM) == [(2300, 1), (4140, 3)] and (rig.amps(), station.car.phases) == ([10], 1)


async def test_a_shared_station_maximum_cannot_switch_one_car_so_that_car_is_paused(rig, command, caplog):
    station = await switching(rig, free_vend=True, connectors=2)
    await rig.run(20, step=4)
    command(10, 1)
    await rig.run(8, step=4)
    assert rig.amps() == [0] and station.switched_at_a == [] and "cannot be switched to one phase" in caplog.text


async def test_a_charger_that_refuses_one_phase_is_paused_and_reported(rig, command):
    command(10, 1)
    station = await switching(rig, refuses=lambda profile: "'numberPhases': 1" in str(profile))
    await rig.run(16, step=4)
    assert rig.amps() == [0] and ("CP1", "limit") in rig.alarms() and len(station.sent(TRANSACTION)) < 8


@pytest.mark.parametrize(
    "faults", [{"refuses": lambda profile: "'numberPhases': 1" in str(profile)}, {"free_vend": True, "connectors": 2}]
)
async def test_a_car_that_cannot_be_switched_charges_once_three_phases_fit(rig, faults):
    rig.building_a = [2, 22, 2]
    entries = chargers(1, phase_switching=True, wiring=["L1", "L2", "L3"], connectors=faults.get("connectors", 1))
    await rig.start(site={"fuse_a": 25, "reserve_a": 10}, chargers=entries, meters=[GRID_METER])
    await rig.connect("CP1", partial(Station, switches_phases=True, **faults))
    await rig.plug_in("CP1")
    await rig.run(90, step=3)
    rig.building_a = [2, 2, 2]
    await rig.run(120, step=3)
    assert rig.amps() == [16] and ("CP1", "limit") not in rig.alarms()


async def test_a_charger_that_accepts_one_phase_and_stays_on_three_is_reported(rig, command):
    command(10, 1)
    await switching(rig, switches_phases=False)
    await rig.run(100, step=5)
    assert "stays on more" in str(rig.daemon.event_log.alarms["CP1", "limit"])
