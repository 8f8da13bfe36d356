"""Fleets as users run them: the example, a Dask cluster of their own, and running gateways."""

import asyncio
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from distributed import Client

from gateway.studies.fleet.load import load_fleet
from gateway.studies.fleet.planning import FleetOptions, plan_fleet
from gateway.studies.simulation.depot import free_ports
from tests.benchmarks.neighbourhood import write_fleet
from tests.support.fleets import fleet_json, planned
from tests.support.operator import asking
from tests.support.promises import fields, keep_promises
from tests.support.rig import Rig, chargers, sitegate, wait_for_port

EXAMPLE = Path(__file__).parents[2] / "config/fleet/fleet.yaml"


def test_the_example_costs_the_same_by_both_methods():
    central, admm = (fleet_json("plan", EXAMPLE, "--method", method) for method in ("central", "admm"))
    assert len(admm["sites"]) >= 20 and max(admm["zones"]["transformer"]["baseline_kw"]) > 130
    assert admm["objective"] == pytest.approx(central["objective"], rel=0.005)
    assert admm["objective"] - admm["gap"] <= central["objective"]
    for figures in (central, admm):
        total_kw = np.sum([site["grid_kw"] for site in figures["sites"].values()], axis=0)
        assert figures["shortfall_kwh"] == 0 and -30.002 <= min(total_kw) < max(total_kw) <= 130.002


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address, and its two workers' processes."""
    port, processes = free_ports(1)[0], []

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        options = {"cwd": tmp_path, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen([*command, "--dashboard-address", "127.0.0.1:0"], **options))
        return processes[-1]

    try:
        wait_for_port(port, start("scheduler", "--port", str(port)))
        address = f"tcp://127.0.0.1:{port}"
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, workers
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_worker_that_is_killed_costs_time_and_not_the_result(tmp_path, cluster):
    (client, workers), path, held = cluster, write_fleet(tmp_path, 6, per_site_kw=6), []

    def report(doing, share):
        if share > 0.05 and not held:
            held.extend(map(len, client.has_what().values()))
            workers[0].kill()

    figures = plan_fleet(load_fleet(path), FleetOptions("admm", client.scheduler.address), report)
    assert len(held) == 2 and all(held) and len(client.nthreads()) == 1
    assert figures["objective"] == pytest.approx(planned(path, "central")["objective"], rel=0.005)
    assert not figures["shortfalls"] and max(figures["zones"]["transformer"]["power_kw"]) <= 36.002


@pytest.fixture
async def gateways(tmp_path):
    """Three sites, whose cars all want the same cheap half hour."""
    rigs = []
    try:
        for name in "abc":
            (tmp_path / name).mkdir()
            rigs.append(rig := Rig(tmp_path / name))
            rig.write_series(price=lambda h: 0.1 if 0.25 <= h < 0.75 else 0.2 + h / 100 if h else 0.5)
            keys = {"series": "series.csv", "tariff": {"buy": "price"}, "cars": {"stay_hours": 4, "energy_kwh": 5.5}}
            await rig.start(chargers=chargers(1), oscp={"token": "fleet-token"}, **keys)
            await rig.plug_in("CP1", needs_kwh=5.5)
            await rig.run(30, step=10)
        yield rigs
    finally:
        for rig in rigs:
            await rig.close()


def live_fleet(folder, ports, limit_kw, entry=(), **keys):
    sites = [
        {"id": f"s{n}", "url": f"http://127.0.0.1:{port}", "token": "fleet-token", "baseline_kw": 5, "zone": "street"}
        | dict(entry)
        for n, port in enumerate(ports)
    ]
    fleet = {"zones": [{"id": "street", "import_limit_kw": limit_kw}], "sites": sites} | keys
    (folder / "fleet.yaml").write_text(yaml.safe_dump(fleet))
    return folder / "fleet.yaml"


async def dispatch(rigs, *arguments):
    command = asyncio.create_task(asyncio.to_thread(fleet_json, "dispatch", *arguments, "--hours", 6))
    while not (await asyncio.wait([command], timeout=0.05))[0]:
        for rig in rigs:
            await rig.clock.settle()
    return command.result()


async def drawn_kw(rigs, minutes):
    totals_kw = []
    for _ in range(minutes):
        for rig in rigs:
            await rig.run(60, step=60)
        totals_kw.append(sum(rig.points["CP1"].car.power_kw for rig in rigs))
    return totals_kw


@pytest.mark.parametrize("headroom_kw", [20, 9])
async def test_three_gateways_meet_one_zone_limit_beside_one_that_is_silent(tmp_path, gateways, headroom_kw):
    path = live_fleet(
        tmp_path, [*(rig.http_port for rig in gateways), *free_ports(1)], headroom_kw + 5, {"group_id": "test"}
    )
    estimate = await dispatch(gateways, path, "--dry-run")
    assert max(estimate["zones"]["street"]["baseline_kw"]) == pytest.approx(3 * 11.04 + 5, abs=0.2)
    assert not any(rig.daemon.controller.planning.problem.obligations.targets for rig in gateways)

    figures = await dispatch(gateways, path)
    keep_promises("json-fleet-dispatch", fields(figures))
    assert list(figures["silent"]) == ["s3"] and not figures["shortfalls"] and figures["payments"] > 0
    totals_kw = await drawn_kw(gateways, 20)
    for minutes in (65, 65):
        assert not (await dispatch(gateways, path))["shortfalls"]
        totals_kw += await drawn_kw(gateways, minutes)
    assert 0.7 * headroom_kw < max(totals_kw) <= headroom_kw + 0.01
    assert [rig.points["CP1"].car.counters.import_kwh for rig in gateways] == pytest.approx([105.5] * 3, abs=0.1)


async def test_a_gateway_that_falls_silent_keeps_the_capacity_that_it_was_given(tmp_path, gateways):
    ports = [rig.http_port for rig in gateways]
    await dispatch(gateways, live_fleet(tmp_path, ports, 14, {"group_id": "test"}))
    figures = await dispatch(
        gateways, live_fleet(tmp_path, [ports[0], ports[1], *free_ports(1)], 14, {"group_id": "test"})
    )
    assert list(figures["silent"]) == ["s2"] and max(await drawn_kw(gateways, 90)) <= 14.01


async def test_a_request_is_shared_out_once_however_often_the_command_runs_and_ends_when_it_is_removed(
    tmp_path, gateways
):
    requests = [asking("relief", 0.25, 0.5, up_kw=12) | {"role": "grid_operator"}]
    path = live_fleet(tmp_path, [rig.http_port for rig in gateways], 100, requests=requests)
    first, second = await dispatch(gateways, path), await dispatch(gateways, path)
    assert first["requests"] == second["requests"] and first["requests"][0]["available_kwh"] == 3
    assert sum(rig.daemon.controller.planning.plan.grid_kw[1] for rig in gateways) == pytest.approx(21.1, abs=0.2)

    past = [asking("late", 0, 0.25, up_kw=4) | {"role": "grid_operator"}]
    figures = await dispatch(gateways, live_fleet(tmp_path, [rig.http_port for rig in gateways], 100, requests=past))
    assert figures["requests"][0]["outside_kwh"] == 1
    assert not any(rig.daemon.controller.planning.problem.obligations.targets for rig in gateways)


def test_with_no_gateway_to_be_reached_the_command_fails_and_keeps_the_token_to_itself(tmp_path):
    done = sitegate("fleet", "dispatch", live_fleet(tmp_path, free_ports(1), 25))
    assert done.returncode == 1 and "no gateway answers; s0: it cannot be reached" in done.stderr
    assert "fleet-token" not in done.stderr
