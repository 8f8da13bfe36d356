"""Measures how much of a fuse's headroom the cars get: python -m tests.benchmarks.headroom [--tuning]

Each row is a kind of building and a meter interval, over several random sites. Constants are chosen with --tuning,
which uses other seeds and only some of the buildings.
"""

import sys
from statistics import mean

from tests.support import buildings
from tests.support.fused_site import Gateway, Reference, Site, simulate

SECONDS = 1200
TUNING = (buildings.steady, buildings.workshop, buildings.compressors, buildings.lift), range(4)
REPORTED = (*TUNING[0], buildings.kitchen, buildings.office, buildings.sawmill), range(200, 206)
COLUMNS = "share lowest overload thermal writes pauses"


def summary(results):
    """Means of the share, the writes and the pauses, and the worst of the rest."""
    shares = [result.share for result in results]
    return (
        f"{mean(shares):5.0%} {min(shares):6.0%} {max(r.overload_s for r in results):6.0f} s"
        f" {max(r.thermal for r in results):7.0%} {mean(r.writes for r in results):6.0f}"
        f" {mean(r.pauses for r in results):6.1f}"
    )


def main(kinds, seeds):
    print(f"{'':18} {'sitegate':{len(COLUMNS)}} | reference\n{'building     meter':18} {COLUMNS} | {COLUMNS}")
    for meter_s in (1, 5, 10):
        rows = {
            building.__name__: [
                [simulate(Site(building, seed, meter_s, SECONDS), kind) for seed in seeds]
                for kind in (Gateway, Reference)
            ]
            for building in kinds
        }
        varying = [row for name, row in rows.items() if name != "steady"]
        rows["all varying"] = [[result for row in varying for result in row[column]] for column in (0, 1)]
        for name, (ours, reference) in rows.items():
            doubts = {kind for result in ours for kind in result.alarms} - {"overload"}
            print(f"{name:13} {meter_s:2} s {summary(ours)} | {summary(reference)}", *sorted(doubts), flush=True)


if __name__ == "__main__":
    main(*(TUNING if "--tuning" in sys.argv else REPORTED))
