"""Network files, written as briefly as the tests need them."""

from pathlib import Path

import yaml

from gateway.studies.network.load import load_network
from tests.support.fleets import write_series

EXAMPLES = Path(__file__).parents[2] / "config" / "network"
HOMES = [f"R{n}" for n in range(1, 19)]


def silent(*_):
    pass


def example(name):
    keys = yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text())
    return keys | {key: str(EXAMPLES / keys[key]) for key in ("grid_file", "series") if key in keys}


def feeder(*links, max_a=1000, x_ohm=0):
    """At 400 V from the bus S. Each link, such as "SA", has 0.1 ohm."""
    return {
        "source": {"bus": "S", "voltage_kv": 0.4},
        "cables": {"wire": {"r_ohm_per_km": 1, "x_ohm_per_km": 10 * x_ohm, "max_a": max_a}},
        "lines": [{"from": start, "to": end, "cable": "wire", "length_m": 100} for start, end in links],
    }


def write(folder, columns=None, /, **keys):
    if columns:
        write_series(folder / "series.csv", columns)
        keys |= {"series": "series.csv"}
    (folder / "network.yaml").write_text(yaml.safe_dump(keys))
    return folder / "network.yaml"


def studied(study, folder, columns=None, options=None, /, **keys):
    return study(load_network(write(folder, columns, **keys)), silent, **options or {}).as_json()
