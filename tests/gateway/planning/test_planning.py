"""The planner inside the daemon: state, failures, drivers, and each kind of heater."""

import json
import signal

import openpyxl
import pytest

from gateway.planning import solver
from tests.support.manual import ROOT
from tests.support.rig import ASSUMED, GRID_METER, chargers, sitegate

HOME = ROOT / "config" / "home"
PRICED = {"cars": ASSUMED, "series": "series.csv", "tariff": {"buy": "price"}}
real_worker = pytest.mark.parametrize("forked_workers", [None], ids=["spawned"])


def expensive_at_first(rig, hours=2):
    rig.write_series(price=lambda h: 0.5 if h < hours else 0.1)


async def test_a_stated_departure_changes_the_plan_and_survives_a_restart(rig):
    expensive_at_first(rig)
    await rig.start(chargers=chargers(1), **PRICED)
    await rig.plug_in("CP1")
    await rig.run(8)
    assert rig.amps() == [0]
    reply = await rig.command("session", {"id": 7, "charger": "CP1", "departure": "11:00", "energy_kwh": 11})
    assert reply == {"id": 7, "ok": True, "departure": "2027-01-05T11:00:00+00:00", "energy_kwh": 11, "priority": False}
    await rig.run(8)
    assert rig.amps() == [16]
    await rig.stop()
    await rig.start()
    assert rig.daemon.controller.planning.problem.sessions[0].departure.hour == 11


@pytest.mark.parametrize(
    ("payload", "error"),
    [
        ({"charger": "CP11"}, "no charger is called 'CP11'; did you mean 'CP1'?"),
        ({"charger": "CP1"}, "CP1 has no session"),
        ({"charger": "CP1", "energy": 3}, "energy: unknown key; did you mean 'energy_kwh'?"),
        (b"[]", "the payload is not a JSON object: '[]'"),
    ],
)
async def test_a_bad_command_is_answered_with_its_cause(rig, payload, error):
    await rig.start(chargers=chargers(1))
    assert await rig.command("session", payload) == {"id": None, "ok": False, "error": error}


async def test_a_known_driver_has_priority(rig):
    expensive_at_first(rig)
    await rig.start(chargers=chargers(1), drivers=[{"tag": "demo", "priority": True}], **PRICED)
    await rig.plug_in("CP1")
    await rig.run(8)
    assert rig.amps() == [16] and rig.daemon.controller.planning.problem.sessions[0].priority


@real_worker
async def test_when_the_solver_fails_the_last_plan_goes_on_and_then_cars_share_equally(rig, monkeypatch):
    expensive_at_first(rig, hours=9)
    await rig.start(chargers=chargers(1), **PRICED | {"cars": {"stay_hours": 24}})
    await rig.plug_in("CP1")
    await rig.run(8)
    monkeypatch.setattr(solver, "_COMMAND", ("false",))
    rig.daemon.controller.planning.solver.process.kill()
    await rig.run(3 * 3600, step=120)
    assert rig.amps() == [0] and "the last plan goes on" in rig.daemon.event_log.alarms["planner", "no_plan"]
    await rig.run(2 * 3600, step=120)
    assert rig.amps() == [16] and rig.daemon.controller.commands.cars["CP1", 1][1] == "no plan: sharing equally"
    monkeypatch.undo()
    await rig.run(720, step=120)
    assert rig.amps() == [0] and not rig.alarms()
    assert json.loads(sitegate("export", rig.file, "failed-problem").stdout)["sessions"]


@real_worker
async def test_a_solver_that_hangs_is_killed(rig, monkeypatch):
    await rig.start(planning={"time_limit_seconds": 0.3})
    await rig.run(10, step=5)
    monkeypatch.setattr(solver, "_GRACE_S", 0)
    process = rig.daemon.controller.planning.solver.process
    process.send_signal(signal.SIGSTOP)
    rig.daemon.controller.planning.request("a test")
    await rig.clock.settle()
    assert process.returncode == -signal.SIGKILL and ("planner", "no_plan") in rig.alarms()


async def test_a_live_problem_can_be_solved_again(rig):
    expensive_at_first(rig)
    await rig.start(chargers=chargers(1), **PRICED)
    await rig.plug_in("CP1")
    await rig.run(2)
    saved = sitegate("export", rig.file, "problem").stdout
    (rig.folder / "problem.json").write_text(saved)
    assert "password" not in saved
    assert json.loads(sitegate("plan", rig.folder / "problem.json", "--json").stdout)["objective"] == pytest.approx(2)


async def test_this_hours_import_and_the_months_peak_come_from_the_ledger(rig):
    await rig.start(meters=[GRID_METER], tariff={"peak_price": 5, "peak_so_far_kw": 8})
    for import_kwh in (100, 106, 112, 113):
        await rig.publish("test/main", {"import_kwh": import_kwh})
        rig.clock.move(1790 if import_kwh < 113 else 0)
    await rig.stop()
    await rig.start()
    state = rig.daemon.controller.planning.problem.state
    assert (state.peak_kw, state.hour_import_kwh) == pytest.approx((12, 1), abs=0.02)
    rig.clock.move(31 * 86400)
    await rig.clock.settle()
    assert rig.daemon.controller.planning.problem.state.peak_kw == 0


async def test_a_space_heaters_activations_are_counted_across_a_restart(rig):
    rig.write_series(price=lambda h: 0.1 + h / 10 if h % 1 < 0.25 else 0.9)
    room = {"id": "room", "max_kw": 4, "heat_loss_kw": 1, "kwh_per_degree": 0.5, "mqtt": {"topic": "test/room"}}
    room |= {"setpoint_c": 20, "min_c": 20, "max_c": 21, "max_activations_per_day": 1, "max_activation_minutes": 30}
    await rig.start(space_heaters=[room | {"flex_allowed": [{"value": 1, "to": "12:00"}, {"value": 0}]}], **PRICED)
    await rig.run(60, step=60)
    assert rig.last("test/room/set") == {"on": True, "setpoint_c": 21, "for_seconds": 300}
    await rig.run(2340, step=60)
    await rig.stop()
    await rig.start()
    await rig.run(1500, step=60)
    assert rig.daemon.controller.planning.problem.state.activations["room"].today == 1
    assert rig.last("test/room/set") == {"on": True}


async def test_a_heat_pump_plans_from_the_measured_temperature(rig):
    expensive_at_first(rig)
    pump = {"id": "pump", "max_kw": 4, "outdoor_c": 0, "loss_kw_per_degree": 0.3, "time_constant_hours": 40}
    await rig.start(heat_pumps=[pump | {"min_c": 19, "max_c": 22, "mqtt": {"topic": "test/pump"}}], **PRICED)
    await rig.publish("test/pump", {"temperature_c": 21.5})
    await rig.run(960, step=120)
    await rig.publish("test/pump", {"temperature_c": 21.5})
    await rig.run(1)
    rig.daemon.controller.planning.request("a test")
    await rig.run(2)
    assert rig.last("test/pump/set") == {"on": True, "setpoint_c": 21.4, "limit_kw": 0, "for_seconds": 300}


async def test_a_storage_heater_and_a_chp_follow_the_plan(rig):
    rig.write_series(price=lambda h: 0.5 if h < 0.5 else -0.1 + h / 100)
    store = {"id": "store", "max_kw": 6, "capacity_kwh": 30, "heat_demand_kw": 1, "mqtt": {"topic": "test/store"}}
    chp = {"id": "chp", "forecast_kw": 2, "rated_kw": 2, "curtail_price": 0, "control": "on_off"}
    await rig.start(storage_heaters=[store], chp=[chp | {"mqtt": {"topic": "test/chp"}}], **PRICED)
    await rig.run(120, step=60)
    assert (rig.last("test/store/set")["on"], rig.last("test/chp/set")["on"]) == (False, True)
    await rig.run(1800, step=60)
    assert (rig.last("test/store/set")["on"], rig.last("test/chp/set")["on"]) == (True, False)
    assert rig.daemon.controller.planning.problem.state.soc["store"] == pytest.approx(0.5 - 0.5 / 30, abs=1e-3)


async def test_dynamic_capacity_reaches_the_chargers(rig):
    peak_hours = [{"value": 1, "from": "10:15", "to": "11:00"}, {"value": 0}]
    await rig.start(
        chargers=chargers(1), tariff={"buy": 0.2, "dynamic_capacity": {"limit_kw": 5, "peak_hours": peak_hours}}
    )
    await rig.plug_in("CP1")
    await rig.run(870, step=30)
    assert rig.amps() == [16]
    await rig.run(60, step=30)
    assert rig.amps() == [7]


def test_the_workbook_and_the_chart(tmp_path):
    site = (HOME / "site.yaml").read_text().replace("id: roof", 'id: "=1+$x$"')
    (tmp_path / "site.yaml").write_text(site)
    inputs = tmp_path / "site.yaml", "--series", HOME / "series.csv", "--sessions", HOME / "sessions.csv"
    done = sitegate("plan", *inputs, "--json", "--workbook", tmp_path / "w.xlsx", "--chart", tmp_path / "c.png")
    objective, book = json.loads(done.stdout)["objective"], openpyxl.load_workbook(tmp_path / "w.xlsx")
    for title, count in (("Costs by quarter", 96), ("Costs by hour", 24)):
        header, *rows = book[title].values
        unmanaged, planned = (sum(row[i] for row in rows) for i in (1, 2))
        assert header[1:3] == ("total, unmanaged", "total, planned") and len(rows) == count
        assert planned == pytest.approx(objective, abs=0.005) and unmanaged > planned + 1
    for _, _, bought, _, sold, building, *assets in list(book["Energy by hour"].values)[1:]:
        assert bought - sold == pytest.approx(building + sum(assets[1::2]), abs=0.001)
    assert [cell.data_type for cell in book["Control signals"][1] if cell.value.startswith("=")] == ["s", "s"]
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    assert sitegate("plan", *inputs, "--workbook", tmp_path / "site.yaml").returncode == 2
