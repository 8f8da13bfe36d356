"""What `init`, `check` and `probe` say about the supply."""

import asyncio
import os
import pty
import subprocess
from pathlib import Path

import aiomqtt
import pytest
import yaml

from gateway.cli.options import Supply
from gateway.cli.probe import probe_site
from protocols.mqtt.broker import embedded_broker
from protocols.mqtt.link import Account
from tests.support.rig import GRID_METER, PASSWORD, SITEGATE, sitegate

EXAMPLES = Path(__file__).parents[3] / "config/supplies"
SHOWN = {
    "norway-it": ("230 V three-phase delta or IT, no neutral", "6 to 32 A between L3 and L1 at 230 V", "measure L2"),
    "us-208-wye": ("120/208 V three-phase wye", "200 A per line, of which 160 A", "32 A between L1 and L2 at 208 V"),
    "us-split-phase": ("120/240 V split phase", "6 to 48 A between L1 and L2 at 240 V, up to 11.5 kW"),
    "dc-charger": ("230/400 V three-phase wye", "8 to 229 A on L1, L2 and L3, up to 150.0 kW DC", "80 A (52.4 kW DC)"),
    "single-phase-battery": ("6 to 16 A on L1, L2 and L3, up to 11.0 kW",),
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_check_describes_each_example_and_has_no_warning(run, path):
    text = run("check", path)
    assert [shown for shown in SHOWN[path.stem] if shown not in text] == [] and "warning" not in text


def check(folder, site="", charger="max_kw: 11", meter="", rest=""):
    """Check a file with the site on line 1, the charger on line 2, the meter on line 3 and the rest on line 4."""
    (path := folder / "site.yaml").write_text(
        f"site: {{fuse_a: 63, reserve_a: 10, {site}}}\n"
        f"chargers: [{{id: CP1, password: '{PASSWORD}', {charger}}}]\n"
        f"meters: [{{id: main, mqtt: {{topic: main}}, {meter or 'role: grid'}}}]\n{rest}"
    )
    return sitegate("check", path)


ONE_PHASE, DC = "max_kw: 7.4, wiring: [L1]", "current_type: dc, max_kw: 50"
PV = "pv: [{id: roof, rated_kw: 4, phases: 1, mqtt: {topic: roof}}]"
BATTERY = "batteries: [{id: b, capacity_kwh: 5, charge_kw: 3, discharge_kw: 3, phases: 1, modbus: {host: 127.0.0.1}}]"


@pytest.mark.parametrize(
    ("keys", "place", "cause"),
    [
        ({"site": "grid: wye, voltage_v: 400"}, "1: site.voltage_v", "write 230"),
        ({"site": "grid: wye, voltage_v: 208"}, "1: site.voltage_v", "write 120"),
        ({"site": "grid: split_phase, voltage_v: 120"}, "1: site.voltage_v", "such as 240"),
        ({"charger": "max_kw: 7.4, wiring: [L1, L2], voltage_v: 230"}, "2: chargers[0].voltage_v", "L1 and L2 at 398"),
        ({"site": "grid: wye", "charger": "max_kw: 11, voltage_v: 400"}, "2: chargers[0].voltage_v", "has 230 V"),
        ({"site": "grid: split_phase", "charger": "max_kw: 11, phases: 3"}, "2: chargers[0].phases", "cannot feed 3"),
        ({"site": "grid: split_phase", "meter": "unmeasured: L3"}, "3: meters[0].unmeasured", "only L1 and L2"),
        ({"charger": f"{DC}, min_kw: 10, floor_a: 8"}, "2: chargers[0].floor_a", "5.1 kW, below min_kw (10)"),
        ({"charger": f"{DC}, ocpp: {{rate_unit: A}}"}, "2: chargers[0].ocpp.rate_unit", "its limits are in W"),
        (
            {"charger": "max_kw: 11, phase_switching: true, allow_pause: false"},
            "2: chargers[0].phase_switching",
            "paus",
        ),
        ({"charger": "max_kw: 11, efficiency: 0.9"}, "2: chargers[0].efficiency", "only to `current_type: dc`"),
    ],
)
def test_check_refuses_an_impossible_combination(tmp_path, keys, place, cause):
    done = check(tmp_path, **keys)
    assert done.returncode == 2 and f"site.yaml, line {place}: " in done.stderr and cause in done.stderr


@pytest.mark.parametrize(
    ("keys", "place", "cause"),
    [
        ({"site": "voltage_v: 400"}, "1: site.voltage_v", "write 230"),
        ({"site": "voltage_v: 120"}, "2: chargers[0].voltage_v", "230 V by default"),
        ({"charger": "max_kw: 11, voltage_v: 400"}, "2: chargers[0].voltage_v", "has 230 V"),
        ({"site": "grid: delta, voltage_v: 400"}, "1: site.grid", "usually has a neutral"),
        (
            {"charger": f"{ONE_PHASE}, circuit: shed", "rest": "circuits: [{id: shed, fuse_a: 16}]"},
            "2: chargers[0].max_kw",
            "7.4 kW on one phase is 32 A, but the fuse of shed allows 16 A, so a car gets 3.7 kW",
        ),
        ({"charger": "max_kw: 7.4"}, "2: chargers[0].max_kw", "counts as 10 A on three"),
        ({"charger": "max_kw: 150"}, "2: chargers[0].max_kw", "set `current_type: dc`"),
        ({"site": "grid: delta"}, "2: chargers[0].max_kw", "a 16 A charger, write 6.37"),
        ({"site": "grid: split_phase", "charger": ONE_PHASE}, "2: chargers[0].max_kw", "61 A between L1 and neutral"),
        ({"charger": f"{DC}, min_kw: 45"}, "2: chargers[0].max_kw", "at least 71 A, but the main fuse allows 63 A"),
        ({"charger": f"{DC}, min_kw: 38"}, "2: chargers[0].min_kw", "needs 60 A, which does not fit"),
        ({"charger": f"{DC}, floor_a: 0"}, "2: chargers[0].floor_a", "may end a DC session"),
        ({"charger": f"{DC}, floor_a: 70"}, "2: chargers[0].floor_a", "the fallback limit is 53 A"),
        (
            {"charger": "max_kw: 11, control: none, circuit: shed", "rest": "circuits: [{id: shed, fuse_a: 10}]"},
            "4: circuits[0]",
            "L1 of the fuse of shed (10 A) may carry 16.0 A",
        ),
        ({"site": "max_imbalance_a: 20"}, "1: site.max_imbalance_a", "`wiring` is missing, as at CP1"),
        ({"site": "max_imbalance_a: 20", "meter": "role: other"}, "1: site.max_imbalance_a", "no grid meter"),
        ({"site": "max_imbalance_a: 4.6"}, "1: site.max_imbalance_a", "below the 6 A"),
        ({"site": "grid: delta", "charger": "max_kw: 7.4, phases: 1"}, "2: chargers[0]", "has no `wiring`"),
        ({"charger": "max_kw: 11, phase_switching: true"}, "2: chargers[0]", "has no `wiring`"),
        ({"meter": "role: grid, unmeasured: L2"}, "3: meters[0].unmeasured", "reserve_a guards this one"),
        ({"charger": "max_kw: 7.36, wiring: [L1, L2]"}, "2: chargers[0].max_kw", "check `site.grid`"),
        ({"site": "max_imbalance_a: 20", "rest": PV}, "1: site.max_imbalance_a", "roof has no `wiring`"),
        ({"rest": BATTERY}, "4: batteries[0]", "has no `wiring`"),
        ({"site": "continuous_factor: 0.8", "rest": "circuits: [{id: a, fuse_a: 40}]"}, "4: circuits[0]", "its own"),
    ],
)
def test_check_warns_of_an_unlikely_combination(tmp_path, keys, place, cause):
    done = check(tmp_path, **keys)
    assert done.returncode == 0, done.stderr
    assert any(f"site.yaml, line {place}: " in line and cause in line for line in done.stdout.splitlines()), done.stdout


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"site": "grid: split_phase", "charger": "max_kw: 7.68"},
        {"site": "grid: wye, voltage_v: 120", "charger": "max_kw: 6.66, wiring: [L1, L2], voltage_v: 208"},
        {"charger": "current_type: dc, max_kw: 3"},
    ],
)
def test_check_has_no_warning_for_a_sound_site(tmp_path, keys):
    done = check(tmp_path, **keys)
    assert done.returncode == 0 and "warning: " not in done.stdout


@pytest.mark.parametrize(
    ("supply", "shown"),
    list(zip(Supply, ("230/400 V", "230 V single-phase", "no neutral", "120/208 V", "split phase"), strict=True)),
)
def test_init_writes_a_file_that_fits_the_supply(tmp_path, run, supply, shown):
    run("init", path := tmp_path / "site.yaml", "--supply", supply.value)
    path.write_text(path.read_text().replace("# - {id: CP2", "- {id: CP2"))
    text = run("check", path)
    assert shown in text and "chargers 2" in text
    assert "warning" not in text or (supply is Supply.WYE_400 and "the main fuse allows 25 A" in text)


@pytest.mark.parametrize(("typed", "grid"), [(b"7\n3\n", "delta"), (b"\x04", None), (None, None)])
def test_init_asks_only_where_it_is_in_the_foreground_of_a_terminal(tmp_path, typed, grid):
    user, terminal = pty.openpty()
    os.write(user, typed or b"")
    command = ["setsid", "--wait", *["--ctty"] * bool(typed), *SITEGATE, "init", tmp_path / "site.yaml"]
    subprocess.run(command, stdin=terminal, stdout=terminal, check=True, timeout=60)
    asked = b"Which supply" in os.read(user, 10_000)
    os.close(user)
    os.close(terminal)
    assert asked == bool(typed) and yaml.safe_load((tmp_path / "site.yaml").read_text())["site"].get("grid") == grid


@pytest.mark.parametrize(
    ("grid", "meter", "reading", "hint"),
    [
        ("delta", {}, '"power_kw": 7.36, "current_a": [16, null, 16]', "set `unmeasured: L2`"),
        ("delta", {}, '"power_kw": 7.36, "current_a": [16, 0, 16]', "set `unmeasured: L2`"),
        ("delta", {"unmeasured": "L2"}, '"power_kw": 7.36, "current_a": [16, 0, 16]', None),
        ("wye", {}, '"power_kw": 7.36', "no current for L1, L2 and L3"),
        ("wye", {}, '"power_kw": 7.97, "current_a": [20, 20, 20]', "needs `grid: delta`"),
        ("split_phase", {}, '"power_kw": 4.8, "current_a": [20, 20]', None),
        ("split_phase", {}, '"power_kw": 4.8, "current_a": [20, 20, 20]', "L3 carries current"),
    ],
)
async def test_probe_compares_the_meter_with_the_supply(rig, capsys, grid, meter, reading, hint):
    rig.write(site={"grid": grid, "fuse_a": 63}, meters=[GRID_METER | meter])
    account = Account("127.0.0.1", rig.mqtt_port)
    async with embedded_broker(account), aiomqtt.Client(account.host, account.port) as client:
        probing = asyncio.create_task(asyncio.to_thread(probe_site, rig.file, 20))
        while not probing.done():
            await client.publish("test/main", f"{{{reading}}}")
            await asyncio.sleep(0.02)
    text = capsys.readouterr().out
    assert await probing and (hint in text if hint else "hint" not in text)


def test_misspelt_lines_are_not_also_called_too_few(tmp_path):
    assert "at least" not in check(tmp_path, charger="max_kw: 7, wiring: [A, B]").stderr
    assert "at least" in check(tmp_path, charger="max_kw: 7, wiring: []").stderr
