"""`sitegate demo`: runs the gateway on a simulated site with a fast clock."""

import asyncio
import json
import shlex
import signal
import sys
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from gateway.base.logs import set_up_log
from gateway.sitefile.connections import http_url
from gateway.studies.reports.text_table import text_table
from gateway.studies.simulation.depot import STEP_S, Depot

_STEP_PAUSE_S = 0.15  # real time between steps, so that a user can follow them; none with --once


def run_demo(*, once: bool, as_json: bool, seed: int) -> None:
    """Run the demo in a temporary folder: for one simulated day with `once`, and otherwise until interrupted."""
    with TemporaryDirectory(prefix="sitegate-demo-") as folder:
        asyncio.run(_run(Path(folder), once, as_json, seed))


async def _run(folder: Path, once: bool, as_json: bool, seed: int) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    depot = Depot(folder, seed)
    set_up_log(depot.clock, depot.loaded.site.zone)
    async with depot.running():
        print(f"==== The status page is at {http_url(depot.loaded.site)}#token={depot.token}", file=sys.stderr)
        while not stop.is_set():
            await depot.step()
            if depot.hour % 1 == 0:
                print(_status(depot), file=sys.stderr)
            if depot.hour == 0 and once:
                break
            if depot.hour == 0:
                print(_summary(depot, as_json), flush=True)
                depot.begin_day()
            await asyncio.sleep(0 if once else _STEP_PAUSE_S)
    print(_summary(depot, as_json))
    if once:
        print(f"To watch it on its status page, at a slower pace: {_as_started()} demo", file=sys.stderr)


def _as_started() -> str:
    """Return the command with which this program was started, since `sitegate` may not be on the PATH."""
    return shlex.join([sys.executable, "-m", "sitegate"] if sys.argv[0].endswith("__main__.py") else sys.argv[:1])


def _status(depot: Depot) -> str:
    world, now_s = depot.world, depot.clock.now()
    return (
        f"==== {datetime.fromtimestamp(now_s - STEP_S, world.site.zone):%H:%M}"
        f"  grid {world.grid(now_s)[0]:z5.1f} kW | building {world.load_kw:z4.1f} | cars {world.cars_kw:z4.1f}"
        f" | tank {world.tank.power_kw:z3.1f} | PV {world.solar.power_kw(now_s):z5.1f}"
        f" | battery {world.battery.power_kw:z5.1f} at {world.battery.soc:.0%}"
    )


def _summary(depot: Depot, as_json: bool) -> str:
    """Return the day's figures beside those of the same site without a gateway, as a table or as JSON."""
    with_gateway, without = depot.outcome(depot.world), depot.outcome(depot.twin)
    rows = (
        ("cost", "Cost", with_gateway.cost, without.cost, ".2f"),
        ("peak_kw", "Highest quarter, kW", with_gateway.tally.peak_kw, without.tally.peak_kw, ".1f"),
        (
            "delivered_kwh",
            "Delivered to cars, kWh",
            with_gateway.tally.delivered_kwh,
            without.tally.delivered_kwh,
            ".1f",
        ),
        ("limit_violations", "Limits broken", with_gateway.tally.limit_violations, without.tally.limit_violations, "d"),
    )
    if as_json:
        figures = {key: round(value, 3) for key, _, value, _, _ in rows}
        figures |= {f"unmanaged_{key}": round(value, 3) for key, _, _, value, _ in rows}
        return json.dumps(figures | {"messages": depot.messages, "flexibility": depot.operator.totals_kwh})
    cells = [[label, f"{managed:{form}}", f"{unmanaged:{form}}"] for _, label, managed, unmanaged, form in rows]
    lines = ["", text_table([["", "sitegate", "unmanaged"], *cells])]
    asked = "Flexibility: {requested_kwh:g} kWh asked for, {available_kwh:g} promised, {delivered_kwh:.1f} delivered."
    lines.append(f"\n{asked.format(**depot.operator.totals_kwh)}")
    counts = ", ".join(f"{count} {protocol}" for protocol, count in depot.messages.items())
    return "\n".join([*lines, f"Stored and undelivered energy counts at the day's mean price. Messages: {counts}."])
