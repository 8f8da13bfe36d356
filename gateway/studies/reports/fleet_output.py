"""Formats the results of the fleet commands for the terminal."""

from gateway.studies.reports.text_table import text_table
from optimizer.aliases import Figures

_MOST_SITES = 30
_SCENARIOS = {"baseline": "Nothing done", "large_units_only": "Large units only", "sitegate": "sitegate"}
_KPIS = {
    "violations": "Periods over a zone's limit",
    "congestion_reduction_a": "Congestion removed, A",
    "curtailed_kwh": "Curtailed, kWh",
    "units_affected": "Units curtailed",
    "activations_max": "Activations of a unit: most",
    "activations_min": "  least",
    "activations_mean": "  mean",
    "activations_mode": "  mode",
    "load_increase_kw": "Load raised, kW",
    "appliances_increased": "  by appliances",
    "load_reduction_kw": "Load lowered, kW",
    "appliances_reduced": "  by appliances",
    "import_kwh": "Imported, kWh",
    "reverse_flow_kwh": "Reverse flow, kWh",
    "peak_exchange_kw": "Highest exchange, kW",
    "rms_exchange_kw": "Exchange, root mean square, kW",
}


def _shortfalls(figures: Figures) -> str:
    lines = ["Short: {subject}, by {shortfall_kwh:.2f} kWh from {start:.16}".format(**s) for s in figures["shortfalls"]]
    return "\n".join(lines) or "Nothing falls short."


def _constraint_tables(figures: Figures) -> list[str]:
    """Return the tables of zones and of requests, and a remark on the sites that are in no zone."""
    zones = [
        [name, *(f"{min(zone[key]):.1f} to {max(zone[key]):.1f}" for key in ("baseline_kw", "power_kw"))]
        for name, zone in figures["zones"].items()
    ]
    requests = [
        [r["id"], *(f"{r[key]:.2f}" for key in ("requested_kwh", "available_kwh", "overruled_kwh"))]
        for r in figures["requests"]
    ]
    tables = (
        (["Zone", "Each on its own, kW", "Together, kW"], zones),
        (["Request", "Asked, kWh", "Available", "Overruled"], requests),
    )
    unzoned = figures["in_no_zone"] if zones else []
    remarks = [f"In no zone, and so under no limit: {', '.join(unzoned[:_MOST_SITES])}"] * bool(unzoned)
    return [text_table([head, *rows]) for head, rows in tables if rows] + remarks


def plan_text(figures: Figures) -> str:
    """Format the result of `fleet plan`, listing the sites with the highest payments."""
    keys = ("baseline_cost", "cost", "extra_cost", "payment")
    dearest = sorted(figures["sites"].items(), key=lambda item: -item[1]["payment"])[:_MOST_SITES]
    rows = [[name, *(f"{round(site[key], 2) + 0.0:.2f}" for key in keys)] for name, site in dearest]
    totals = (
        figures["baseline_objective"],
        figures["objective"],
        figures["objective"] - figures["baseline_objective"],
        figures["payments"],
    )
    rows.append([f"All {len(figures['sites'])} sites", *(f"{round(total, 2) + 0.0:.2f}" for total in totals)])
    method = f"Solved in {figures['plan_seconds']:.1f} s"
    if rounds := figures["rounds"]:
        residuals = "{primal_kw:.2f} kW and {dual_price:.2g} a kWh".format(**rounds[-1])
        method += f" and {len(rounds)} rounds, whose last residuals were {residuals}"
    if figures["gap"] is not None:
        method += f". No plan can be more than {figures['gap']:.2f} cheaper"
    table = text_table([["Site", "On its own", "Together", "Extra", "Payment"], *rows])
    return "\n\n".join([table, *_constraint_tables(figures), f"{_shortfalls(figures)}\n{method}."])


def congestion_text(figures: Figures) -> str:
    """Format the result of `fleet relieve` or `fleet balance`."""
    kpis = figures["kpis"]
    rows = [
        [title, *(f"{kpis[scenario][key]:g}" for scenario in _SCENARIOS)]
        for key, title in _KPIS.items()
        if key in kpis["sitegate"]
    ]
    ignored = "\nThe file's requests are left out; `fleet plan` serves them." * bool(figures["ignored_requests"])
    return f"{text_table([['', *_SCENARIOS.values()], *rows])}\n\n{_shortfalls(figures)}{ignored}"


def dispatch_text(figures: Figures) -> str:
    """Format the result of `fleet dispatch`."""
    silent = [
        f"{name} takes no part, and is counted as last known: {cause}" for name, cause in figures["silent"].items()
    ]
    silent += [
        f"{r['outside_kwh']:g} kWh of the request {r['id']} lie before the next quarter, or beyond --hours."
        for r in figures["requests"]
        if r["outside_kwh"]
    ]
    sent = f"Sent in {figures['rounds']} rounds. The sites' plans cost {figures['payments']:.2f} more."
    if uncapped := sum(not site["capped"] for name, site in figures["sites"].items() if name not in figures["silent"]):
        sent += (
            f"\n{uncapped} sites have no group_id, so nothing holds them in the quarters that they were not asked for."
        )
    ending = sent if figures["sent"] else "Nothing was sent, so this is an estimate that leaves out any rebound."
    return "\n\n".join([*_constraint_tables(figures), "\n".join([*silent, _shortfalls(figures), ending])])
