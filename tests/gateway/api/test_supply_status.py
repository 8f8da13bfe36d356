"""The status on each kind of supply: as JSON, in a terminal, for Prometheus and for Home Assistant."""

import asyncio
import json
import re
from functools import partial

import jinja2
import pytest
from prometheus_client.parser import text_string_to_metric_families

from gateway.api.home_assistant import discovery
from gateway.sitefile.load import load_site
from gateway.studies.simulation.charge_point import ChargePoint
from gateway.studies.simulation.dc import DcCar, DcChargePoint
from gateway.studies.simulation.phasors import Load, Supply
from tests.support.rig import GRID_METER, PASSWORD, chargers, sitegate


async def run_metered(rig, supply, building, unmeasured=None):
    """Let the cars settle under a meter that shows the true currents, or 0 on one line. Return the true currents."""
    rig.meter = "scripted"
    for _ in range(8):
        loads = [*building, *(load for point in rig.points.values() for load in point.car.loads)]
        true_a = supply.currents_a(loads)
        amps = [line_a * (line != unmeasured) for line, line_a in enumerate(true_a)]
        rig.reading = {"power_kw": supply.power_kw(loads), "current_a": amps}
        await rig.run(3, step=3)
    return true_a


async def outputs(rig):
    """Return the status, the terminal's text, the metrics and Home Assistant's sensors."""
    status, families = (
        (await rig.http("/api/status"))[1],
        text_string_to_metric_families((await rig.http("/metrics"))[1]),
    )
    metrics = {(s.name.removeprefix("sitegate_"), *s.labels.values()): s.value for f in families for s in f.samples}
    documents, sensors = {"test": status["site"]} | {device["id"]: device for device in status["devices"]}, {}
    for entity in discovery(load_site(rig.file).site).values():
        for key, suffix in (("value_template", ""), ("json_attributes_template", " attributes")):
            if key in entity:
                template, device = (
                    jinja2.Template(entity[key], undefined=jinja2.StrictUndefined),
                    entity["device"]["name"],
                )
                sensors[device, entity["name"] + suffix] = template.render(value_json=documents[device])
    return status, (await asyncio.to_thread(sitegate, "status", rig.file)).stdout, metrics, sensors


async def start_garage(rig):
    """Start a delta site with a car on each pair of lines at L2, which its meter misses. Return the true currents."""
    supply, pairs = Supply.delta(230), {"CP1": ["L1", "L2"], "CP2": ["L2", "L3"]}
    await rig.start(
        site={"grid": "delta", "fuse_a": 63, "reserve_a": 20},
        circuits=[{"id": "garage", "fuse_a": 40}],
        chargers=[c | {"wiring": pairs[c["id"]]} for c in chargers(2, max_kw=3.68, circuit="garage")],
        meters=[GRID_METER | {"unmeasured": "L2"}],
    )
    for index, name in enumerate(pairs):
        await rig.plug_in(name, supply=supply, lines=(index, index + 1))
    return await run_metered(rig, supply, [Load((0, 1), 4), Load((1, 2), 4)], unmeasured=1)


async def test_a_line_that_the_meter_misses_is_shown_as_an_estimate(rig):
    true_a = await start_garage(rig)
    status, text, metrics, sensors = await outputs(rig)
    main, garage = status["site"]["fuses"]
    assert main["current_a"] == pytest.approx(true_a, rel=0.06) and main["current_a"][1] > true_a[1] > 34
    assert main["metered"] and main["estimated"] == [False, True, False]
    assert status["devices"][2]["current_a"] == [20, None, 20]
    assert garage["current_a"] == [16, 27.7, 16] and not garage["metered"]
    assert status["site"]["cars_kw"] == 7.36 and status["site"]["imbalance"] is None
    assert re.search(r"L1  20.0 [#.]+  L2  3\d.\d \(estimated\) ", text) and "delta or IT, no neutral" in text
    assert [metrics["phase_estimated", "", line] for line in ("L1", "L2")] == [0, 1]
    assert float(sensors["test", "Current L2 (estimated)"]) == metrics["phase_current_a", "", "L2"] > 34
    assert json.loads(sensors["test", "Current L2 (estimated) attributes"]) == {"estimated": True, "usable_a": 63}
    rig.meter = "off"
    await rig.run(9, step=3)
    assert (await outputs(rig))[3]["test", "Current L1"] == "None"


async def test_with_a_neutral_a_line_that_the_meter_misses_is_shown_at_its_reserve(rig):
    await rig.start(site={"fuse_a": 63, "reserve_a": 20}, meters=[GRID_METER | {"unmeasured": "L3"}])
    await run_metered(rig, Supply.wye(230), [Load((0, 1, 2), 5)], unmeasured=2)
    (fuse,) = (await rig.http("/api/status"))[1]["site"]["fuses"]
    assert (fuse["current_a"], fuse["estimated"]) == ([5, 5, 20], [False, False, True])


async def test_split_phase_has_two_lines_a_usable_current_and_an_imbalance(rig):
    supply, site = Supply.split_phase(240), {"grid": "split_phase", "fuse_a": 100, "reserve_a": 40}
    await rig.start(
        site=site | {"continuous_factor": 0.8, "max_imbalance_a": 25},
        chargers=chargers(1, max_kw=3.84),
        meters=[GRID_METER],
    )
    await rig.plug_in("CP1", supply=supply, lines=(0, 1))
    await run_metered(rig, supply, [Load((0,), 30), Load((1,), 12)])
    status, text, metrics, sensors = await outputs(rig)
    (fuse,) = status["site"]["fuses"]
    assert (fuse["current_a"], fuse["fuse_a"], fuse["usable_a"], fuse["metered"]) == ([46, 28], 100, 80, True)
    assert status["site"]["imbalance"] == {"current_a": 18, "limit_a": 25, "estimated": False}
    assert "Supply 120/240 V split phase. Imbalance 18.0 A, at most 25 A." in text
    assert "100 A, 80 A usable:" in text and "L3" not in text and ("test", "Current L3") not in sensors
    assert (metrics["imbalance_current_a",], metrics["phase_usable_a", "", "L2"]) == (18, 80)
    assert (metrics["supply_voltage_v", "split_phase"], sensors["test", "Imbalance"]) == (240, "18.0")


async def start_shop(rig):
    """Start a site with a DC car, and a car on a charger with phase switching."""
    await rig.start(
        site={"fuse_a": 160, "reserve_a": 40, "max_imbalance_a": 20},
        chargers=[
            *chargers(1, id="DC1", current_type="dc", max_kw=50, efficiency=0.95),
            *chargers(1, phase_switching=True, wiring=["L1", "L2", "L3"]),
        ],
        meters=[GRID_METER],
    )
    point = rig.points["DC1"] = DcChargePoint("DC1", DcCar(rated_kw=38), rig.clock)
    await point.connect(rig.ocpp_port, PASSWORD)
    await point.boot()
    rig.reporting.add("DC1")
    await rig.plug_in("DC1")
    await rig.plug_in("CP1", kind=partial(ChargePoint, phase_switching=True))
    await run_metered(rig, Supply.wye(230), [Load((0,), 3), Load((0, 1, 2), 20)])


async def test_a_dc_connector_is_shown_at_its_outlet_and_a_switching_one_with_its_phases(rig):
    await start_shop(rig)
    status, text, metrics, sensors = await outputs(rig)
    dc, ac = (device["connectors"][0] for device in status["devices"][:2])
    assert (dc["outlet_kw"], dc["power_kw"], dc["soc"]) == (38, 40, 0.25) and "phases" not in dc
    assert dc["limit_kw"] == pytest.approx(rig.points["DC1"].limit_a(rig.clock.now()) * 0.69 * 0.95, abs=0.01)
    assert ac["phases"] == 3 and not ac.keys() & {"outlet_kw", "limit_kw", "soc"}
    assert re.search(rf"DC1 +Charging, 25%, .* 38.0 kW DC +{dc['limit_kw']:.1f} kW", text) and "16 A, 3 phases" in text
    assert [metrics[f"connector_{name}", "1", "DC1"] for name in ("outlet_kw", "soc")] == [38, 0.25]
    assert [sensors[key] for key in (("DC1", "Outlet power"), ("DC1", "Charge"), ("CP1", "Phases"))] == [
        "38.0",
        "25.0",
        "3",
    ]
