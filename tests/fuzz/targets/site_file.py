"""A site file through its schema and all of `sitegate check`, which connects to nothing."""

import io
import math
import shutil
import tempfile
from contextlib import redirect_stdout, suppress
from pathlib import Path

from gateway.cli.check import check_site
from gateway.sitefile.load import load_site
from optimizer.problem import Site
from protocols.errors import InputError

ROOT = Path(__file__).parents[3]
_RARER_KEYS = b"""
site: {name: yard, timezone: UTC, phases: 3, voltage_v: 230, fuse_a: 63, export_limit_kw: 9}
planning: {goal: least_import, peak_hours: [{value: 1, months: nov-mar, from: "17:00", to: "20:00"}, {value: 0}]}
tariff: {buy: price}
prices: {topic: prices/day}
circuits: [{id: a, limit_kw: 20}, {id: b, parent: a, fuse_a: 16}]
chargers:
- &first {id: A, max_kw: 11, connectors: 2, floor_a: 6, circuit: b, password: {file: series.csv}}
- {<<: *first, id: B, control: none, ocpp: {preset: wallbox}}
drivers: [{tag: abc, departure: "17:00", energy_kwh: 9, priority: true}]
batteries: [{id: c, capacity_kwh: 9, charge_kw: 5, discharge_kw: 5, modbus: {serial: /dev/ttyUSB0, unit: 2}}]
meters: [{id: m, role: grid, modbus: {profile: eastron-sdm630, host: 127.0.0.1}}]
market: {gate_closure: "12:00", imbalance_topic: imbalance}
oscp: {token: one, operator_url: "http://127.0.0.1:1/oscp", operator_token: two, port: 8443}
buyers: [{name: dso, role: grid_operator, token: three, mqtt: true}]
space_heaters:
- {id: h, max_kw: 2, kwh_per_degree: 1, setpoint_c: 20, min_c: 18, max_c: 22, flex_allowed: true,
   mqtt: {profile: zigbee2mqtt-thermostat, topic: h}}
storage: {path: site.db, raw_days: 14}
"""
_WITH_FILES = b"""
http: {tls: {certificate: series.csv, key: series.csv}}
mqtt: {tls: true, ca_file: series.csv, username: a, password: {env: PATH}}
meters: [{id: m, mqtt: {profile: shelly, topic: m, channel: 1}}]
"""


def seeds():
    template = (ROOT / "gateway/sitefile/template.yaml").read_bytes().replace(b"$timezone", b"Europe/Oslo")
    whole = template.replace(b"$token", b"0123456789abcdef").partition(b"\n\n")[2].replace(b"\n# batt", b"\nbatt")
    whole = whole.replace(b"\n#   -", b"\n  -").replace(b"\n# pv", b"\npv").replace(b"\n# water", b"\nwater")
    examples = sorted(ROOT.glob("config/*/site.yaml"))
    return [whole, _RARER_KEYS, _WITH_FILES, *(path.read_bytes() for path in examples)]


def feed(data):
    with tempfile.TemporaryDirectory() as folder, suppress(InputError), redirect_stdout(io.StringIO()):
        (path := Path(folder, "site.yaml")).write_bytes(data)
        site = load_site(path).site
        values = [value for _, value in site.walk()]
        assert all(math.isfinite(value) for value in values if isinstance(value, float))
        ids = [entry.id for _, entry in site.listed()]
        assert len(set(ids)) == len(ids)
        # The planner's process gets the site as JSON.
        Site.model_validate_json(
            Site(**{key: getattr(site, key) for key in Site.model_fields}).model_dump_json(by_alias=True)
        )
        if not any(value.is_absolute() or ".." in value.parts for value in values if isinstance(value, Path)):
            shutil.copy(ROOT / "config/home/series.csv", folder)
            check_site(path)
