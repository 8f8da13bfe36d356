"""`network flow`: the AC power flow of a grid as it is."""

import numpy as np

from gateway.studies.network.model import Network
from gateway.studies.network.verdict import LimitCheck, NetworkStudy, rounded
from optimizer.aliases import Progress


def study_flow(network: Network, report: Progress) -> NetworkStudy:
    """Return the voltages, loading, losses and violations in every period."""
    limit_check = LimitCheck.of(network, network.load_kva, report)
    flow = limit_check.flow
    figures = limit_check.summary() | {
        "violation_list": limit_check.violations(),
        "by_period": {"losses_kw": rounded(flow.losses_kw, 4), "grid_kw": rounded(flow.supply_kw, 4)},
    }
    for key, names, unit, values, decimals in (
        ("buses", network.buses, "voltage_pu", flow.voltages_pu, 6),
        ("branches", network.branches, "loading_percent", flow.loading_percent, 3),
    ):
        known = ((name, row) for name, row in zip(names, values, strict=True) if not np.isnan(row).all())
        figures[key] = {name: {unit: rounded(row, decimals)} for name, row in known}
    return NetworkStudy(figures, limit_check)
