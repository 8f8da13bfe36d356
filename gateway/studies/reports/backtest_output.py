"""Formats a backtest's result as a table for the terminal, and as an HTML report for the site's owner."""

from collections.abc import Iterable
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from gateway.control import site_limits
from gateway.forecast.local_time import day_and_hour
from gateway.studies.backtest.case import Case
from gateway.studies.backtest.compare import STRATEGIES, Comparison
from gateway.studies.backtest.outcome import SHORT_KWH
from gateway.studies.reports.report import Report
from gateway.studies.reports.style import BEST_POSSIBLE, BLACK, OURS, PLAINEST, RED, SIMPLER, date_axis
from gateway.studies.reports.text_table import text_table
from optimizer.timegrid import QUARTER_S
from optimizer.wiring import CONNECTION

_LINES: dict[str, dict[str, Any]] = {
    "unmanaged": PLAINEST,
    "equal_share": SIMPLER,
    "sitegate": OURS,
    "perfect_foresight": BEST_POSSIBLE,
}
_ROWS = {
    "total_cost": ("Total cost", ",.2f"),
    "bill": ("of it, the electricity bill", ",.2f"),
    "unserved_cost": ("of it, energy that cars missed", ",.2f"),
    "borrowed_cost": ("Cost of refilling stores at the end", ",.2f"),
    "unmet_heat_kwh": ("Heat not delivered, kWh", ",.1f"),
    "delivered_kwh": ("Delivered to cars, kWh", ",.1f"),
    "sessions_short": ("Sessions left short", ",d"),
    "worst_session_short_kwh": ("Worst session's shortfall, kWh", ",.1f"),
    "worst_driver_short_kwh": ("Worst driver's shortfall, kWh", ",.1f"),
    "peak_kw": ("Highest quarter, kW", ",.1f"),
    "limit_violations": ("Quarters over a limit", ",d"),
}
_SHOWN_QUARTERS = 3 * 96


def _rows(result: Comparison) -> list[list[str]]:
    """Return the table of strategies, without the rows that do not apply to this site."""
    wanted = [key for key in _ROWS if result.case.visits or not any(w in key for w in ("short", "deliv", "unserved"))]
    for key in ("borrowed_cost", "unmet_heat_kwh"):
        if not any(outcome.figures[key] for outcome in result.outcomes.values()):
            wanted.remove(key)
    body = [
        [_ROWS[key][0], *(format(o.figures[key], _ROWS[key][1]) for o in result.outcomes.values())] for key in wanted
    ]
    return [["", *STRATEGIES.values()], *body]


def _period(case: Case) -> str:
    first, last = (datetime.fromtimestamp(time_s, case.site.zone) for time_s in (case.start_s, case.end_s - 1))
    cars = f": {len(case.visits):,} sessions, after {len(case.history):,} to learn from" if case.site.chargers else ""
    return f"{first:%Y-%m-%d} to {last:%Y-%m-%d}{cars}"


def _headlines(result: Comparison) -> list[tuple[str, str]]:
    """Return the main results, each as a value and its label."""
    ours, saving = result.outcomes["sitegate"].figures, result.saving("sitegate")
    lines = [(f"{abs(saving):,.2f}", f"{'saved' if saving >= 0 else 'lost'} against equal sharing")]
    if (share := result.share_of_possible) is not None:
        lines.append((f"{share:.0%}", "of what perfect foresight would save"))
    if result.requested_kwh:
        lines.append((f"{ours['delivered_kwh'] / result.requested_kwh:.2%}", "of the cars' energy delivered"))
    return [*lines, (f"{ours['limit_violations']:,}", "quarters over a limit")]


def backtest_table(result: Comparison) -> str:
    summary = "; ".join(map(" ".join, _headlines(result)))
    return "\n".join(
        [
            f"{result.case.site.site.name}, {_period(result.case)}",
            "",
            text_table(_rows(result)),
            "",
            f"sitegate: {summary}.",
        ]
    )


def backtest_report(result: Comparison) -> str:
    """Return the HTML report of a backtest."""
    case = result.case
    report = Report(f"What sitegate would have done at {case.site.site.name}", _period(case))
    report.figures(_headlines(result))
    report.section(
        "Four ways to run the same days",
        "Unmanaged, every car charges at once and no limit is kept. Equal sharing keeps the limits and ignores prices."
        " sitegate knows only the past and the prices published so far. Perfect foresight knows everything beforehand:"
        " no real system can match it. Costs are in the tariff's currency.",
    )
    report.table(_rows(result))
    report.section("The saving, day by day", "Against equal sharing, after paying for any energy that cars missed.")
    report.chart(partial(_draw_saving, result))
    report.section("The average day", "The saving comes from moving consumption to where the price is low.")
    report.chart(partial(_draw_average_day, result), (1.4, 3))
    report.section("The busiest days", "Power from the grid in each quarter of an hour.")
    report.chart(partial(_draw_busiest_days, result))
    if (short_kwh := result.outcomes["sitegate"].short_kwh).max(initial=0) >= SHORT_KWH:
        report.section(
            "Who paid for it",
            "A car that leaves unusually early can be caught waiting. These sessions missed the most with sitegate."
            " A driver who states a departure is planned for by that instead.",
        )
        worst = [index for index in np.argsort(-short_kwh)[:8] if short_kwh[index] >= SHORT_KWH]
        header = ["Charger", "Arrived", "Stayed, hours", "Wanted, kWh", "Missed, kWh"]
        report.table([header, *(_session_row(case, int(index), short_kwh[index]) for index in worst)])
    report.section("The data", *(result.remarks() or ["Nothing had to be mended or left out."]))
    report.section(
        "What a replay cannot show",
        "Each car wants what it got at the time, and takes the charger's full power until it has that. Every device"
        " obeys at once. Battery wear is planned for, but is not in these costs. Other days will have other prices.",
    )
    return report.html()


def _session_row(case: Case, index: int, short_kwh: float) -> list[str]:
    visit = case.visits[index]
    arrival, hours = (
        datetime.fromtimestamp(visit.arrival_s, case.site.zone),
        (visit.departure_s - visit.arrival_s) / 3600,
    )
    return [
        visit.charger,
        f"{arrival:%a %Y-%m-%d %H:%M}",
        f"{hours:.1f}",
        f"{visit.energy_kwh:.1f}",
        f"{short_kwh:.1f}",
    ]


def _starts_s(case: Case) -> range:
    return range(case.start_s, case.end_s, QUARTER_S)


def _local(case: Case, times_s: Iterable[int]) -> list[datetime]:
    return [datetime.fromtimestamp(time_s, case.site.zone).replace(tzinfo=None) for time_s in times_s]


def _draw_saving(result: Comparison, panel: Any) -> None:
    """Plot the cumulative saving against equal sharing."""
    case, equal_share_costs = result.case, result.outcomes["equal_share"].costs
    # At midnights only: within a day, a cost that is put off would look like a saving.
    ends = sorted({0, *(np.flatnonzero(np.diff(day_and_hour(_starts_s(case), case.site.zone)[0])) + 1), case.quarters})
    moments = _local(case, [case.start_s + QUARTER_S * int(end) for end in ends])
    for name in ("sitegate", "perfect_foresight"):
        saved = np.concatenate(([0], np.cumsum(equal_share_costs - result.outcomes[name].costs)))
        panel.plot(moments, saved[ends], label=STRATEGIES[name], **_LINES[name])
    panel.set_ylabel("Saved so far")
    date_axis(panel)


def _draw_average_day(result: Comparison, prices: Any, power: Any) -> None:
    """Plot the mean price and each strategy's mean grid power, by time of day."""
    case = result.case
    quarters = (4 * day_and_hour(_starts_s(case), case.site.zone)[1]).astype(int)
    counts, edges = np.maximum(1, np.bincount(quarters, minlength=96)), np.arange(97) / 4
    buy = [site_limits.buy_price(case.site, case.series, time_s) for time_s in _starts_s(case)]
    prices.stairs(np.bincount(quarters, buy, 96) / counts, edges, baseline=None, color=BLACK)
    prices.set_ylabel("Price per kWh")
    for name, outcome in result.outcomes.items():
        mean_kw = np.bincount(quarters, outcome.run.grid_kw, 96) / counts
        power.stairs(mean_kw, edges, baseline=None, label=STRATEGIES[name], **_LINES[name])
    power.set(ylabel="kW from the grid", xlim=(0, 24))
    power.set_xticks(range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)])


def _draw_busiest_days(result: Comparison, panel: Any) -> None:
    """Plot the grid power on the three days around the unmanaged site's peak."""
    case, highest = result.case, int(np.argmax(result.outcomes["unmanaged"].run.grid_kw))
    first = max(0, min(highest // 96 * 96 - 96, case.quarters - _SHOWN_QUARTERS))
    part = slice(first, first + _SHOWN_QUARTERS)
    moments = _local(case, _starts_s(case)[part])
    for name in ("unmanaged", "equal_share", "sitegate"):
        grid_kw = result.outcomes[name].run.grid_kw[part]
        panel.step(moments, grid_kw, where="post", label=STRATEGIES[name], **_LINES[name])
    limits_kw = [site_limits.limits_now_kw(case.site, case.series, s).get(CONNECTION) for s in _starts_s(case)[part]]
    if any(limits_kw):
        panel.step(moments, np.array(limits_kw, dtype=float), "--", where="post", color=RED, label="Import limit")
    panel.set_ylabel("kW from the grid")
    date_axis(panel)
