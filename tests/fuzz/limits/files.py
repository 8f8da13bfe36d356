"""Tables, YAML, site, fleet, request and network files, and the bodies that grid operators send."""

import asyncio
import gzip
import io
import json
import logging
import resource
import time
from contextlib import redirect_stdout
from functools import partial

import pytest

from gateway.base.validation import validated
from gateway.cli.check import check_site
from gateway.sitefile.load import site_of
from gateway.sitefile.problem_file import read_problem
from gateway.sitefile.series import read_series
from gateway.sitefile.sessions import read_sessions
from gateway.studies.fleet.file import FleetFile
from gateway.studies.fleet.load import load_fleet
from gateway.studies.network.community import study_community
from gateway.studies.network.load import load_network
from gateway.studies.network.request import study_request
from gateway.studies.network.sites import SiteLoads
from gateway.studies.network.size import study_size
from gateway.studies.requests import RequestFile
from protocols.errors import InputError
from protocols.files.pandapower_file import read_pandapower
from protocols.files.yaml_tree import read_yaml
from protocols.oscp.messages import stamp
from tests.fuzz.targets.pandapower_file import TABLES, grid_json
from tests.fuzz.targets.tables import SITE, header_xml, workbook
from tests.support.networks import silent
from tests.support.operator import Operator, asking, block, forecast
from tests.support.rig import START_S, Rig, chargers

MB, YEAR = 2**20, 35_040
_QUICK_S = 15  # of the processor's time, which a busy computer does not stretch much


def saved(folder, content, name="file"):
    content = json.dumps(content, separators=(",", ":")) if isinstance(content, dict) else content
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def refused(read, make, cause):
    def case(folder):
        path, started_s = saved(folder, make()), time.process_time()
        with pytest.raises(InputError, match=cause):
            read(path)
        assert (took_s := time.process_time() - started_s) < _QUICK_S, took_s

    return case


def in_proportion(read, make, usual):
    def cost(folder, size):
        path, started_s = saved(folder, make(size)), time.process_time()
        with redirect_stdout(io.StringIO()):
            read(path)
        return time.process_time() - started_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    def case(folder):
        (_, idle_mb), (usual_s, usual_mb), (tenfold_s, tenfold_mb) = (cost(folder, n) for n in (2, usual, 10 * usual))
        assert tenfold_s < 20 * usual_s + 0.2, (usual_s, tenfold_s)
        assert tenfold_mb - idle_mb < 20 * (usual_mb - idle_mb) + 50, (idle_mb, usual_mb, tenfold_mb)

    return case


def series_csv(rows, columns=("price", "limit")):
    lines = (f"{stamp(START_S + 900 * row)}{f',{row % 97}.5' * len(columns)}\n" for row in range(rows))
    return ",".join(["time", *columns]) + "\n" + "".join(lines)


def series_xlsx(rows):
    row = b'<row><c s="1"><v>%.8f</v></c><c><v>0.25</v></c><c><v>9</v></c></row>'
    return workbook(header_xml("time", "price", "limit") + b"".join(row % (46400 + n / 96) for n in range(rows)))


def sessions_csv(count):
    stays = ((stamp(START_S + 3600 * n), stamp(START_S + 3600 * n + 3000)) for n in range(count))
    return "charger,arrival,departure,energy_kwh\n" + "".join(f"CP1,{a},{b},5\n" for a, b in stays)


def series(path):
    return read_series(path, UTC_SITE)


def every_column(path):
    names = path.read_text().partition("\n")[0].split(",")[1:]
    read_series(path, site_of({"pv": [{"id": name, "forecast_kw": name} for name in names]}).site)


def chain(count, **keys):
    return [{"id": f"n{n}", **keys} | ({"parent": f"n{n - 1}"} if n else {}) for n in range(count)]


def depot(count):
    circuits = [{"id": f"c{n}", "fuse_a": 63} for n in range(count // 10 + 1)]
    entries = [charger | {"circuit": f"c{n // 10}"} for n, charger in enumerate(chargers(count))]
    return {"site": {"fuse_a": 16 * count}, "circuits": circuits, "chargers": entries}


def fleet(sites=1, zones=()):
    live = {"url": "http://127.0.0.1:1", "token": "t", "baseline_kw": 1}
    return {"zones": list(zones), "sites": [live | {"id": f"s{n}"} for n in range(sites)]}


def zones(count):
    return [{"id": f"z{n}"} for n in range(count)]


def star(buses, **keys):
    cables = {"c": {"r_ohm_per_km": 0.1, "x_ohm_per_km": 0.1, "max_a": 400}}
    lines = [{"from": "0", "to": str(n), "cable": "c", "length_m": 10} for n in range(1, buses)]
    return {"grid": {"source": {"bus": "0", "voltage_kv": 20}, "cables": cables, "lines": lines}} | keys


def pandapower_star(buses):
    lines = [TABLES["line"][0] | {"from_bus": 0, "to_bus": n} for n in range(1, buses)]
    return grid_json({"bus": [TABLES["bus"][0]] * buses, "line": lines, "ext_grid": TABLES["ext_grid"]})


def network(study, periods=0):
    def read(path):
        saved(path.parent, series_csv(periods), "series.csv")
        study(load_network(path), silent)

    return read


def as_model(model):
    return lambda path: validated(read_yaml(path), model)


def quarters(count, first=0):
    return [block(5, n / 4, (n + 1) / 4) for n in range(first, first + count)]


def at_the_endpoint(talk):
    async def run(folder):
        logging.disable(logging.WARNING)
        buyers = [{"name": "dso", "role": "grid_operator", "token": "dso"}]
        rig = await Rig(folder).start(broker_up=False, oscp={"token": "fixed"}, buyers=buyers)
        try:
            await talk(Operator(rig))
        finally:
            await rig.close()

    return lambda folder: asyncio.run(run(folder))


def answered(path, make, status, cause, **headers):
    async def talk(operator):
        body, started_s = make(), time.process_time()
        answer = await operator.call(path, body, **headers)
        assert answer[0] == status and cause in answer[1]["message"], answer
        assert (took_s := time.process_time() - started_s) < 1, f"{took_s} s holds up the control step"

    return at_the_endpoint(talk)


def rated(path, burst, each_minute):
    async def talk(operator):
        async def taken():
            return sum([(await operator.call(path, b"{"))[0] != 429 for _ in range(burst + 1)])

        assert await taken() == burst
        operator.rig.clock.move(4)
        assert await taken() == each_minute // 15

    return at_the_endpoint(talk)


async def too_many_standing(operator):
    for first in range(0, 20_000, 2500):
        await operator.limit(*quarters(2500, first))
    status, answer = await operator.call(FORECAST, forecast(*quarters(1, 20_000)))
    assert status == 400 and "at most 20000 blocks" in answer["message"], answer


async def too_many_open(operator):
    for number in range(201):
        operator.rig.clock.move(0.25)
        order = {"id": str(number), "action": "curtail_feed_in", "minutes": 60, "step": 0}
        status, answer = await operator.call("/flexibility/orders", order, token="dso")
        assert status == (200 if number < 200 else 429), answer
    assert "at most 200" in answer["message"]


UTC_SITE = SITE.replaced(site=SITE.site.model_copy(update={"timezone": "UTC"}))
FORECAST, REQUESTS = "update_group_capacity_forecast", "/flexibility/requests"
_TIMED = {"series": "series.csv"}
_COMMUNITY = {"price": 1, "communities": [{"id": "a", "bus": "1"}]}
_SIZE = {"price": 1, "battery": {"annual_price": 1}, "max_kwh": 1}
_FLEXIBLE = {"flexibility": [{"bus": ["1"] * 501, "up_kw": 1}]}

CASES = {
    "a table of 64 MB": refused(series, lambda: b"x" * (64 * MB + 1), "limit of 64 MB"),
    "2 million rows": refused(series, lambda: "time\n" + "1\n" * 2_000_000, "more than 2,000,000 rows"),
    "64 MB of empty rows": refused(series, lambda: "\n" * 64 * MB, "more than 2,000,000 rows"),
    "10 million cells": refused(series, lambda: "time\n" + ("12," * 99 + "12\n") * 100_000, "10,000,000 cells"),
    "64 MB of cells in one row": refused(series, lambda: "," * 64 * MB, "10,000,000 cells"),
    "a cell of 128 kB": refused(series, lambda: "time\n" + "1" * (2**17 + 1), "line 2: .* field larger"),
    "30 rows above the header": refused(series, lambda: "title\n" * 30 + series_csv(2), "first 30 rows"),
    "40,000 periods": refused(lambda p: series(p).whole_grid(p, None), partial(series_csv, 40_001), "at most 40000"),
    "a value of 10 million": refused(series, lambda: series_csv(1).replace("0.5", "10000001"), "not between"),
    "a workbook of 256 MB unpacked": refused(series, lambda: workbook(b" " * 256 * MB), "more than 256 MB"),
    "a workbook's row far down": refused(series, lambda: workbook(b'<row r="4000000000"/>'), "1,048,576 rows"),
    "a workbook's cells far right": refused(
        series, lambda: workbook(b'<row><c r="XFD1"><v>1</v></c></row>' * 10**6), "10,000,000 cells"
    ),
    "ten years of quarters": in_proportion(series, series_csv, YEAR),
    "ten years of quarters in a workbook": in_proportion(series, series_xlsx, YEAR),
    "5,000 columns": in_proportion(every_column, lambda n: series_csv(96, [f"c{i}" for i in range(n)]), 500),
    "100,000 sessions": in_proportion(partial(read_sessions, site=SITE), sessions_csv, 10_000),
    "YAML of 4 MB": refused(read_yaml, lambda: "#" * (4 * MB + 1), "limit of 4 MB"),
    "33 levels": refused(read_yaml, lambda: "[" * 34 + "]" * 34, "deeper than 32"),
    "4 MB of levels": refused(read_yaml, lambda: "[" * 4 * MB, "nest(ed|ing) de"),
    "levels by alias": refused(
        read_yaml, lambda: "- &a0 1\n" + "".join(f"- &a{n + 1} [*a{n}]\n" for n in range(32)), "deeper than 32"
    ),
    "a million values": refused(read_yaml, lambda: "[" + "1," * 10**6 + "]", "more than 1000000 values"),
    "a million values by alias": refused(read_yaml, lambda: f"[&a [{'1,' * 999}], {'*a,' * 999}]", "1000000 values"),
    "a long text by alias": refused(read_yaml, lambda: f"[&a {'x' * MB}, {'*a,' * 10**5}]", "1000000 values"),
    "100,000 merges": in_proportion(
        read_yaml, lambda n: f"- &a {{}}\n- {{<<: [{'*a,' * n}], {','.join(f'k{i}: 1' for i in range(n))}}}", 10_000
    ),
    "10,000 devices": refused(check_site, lambda: {"chargers": chargers(10_001)}, "at most 10000 devices"),
    "circuits 16 deep": refused(check_site, lambda: {"circuits": chain(17, fuse_a=16)}, "at most 16 deep"),
    "100,000 mistakes": refused(check_site, lambda: {"chargers": [{}] * 50_000}, "and 99980 more"),
    "a depot of 1,000 chargers": in_proportion(check_site, depot, 100),
    "a site of 9,000 chargers": in_proportion(check_site, depot, 900),
    "a saved problem of 64 MB": refused(read_problem, lambda: b" " * (64 * MB + 1), "limit of 64 MB"),
    "100,000 sites": refused(load_fleet, lambda: {"sites": [{"file": "a"}] * 100_001}, "at most 100000"),
    "10,000 zones": refused(load_fleet, lambda: fleet(zones=zones(10_001)), "at most 10000"),
    "zones 16 deep": refused(load_fleet, lambda: fleet(zones=chain(17)), "more than 16 deep"),
    "a fleet of 10,000 sites": in_proportion(load_fleet, fleet, 1000),
    "a fleet of 10,000 zones": in_proportion(as_model(FleetFile), lambda n: fleet(zones=zones(n)), 1000),
    "3,000 blocks in a file": refused(as_model(RequestFile), lambda: {"limits": [forecast(*quarters(3001))]}, "3000"),
    "10,000 requests in a file": in_proportion(
        as_model(RequestFile), lambda n: {"requests": [asking(str(i), 0, 1, up_kw=1) for i in range(n)]}, 1000
    ),
    "20,000 buses": refused(load_network, partial(star, 20_001), "20,000 buses"),
    "40,000 periods of a grid": refused(network(silent, 40_001), partial(star, 2, **_TIMED), "at most 40000"),
    "20 million buses times periods": refused(network(silent, 20_001), partial(star, 1000, **_TIMED), "20,000,000"),
    "3,000 buses to optimise": refused(
        network(study_size, 96), partial(star, 3001, size=_SIZE, **_TIMED), "more than 3000"
    ),
    "200 places for a battery": refused(
        network(study_size, 96), partial(star, 202, size=_SIZE, **_TIMED), "1 to 200 buses"
    ),
    "500,000 sources times periods": refused(
        network(study_request, 1000), partial(star, 2, request=_FLEXIBLE, **_TIMED), "at most 500,000"
    ),
    "200,000 buses times periods": refused(
        network(study_community, 1000), partial(star, 201, community=_COMMUNITY, **_TIMED), "at most 200,000"
    ),
    "200 communities": refused(
        load_network, lambda: star(2, community=_COMMUNITY | {"communities": [{"id": "a", "bus": "1"}] * 201}), "200"
    ),
    "32 scenarios": refused(load_network, lambda: star(2, community=_COMMUNITY | {"scenarios": zones(33)}), "most 32"),
    "a fleet's plan of 256 MB": refused(partial(SiteLoads, power="grid_kw"), lambda: b" " * (256 * MB + 1), "256 MB"),
    "a grid of 20,000 buses": in_proportion(load_network, star, 2000),
    "a pandapower file of 64 MB": refused(read_pandapower, lambda: b" " * (64 * MB + 1), "limit of 64 MB"),
    "33 levels of JSON": refused(read_pandapower, lambda: "[" * 33 + "]" * 33, "deeper than 32"),
    "64 MB of levels of JSON": refused(read_pandapower, lambda: "[" * 64 * MB, "deeper than 32"),
    "a pandapower file of 20,000 buses": in_proportion(read_pandapower, pandapower_star, 2000),
    "a body of 1 MB": answered(FORECAST, lambda: b" " * (MB + 1), 413, "larger than"),
    "a body of 100 MB unpacked": answered(
        FORECAST, lambda: gzip.compress(b" " * 100 * MB), 413, "larger than", **{"Content-Encoding": "gzip"}
    ),
    "a body of 1 MB of levels": answered(FORECAST, lambda: b"[" * MB, 400, "deeper than 32"),
    "a body of 1 MB of mistakes": answered(REQUESTS, lambda: dict.fromkeys(range(80_000), 1), 400, "80002 mistakes"),
    "3,000 blocks": answered(FORECAST, lambda: forecast(*quarters(3001)), 400, "at most 3000"),
    "192 blocks": answered(
        REQUESTS, lambda: {"id": "1", "blocks": asking("", 0, 1, up_kw=1)["blocks"] * 193}, 400, "at most 192"
    ),
    "20,000 limits standing": at_the_endpoint(too_many_standing),
    "200 open orders": at_the_endpoint(too_many_open),
    "600 OSCP messages a minute": rated("heartbeat", 200, 600),
    "30 requests a minute": rated(REQUESTS, 20, 30),
    "300 other calls a minute": rated("/flexibility/orders", 50, 300),
}
