"""`network flow`."""

import numpy as np

from gateway.studies.network.model import Network
from gateway.studies.network.verdict import LimitCheck, NetworkStudy, rounded
from optimizer.aliases import Progress


def study_flow(network: Network, report: Progress) -> NetworkStudy:
    verdict = LimitCheck.of(network, network.load_kva, report)
    flow = verdict.flow
    figures = verdict.summary() | {
        "violation_list": verdict.violations(),
        "by_period": {"losses_kw": rounded(flow.losses_kw, 4), "grid_kw": rounded(flow.supply_kw, 4)},
    }
    for key, names, unit, values, places in (
        ("buses", network.buses, "voltage_pu", flow.voltages_pu, 6),
        ("branches", network.branches, "loading_percent", flow.loading_percent, 3),
    ):
        known = ((name, row) for name, row in zip(names, values, strict=True) if not np.isnan(row).all())
        figures[key] = {name: {unit: rounded(row, places)} for name, row in known}
    return NetworkStudy(figures, verdict)
