"""`sitegate market`."""

import json
import sys
from pathlib import Path
from typing import NamedTuple

from rich.console import Console
from rich.progress import Progress

from gateway.commands.outputs import check_output
from gateway.market.history import Sources, load_history
from gateway.market.replay import Errors, Replay
from gateway.market.study import SWEPT_EFFICIENCIES, SWEPT_SIZES, study
from gateway.sitefile.load import load_site
from gateway.views.market_output import market_report, market_table
from optimizer.solver.highs import SolverError


class Sweeps(NamedTuple):
    usual: bool
    efficiencies: list[float]
    capacities_kwh: list[float]


def run_market(
    path: Path, sources: Sources, errors: Errors, sweeps: Sweeps, report: Path | None, *, as_json: bool
) -> None:
    report = report or (None if as_json else Path(f"{path.stem}-market.html"))
    check_output(report, [".html"])
    history = load_history(load_site(path), sources)
    own_kwh = history.site.batteries[0].capacity_kwh
    efficiencies = sorted({*sweeps.efficiencies, *SWEPT_EFFICIENCIES * sweeps.usual})
    capacities_kwh = sorted({*sweeps.capacities_kwh, *(own_kwh * size for size in SWEPT_SIZES * sweeps.usual)})
    with Progress(console=Console(stderr=True), refresh_per_second=2) as bars:
        try:
            result = study(
                Replay(history, errors),
                efficiencies,
                capacities_kwh,
                lambda days, title: bars.track(days, len(history.days), description=title),
            )
        except SolverError as error:
            raise SystemExit(f"sitegate: {error}") from None
    print(*result.remarks(), sep="\n", file=sys.stderr)
    print(json.dumps(result.figures()) if as_json else market_table(result), flush=True)
    if report:
        report.write_text(market_report(result), encoding="utf-8")
        print(f"The report is in {report}", file=sys.stderr)
