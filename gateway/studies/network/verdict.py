"""Checks a power flow against the grid's limits, and holds the result of a study."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gateway.base.times import seconds_of
from gateway.studies.network.engine import Flow
from gateway.studies.network.model import Network
from optimizer.aliases import Figures, Progress
from optimizer.network.grid import Array

MOST_LISTED = 10_000  # violations
_KINDS = ("undervoltage", "overvoltage", "overload")
_TOLERANCE = 1e-6


def rounded(values: Array | float, decimals: int) -> Any:
    """Round a number or an array for JSON. NaN and infinity, which JSON lacks, become None."""
    values = np.round(values, decimals) + 0.0
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


@dataclass(frozen=True)
class LimitCheck:
    """An AC power flow of some periods, compared with the limits on voltage and loading."""

    network: Network
    flow: Flow
    periods: Array

    @classmethod
    def of(cls, network: Network, load_kva: Array, report: Progress, periods: Array | None = None) -> "LimitCheck":
        """Run the power flow for this load. `periods` says which periods `load_kva` has, if not all."""
        periods = np.arange(network.times.periods) if periods is None else periods
        return cls(network, network.flow(load_kva, report, periods), periods)

    @cached_property
    def excess(self) -> tuple[Array, Array, Array]:
        """The undervoltage and overvoltage in pu, and the overload as a share of the rating.

        Each is by bus or branch and by period, and is negative within the limit.
        """
        lowest_pu, highest_pu, loading_percent = self.network.bounds[:, self.periods]
        voltages_pu = self.flow.voltages_pu
        return lowest_pu - voltages_pu, voltages_pu - highest_pu, (self.flow.loading_percent - loading_percent) / 100

    @property
    def count(self) -> int:
        """The number of violations, counting each bus or branch in each period."""
        return sum(int((excess > _TOLERANCE).sum()) for excess in self.excess)

    def violations(self) -> list[Figures]:
        """List the violations in order of time, keeping only the worst `MOST_LISTED`."""
        found = [np.nonzero(excess > _TOLERANCE) for excess in self.excess]
        kinds, (elements, columns) = (
            np.repeat(range(3), [len(indices[0]) for indices in found]),
            np.concatenate(found, 1),
        )
        sizes = np.concatenate([excess[indices] for excess, indices in zip(self.excess, found, strict=True)])
        worst = np.argsort(-sizes, kind="stable")[:MOST_LISTED]
        return [
            self._violation(kinds[i], elements[i], columns[i]) for i in worst[np.argsort(columns[worst], kind="stable")]
        ]

    def _violation(self, kind: int, element: int, column: int) -> Figures:
        network, period = self.network, self.periods[column]
        limit, found = float(network.bounds[kind, period]), {"start": network.start(period), "kind": _KINDS[kind]}
        if _KINDS[kind] == "overload":
            percent = round(float(self.flow.loading_percent[element, column]), 3)
            return found | {"branch": network.branches[element], "loading_percent": percent, "limit_percent": limit}
        voltage_pu = round(float(self.flow.voltages_pu[element, column]), 6)
        return found | {"bus": network.buses[element], "voltage_pu": voltage_pu, "limit_pu": limit}

    def summary(self) -> Figures:
        flow = self.flow
        return {
            "violations": self.count,
            "min_voltage_pu": rounded(np.nanmin(flow.voltages_pu), 6),
            "max_voltage_pu": rounded(np.nanmax(flow.voltages_pu), 6),
            "max_loading_percent": rounded(np.nanmax(flow.loading_percent, initial=0), 3),
            "losses_kw": rounded(flow.losses_kw.mean(), 4),
            "losses_kwh": rounded(flow.losses_kw.sum() * self.network.hours, 4),
        }

    def check(self, modelled_pu: Array) -> Figures:
        """Return the `ac_check` figures, with the largest error in the node voltages that an optimiser expected."""
        error_pu = np.nanmax(abs(self.network.at_buses(modelled_pu) - self.flow.voltages_pu))
        return self.summary() | {"max_voltage_error_pu": rounded(error_pu, 7), "violation_list": self.violations()}


def overshoot(violation: Figures) -> float:
    """Return how far a violation exceeds its limit, in pu or as a share of the rating."""
    if "bus" in violation:
        return float(abs(violation["voltage_pu"] - violation["limit_pu"]))
    return float(violation["loading_percent"] - violation["limit_percent"]) / 100


def joined(checks: list[Figures]) -> Figures:
    """Merge several checks into the first, with the worst values of all.

    A violation that several have counts once, at its worst.
    """
    worst = {key: max(check[key] for check in checks) for key in checks[0] if key.startswith("max_")}
    worst["min_voltage_pu"] = min(check["min_voltage_pu"] for check in checks)
    found = sorted((violation for check in checks for violation in check["violation_list"]), key=overshoot)
    distinct = {(one["start"], one["kind"], one.get("bus"), one.get("branch")): one for one in found}
    listed = sorted(distinct.values(), key=overshoot)[-MOST_LISTED:]
    listed.sort(key=lambda one: seconds_of(one["start"]) if one["start"] else 0)
    count = max(len(distinct), *(check["violations"] for check in checks))
    return checks[0] | worst | {"violations": count, "violation_list": listed}


@dataclass(frozen=True)
class NetworkStudy:
    """The result of a study: its figures, and the power flows before and after, which its report draws."""

    figures: Figures
    before: LimitCheck
    after: LimitCheck | None = None

    def as_json(self) -> Figures:
        network = self.before.network
        span = {"start": network.start(0), "step_minutes": network.times.step_minutes, "periods": network.times.periods}
        return span | self.figures
