"""ADMM beside the central model, by fleet size and workers: python -m tests.benchmarks.fleet [SITES:WORKERS:SEED ...]

0 workers stands for the central model. Time and memory are those of the whole command, with its workers.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from tests.benchmarks.neighbourhood import write_fleet
from tests.support.rig import SITEGATE

CASES = ("100:0:1", "100:1:1", "100:2:1", "1000:2:1")


def measure(folder, count, workers, seed):
    method = ["admm", "--workers", str(workers)] if workers else ["central"]
    command = [*SITEGATE, "fleet", "plan", write_fleet(folder, count, seed), "--json", "--method", *method]
    with (folder / "plan.json").open("w") as output:
        process, started_s, most = psutil.Popen(command, stdout=output, stderr=subprocess.DEVNULL), time.monotonic(), 0
        while process.poll() is None:
            with suppress(psutil.Error):
                most = max(most, sum(p.memory_info().rss for p in (process, *process.children(recursive=True))))
            time.sleep(0.5)
    seconds, figures = time.monotonic() - started_s, json.loads((folder / "plan.json").read_text())
    peaks_kw = (np.sum([s[key] for s in figures["sites"].values()], 0).max() for key in ("baseline_kw", "grid_kw"))
    rounds_s = [one["seconds"] for one in figures["rounds"]]
    print(
        f"{count:5} sites #{seed} {' '.join(method):17} cost {figures['objective']:9.2f}, gap {figures['gap']},"
        f" {figures['shortfall_kwh']} kWh short, peak {' -> '.join(f'{kw:.1f}' for kw in peaks_kw)} kW,"
        f" {seconds:.0f} s, {most / 2**20:.0f} MB",
        f"{len(rounds_s)} rounds of {median(rounds_s):.2f} s" if rounds_s else "",
        flush=True,
    )


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as name:
            measure(Path(name), *map(int, case.split(":")))
