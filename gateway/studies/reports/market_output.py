"""Formats a market replay's result as tables for the terminal, and as an HTML report."""

from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from gateway.studies.market.replay import STRATEGIES
from gateway.studies.market.study import MarketStudy, day_volatility
from gateway.studies.reports.report import Report
from gateway.studies.reports.style import BEST_POSSIBLE, BLACK, OURS, PLAINEST, RED, SIMPLER, date_axis
from gateway.studies.reports.text_table import text_table
from optimizer.aliases import Figures
from optimizer.assets.battery_stepper import BatteryStepper
from optimizer.timegrid import QUARTER_HOURS

_BOUND = "balancing_perfect_foresight"
_LINES: dict[str, dict[str, Any]] = {
    "day_ahead": SIMPLER,
    "balancing_without_correction": PLAINEST,
    "balancing": OURS,
    _BOUND: BEST_POSSIBLE,
}
_SWEEPS = {"efficiency": ("efficiency", "Efficiency, each way"), "capacity": ("capacity_kwh", "Capacity, kWh")}


def _shown(result: MarketStudy) -> list[str]:
    """Return the strategies to show. Without a load error there is nothing to correct, so one is left out."""
    return [name for name in STRATEGIES if result.replay.errors.load_kw or name != "balancing_without_correction"]


def _month_rows(result: MarketStudy, figures: Figures) -> list[list[str]]:
    names = _shown(result)

    def row(label: str, values: dict[str, float], volatility: dict[str, float | None] | None = None) -> list[str]:
        swing = "" if not volatility or volatility["logarithmic"] is None else f"{volatility['logarithmic']:.2f}"
        return [label, *(f"{round(values[name]):,}" for name in names), swing]

    return [
        ["", *(STRATEGIES[name] for name in names), "Volatility"],
        *(row(month["month"], month["revenue"], month["volatility"]) for month in figures["months"]),
        row("Revenue, after wear", figures["revenue"], figures["volatility"]),
        row("Wear", figures["wear"]),
        row("Full cycles", figures["cycles"]),
    ]


def _sweep_rows(kind: str, cases: list[Figures]) -> list[list[str]]:
    key, title = _SWEEPS[kind]
    return [
        [title, STRATEGIES["day_ahead"], "Days with a schedule", STRATEGIES["balancing"], "Its cycles"],
        *(
            [
                f"{case[key]:g}",
                f"{case['revenue']['day_ahead']:,.0f}",
                f"{case['scheduled_days_share']:.0%}",
                f"{case['revenue']['balancing']:,.0f}",
                f"{case['cycles']['balancing']:,.0f}",
            ]
            for case in cases
        ),
    ]


def _period(figures: Figures) -> str:
    return f"{figures['first_day']} to {figures['last_day']}: {figures['days']} day{'s' * (figures['days'] > 1)}"


def market_table(result: MarketStudy) -> str:
    figures = result.figures()
    tables = [_month_rows(result, figures), *(_sweep_rows(*sweep) for sweep in result.sweeps.items() if sweep[1])]
    return "\n\n".join([f"{result.replay.history.site.site.name}, {_period(figures)}", *map(text_table, tables)])


def market_report(result: MarketStudy) -> str:
    """Return the HTML report of a market replay."""
    figures, revenue = result.figures(), result.figures()["revenue"]
    report = Report(f"What the battery at {result.replay.history.site.site.name} could have earned", _period(figures))
    report.figures(
        [
            (f"{revenue['day_ahead']:,.0f}", "on the day-ahead market alone"),
            (f"{revenue['balancing']:,.0f}", "with balancing, on what was known at the time"),
            (f"{revenue[_BOUND]:,.0f}", "is the upper bound, which needs every price beforehand"),
        ]
    )
    helped = figures["helping_share"]
    report.section(
        "Revenue by month",
        "All three keep the same day-ahead schedule. Balancing deviates from it where the quarters that have ended"
        " suggest that this pays. No real system can reach the upper bound. Amounts are in the prices' currency,"
        " without VAT, against the same site with no battery.",
        *([] if helped is None else [f"Of the energy that deviated, {helped:.0%} turned out to help the system."]),
    )
    report.table(_month_rows(result, figures))
    report.section("Revenue so far", "Balancing is a bet on each quarter, and loses on some days.")
    report.chart(partial(_draw_cumulative_revenue, result), (3, 1.6))
    report.section("The best day", "The prices, the battery's power, and its charge.")
    report.chart(partial(_draw_best_day, result), (1.8, 1.8, 1.3))
    report.section(
        "Price volatility",
        "For each day, the standard deviation of the day-ahead price's logarithmic returns from hour to hour. Prices of"
        " zero or less have none. The table gives the median day's. A battery earns on such swings.",
    )
    report.chart(partial(_draw_volatility, result))
    for kind, cases in result.sweeps.items():
        if cases:
            report.section(f"With another {kind}", "All else stays as it is, the battery's power too.")
            report.table(_sweep_rows(kind, cases))
    report.section("The data", *(figures["remarks"] or ["Nothing had to be left out."]))
    report.section(
        "What a replay cannot show",
        "The schedule is made on the day-ahead prices as they cleared, and each imbalance price counts as known the"
        " moment its quarter ends. The battery does not move any price. A supplier's share and margin are not"
        " deducted. Other years will have other prices, and more batteries that chase them.",
    )
    return report.html()


def _draw_cumulative_revenue(result: MarketStudy, real: Any, bound: Any) -> None:
    """Plot the revenue so far. The upper bound gets a panel of its own, because it dwarfs the others."""
    ends = [past.date + timedelta(days=1) for past in result.replay.history.days]
    for name in _shown(result):
        earned = np.cumsum([0, *(day[name].revenue for day in result.days)])
        for panel in (bound,) if name == _BOUND else (real, bound):
            label = STRATEGIES[name] if panel is real or name == _BOUND else None
            panel.plot([ends[0] - timedelta(days=1), *ends], earned, label=label, **_LINES[name])
    date_axis(bound)


def _draw_best_day(result: MarketStudy, prices: Any, power: Any, charge: Any) -> None:
    """Plot the prices, power and state of charge on the day when balancing earned most."""
    history = result.replay.history
    past, traded = max(zip(history.days, result.days, strict=True), key=lambda pair: pair[1]["balancing"].revenue)
    edges, storage = QUARTER_HOURS * np.arange(len(past.day.price) + 1), BatteryStepper(past.day.battery)
    for label, values, colour in (
        ("Shortage", history.quarters.shortage[past.part], RED),
        ("Surplus", history.quarters.surplus[past.part], "#e6b000"),
        ("Day-ahead", past.day.price, BLACK),
    ):
        prices.stairs(values, edges, baseline=None, label=label, color=colour)
    for name in ("day_ahead", "balancing"):
        power.stairs(traded[name].battery_kw, edges, baseline=None, label=STRATEGIES[name], **_LINES[name])
        stored_kwh = storage.initial_kwh + np.cumsum([0, *storage.gain_kwh(traded[name].battery_kw, QUARTER_HOURS)])
        charge.plot(edges, 100 * stored_kwh / past.day.battery.capacity_kwh, **_LINES[name])
    prices.set_ylabel("Per kWh")
    power.set_ylabel("kW into it")
    charge.set(ylabel="%", xlabel=f"Hours of {past.date}", xlim=(0, edges[-1]), xticks=range(0, 25, 3))


def _draw_volatility(result: MarketStudy, panel: Any) -> None:
    """Plot each day's day-ahead revenue against its price volatility."""
    pairs = ((day_volatility(past), day) for past, day in zip(result.replay.history.days, result.days, strict=True))
    points = np.array([(found.logarithmic, day["day_ahead"].revenue) for found, day in pairs if found]).reshape(-1, 2)
    panel.scatter(*points.T, s=12, color=_LINES["day_ahead"]["color"])
    panel.set(xlabel="The day's volatility", ylabel="Its day-ahead revenue")
