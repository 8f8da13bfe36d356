import asyncio
import sys
import tempfile
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from gateway.base.logs import silence_libraries
from tests.soak.car_park import CarPark
from tests.soak.depot import Soak

START = "2027-10-11T00:00+02:00"  # the clocks go back on the 31st, and the month ends that night


def report_depot(result):
    sizes_mb, life_days = [mb for *_, mb in result.memory_mb], max(age for _, age, _ in result.memory_mb) / 24
    print(f"Counted: {result.counted_kwh:.0f} kWh")
    print(f"Memory: at most {max(sizes_mb):.0f} MB; {result.growth_mb:+.1f} MB in one life of {life_days:.0f} days")
    print(f"Raw readings kept: {result.raw_readings}")


def report_car_park(result):
    share = result.delivered_kwh / result.possible_kwh
    print(f"Delivered: {result.delivered_kwh:.0f} kWh, {share:.1%} of what a perfect controller gives with no faults")


SOAKS = {"depot": (Soak, 4, report_depot), "car-park": (CarPark, 2, report_car_park)}


def main(name, days=30, seed=1):
    silence_libraries()
    (kind, fault_hours, report), hours = SOAKS[name], 24 * int(days)
    folder = Path(tempfile.mkdtemp(prefix="sitegate-soak-"))
    print(f"The log and the ledger are in {folder}", flush=True)
    with Progress(console=Console(stderr=True), refresh_per_second=1) as progress:
        bar, soak = progress.add_task(name, total=hours), kind(folder, int(seed), START, hours, fault_hours)
        result = asyncio.run(soak.run(lambda done: progress.update(bar, completed=done)))
    worst_wh, longest = 1000 * max(map(abs, result.unbooked_kwh.values())), result.longest_over_s
    print(f"Faults: {', '.join(f'{count} {kind}' for kind, count in result.faults.most_common())}")
    print(f"Longest overload: {longest['guarded']:g} s, and {longest['unguarded']:g} s while a part was dead")
    print(f"No counter is booked more than {worst_wh:.1f} Wh off")
    report(result)
    sys.exit("\n".join(result.failures()) or print("The soak holds."))


main(*sys.argv[1:])
