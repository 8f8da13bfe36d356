"""`sitegate market`: replays a battery on the day-ahead and imbalance markets."""

import json
import sys
from pathlib import Path
from typing import NamedTuple

from gateway.cli.outputs import report_path, write_report
from gateway.cli.progress import progress
from gateway.sitefile.load import load_site
from gateway.studies.market.history import MarketSources, load_history
from gateway.studies.market.replay import Errors, Replay
from gateway.studies.market.study import SWEPT_EFFICIENCIES, SWEPT_SIZES, study
from gateway.studies.reports.market_output import market_report, market_table


class Sweeps(NamedTuple):
    """The other batteries to try. `usual` adds the standard efficiencies and sizes of `--sweep`."""

    usual: bool
    efficiencies: list[float]
    capacities_kwh: list[float]


def run_market(
    path: Path, sources: MarketSources, errors: Errors, sweeps: Sweeps, report: Path | None, *, as_json: bool
) -> None:
    """Run the market study, print its figures and write its report."""
    report = report_path(report, path, "market", as_json=as_json)
    history = load_history(load_site(path), sources)
    configured_kwh = history.site.batteries[0].capacity_kwh
    efficiencies = sorted({*sweeps.efficiencies, *SWEPT_EFFICIENCIES * sweeps.usual})
    capacities_kwh = sorted({*sweeps.capacities_kwh, *(configured_kwh * size for size in SWEPT_SIZES * sweeps.usual)})
    with progress("Replaying") as show:
        result = study(Replay(history, errors), efficiencies, capacities_kwh, show)
    print(*result.remarks(), sep="\n", file=sys.stderr)
    print(json.dumps(result.figures()) if as_json else market_table(result), flush=True)
    write_report(report, lambda: market_report(result))
