"""`sitegate backtest`: replays past days, and compares the gateway with other strategies."""

import json
import sys
from pathlib import Path

from gateway.cli.outputs import report_path, write_report
from gateway.cli.progress import progress
from gateway.sitefile.load import load_site
from gateway.studies.backtest.case import BacktestSources, load_case
from gateway.studies.backtest.compare import STRATEGIES, compare
from gateway.studies.reports.backtest_output import backtest_report, backtest_table


def run_backtest(path: Path, sources: BacktestSources, report: Path | None, *, as_json: bool) -> None:
    """Run a backtest, print its figures and write its report. Remarks on the input go to standard error."""
    report = report_path(report, path, "backtest", as_json=as_json)
    case = load_case(load_site(path), sources)
    for remark in case.remarks():
        print(f"{sources.sessions or path}: {remark}", file=sys.stderr)
    with progress("Replaying") as show:
        span_s = case.end_s - case.start_s
        result = compare(case, lambda name, time_s: show(STRATEGIES[name], (time_s - case.start_s) / span_s))
    print(json.dumps(result.as_json()) if as_json else backtest_table(result), flush=True)
    write_report(report, lambda: backtest_report(result))
