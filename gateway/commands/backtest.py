"""`sitegate backtest`."""

import json
import sys
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from gateway.backtest.case import Sources, load_case
from gateway.backtest.compare import STRATEGIES, compare
from gateway.commands.outputs import check_output
from gateway.sitefile.load import load_site
from gateway.views.backtest_output import backtest_report, backtest_table
from optimizer.solver.highs import SolverError


def run_backtest(path: Path, sources: Sources, report: Path | None, *, as_json: bool) -> None:
    report = report or (None if as_json else Path(f"{path.stem}-backtest.html"))
    check_output(report, [".html"])
    case = load_case(load_site(path), sources)
    for remark in case.remarks():
        print(f"{sources.sessions or path}: {remark}", file=sys.stderr)
    with Progress(console=Console(stderr=True), refresh_per_second=2) as progress:
        bars = {name: progress.add_task(title, total=case.end_s - case.start_s) for name, title in STRATEGIES.items()}
        try:
            result = compare(case, lambda name, time_s: progress.update(bars[name], completed=time_s - case.start_s))
        except SolverError as error:
            raise SystemExit(f"sitegate: {error}") from None
    print(json.dumps(result.as_json()) if as_json else backtest_table(result), flush=True)
    if report:
        report.write_text(backtest_report(result), encoding="utf-8")
        print(f"The report is in {report}", file=sys.stderr)
