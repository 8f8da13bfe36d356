import asyncio
import sys
import tempfile
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from gateway.base.logs import silence_libraries
from tests.soak.run import Soak

START = "2027-10-11T00:00+02:00"  # the clocks go back on the 31st, and the month ends that night


def main(days=30, seed=1):
    silence_libraries()
    folder = Path(tempfile.mkdtemp(prefix="sitegate-soak-"))
    print(f"The log and the ledger are in {folder}", flush=True)
    with Progress(console=Console(stderr=True), refresh_per_second=1) as progress:
        bar = progress.add_task("Soak", total=24 * days)
        result = asyncio.run(Soak(folder, seed, START, 24 * days, 4).run(lambda h: progress.update(bar, completed=h)))
    worst_wh, longest = 1000 * max(map(abs, result.unbooked_kwh.values())), result.longest_over_s
    sizes_mb, life_days = [mb for *_, mb in result.memory_mb], max(age for _, age, _ in result.memory_mb) / 24
    print(f"Faults: {', '.join(f'{count} {kind}' for kind, count in result.faults.most_common())}")
    print(f"Longest overload: {longest['guarded']} s, and {longest['unguarded']} s while a part was dead")
    print(f"Energy: {result.counted_kwh:.0f} kWh counted; no counter is booked more than {worst_wh:.1f} Wh off")
    print(f"Memory: at most {max(sizes_mb):.0f} MB; {result.growth_mb:+.1f} MB in one life of {life_days:.0f} days")
    print(f"Raw readings kept: {result.raw_readings}")
    sys.exit("\n".join(result.failures()) or print("The soak holds."))


main(*map(int, sys.argv[1:]))
