"""Network studies by size and method: python -m tests.benchmarks.networks [request] [size] [whole]

Times run from reading the file to the checked result, without the time that importing pandapower takes.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import yaml

from gateway.studies.network.load import load_network
from gateway.studies.network.request import study_request
from gateway.studies.network.size import GAP, Sizing, Variant
from optimizer.network.sizing import SizingOptions
from tests.support.networks import EXAMPLES, example, silent, studied, write

WHOLE_SECONDS = 300
# The paper's table 3.
PAPER = {"annual_price": 5, "charge_efficiency": 0.88, "discharge_efficiency": 0.88}


def tenfold():
    """The example's street ten times over, on one transformer of ten times the size."""
    keys, grid = example("request"), yaml.safe_load((EXAMPLES / "grid-19.yaml").read_text())
    (transformer,) = grid["transformers"]
    transformer |= {"rating_kva": 5000, "r_ohm": transformer["r_ohm"] / 10, "x_ohm": transformer["x_ohm"] / 10}

    def copy(bus, n):
        return bus if bus == "R1" else f"{bus}.{n}"

    def everywhere(entries):
        listed = [entry | {"bus": [entry["bus"]]} if isinstance(entry["bus"], str) else entry for entry in entries]
        return [entry | {"bus": [copy(bus, n) for bus in entry["bus"] for n in range(10)]} for entry in listed]

    grid["lines"] = [
        line | {end: copy(line[end], n) for end in ("from", "to")} for line in grid["lines"] for n in range(10)
    ]
    del keys["grid_file"]
    flexibility = {"flexibility": everywhere(keys["request"]["flexibility"])}
    return keys | {
        "grid": grid,
        "loads": everywhere(keys["loads"]),
        "pv": everywhere(keys["pv"]),
        "request": flexibility,
    }


def requests(folder):
    for keys in (example("request"), tenfold()):
        started_s = time.perf_counter()
        figures = studied(study_request, folder, **keys)
        violations = figures["before"]["violations"], figures["ac_check"]["violations"]
        seconds = time.perf_counter() - started_s
        print(f"request, {len(figures['buses']) + 1} buses: {seconds:.2f} s, violations {violations}")
    started_s = time.perf_counter()
    compared = studied(study_request, folder, None, {"compare": 96}, **example("request"))["comparison"]
    solved = [period for period in compared if period["pandapower_cost"] is not None]
    ours, theirs = (sum(period[key] for period in solved) for key in ("cost", "pandapower_cost"))
    seconds = time.perf_counter() - started_s
    print(
        f"pandapower's OPF, {len(solved)} of {len(compared)} periods: {theirs:.4f} against {ours:.4f}, {seconds:.1f} s"
    )


def size(folder, days, method, sample):
    """Distributed batteries alone, on days from June on, or on the year."""
    rows, keys = (EXAMPLES / "year.csv").read_text().splitlines(), example("size")
    first = 1 + 24 * min(151, 365 - days)
    (folder / "days.csv").write_text("\n".join([rows[0], *rows[first : first + 24 * days]]))
    keys["size"] |= {"max_kwh": 300, "battery": keys["size"]["battery"] | PAPER}
    started_s, network = time.perf_counter(), load_network(write(folder, **keys | {"series": "days.csv"}))
    study = network.file.size
    found, _ = Sizing(network, study).solve(Variant(300, study.uncertainty), SizingOptions(method, sample, GAP), silent)
    print(
        f"size, {days:3} days, {method:7} on {len(found['days']):3}: {time.perf_counter() - started_s:5.1f} s,"
        f" {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB, {found['total_kwh']:.0f} kWh, profit"
        f" {found['profit']:.2f} (model {found['estimated_profit']:.2f}), {found['ac_check']['violations']} violations",
        flush=True,
    )


def finishes(*case, seconds=None):
    (process := multiprocessing.Process(target=size, args=case)).start()
    process.join(seconds)
    if late := process.is_alive():
        process.kill()
        print(f"size, {case[1]:3} days, {case[2]}: not done after {seconds} s", flush=True)
    return not late


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["request", "size", "whole"]
    with tempfile.TemporaryDirectory() as name:
        if "request" in chosen:
            requests(Path(name))
        for sample in (12, None) * ("size" in chosen):
            finishes(Path(name), 365, "benders", sample)
        for days in (7, 14, 21, 28, 56, 112, 224, 365) * ("whole" in chosen):
            if not finishes(Path(name), days, "whole", None, seconds=WHOLE_SECONDS):
                break
            finishes(Path(name), days, "benders", None)
