"""Renders the site's state as Prometheus metrics, with the same names and units as in the JSON documents."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from gateway.api.documents import Status

_SITE = {
    "grid_kw": "Power from the grid",
    "load_kw": "The load that is not controlled",
    "cars_kw": "Power to all cars",
    "import_limit_kw": "The import limit in force",
    "export_limit_kw": "The export limit in force",
    "price": "What an imported kWh costs now",
    "session_count": "The number of running charging sessions",
}
_TODAY = {"cost": "The cost of energy since midnight", "saving": "The estimated saving since midnight"}
_DEVICE = {
    "online": "1 if a device is online",
    "power_kw": "A device's power; positive is consuming",
    "soc": "State of charge, from 0 to 1",
    "temperature_c": "A heater's measured temperature",
    "import_kwh_total": "Total energy that a device has imported",
    "export_kwh_total": "Total energy that a device has exported",
}
_SUPPLY = {"voltage_v": "The supply's voltage, as the site file states it"}
_PHASE = {
    "current_a": "A phase's current",
    "estimated": "1 if no meter measures that current",
    "fuse_a": "A phase's fuse rating",
    "usable_a": "The current that a phase is held to",
}
_IMBALANCE = {"current_a": "The highest line current less the lowest", "limit_a": "The limit on that difference"}
_CONNECTOR = {
    "limit_a": "A session's current limit",
    "delivered_kwh": "A session's energy so far",
    "limit_kw": "A DC session's limit at the outlet",
    "outlet_kw": "A DC connector's power at the outlet",
    "soc": "A car's state of charge, from 0 to 1",
    "phases": "The number of phases that a switching charger has been told to use",
}
_DAEMON = {
    "control_step_seconds": "The time that the last control step took",
    "control_age_seconds": "The time since the last control step",
    "plan_seconds": "The time that the last plan took",
    "plan_age_seconds": "The time since the last plan",
    "clock_gap_seconds": "By how much the system's clock is ahead of the gateway's",
    "plans_total": "Plans made",
    "faults_total": "Messages and values that were skipped or refused",
    "ledger_commits_total": "Writes to the ledger",
}
_Row = tuple[Mapping[str, str], Mapping[str, Any]]  # labels, and values by key


def _families(name_prefix: str, meanings: Mapping[str, str], rows: list[_Row]) -> Iterator[Metric]:
    """Yield a metric for each name in `meanings`, with a sample from each row that has a value for it.

    A name that ends in `_total` is a counter, and its value is looked up without that suffix.
    """
    for name, meaning in meanings.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"sitegate_{name_prefix}{name}", meaning, labels=list(rows[0][0]) if rows else [])
        for labels, values in rows:
            if (value := values.get(name.removesuffix("_total"))) is not None:
                family.add_metric(list(labels.values()), float(value))
        yield family


@dataclass
class _Collector:
    """Presents one status as a collector, which is what `prometheus_client` renders."""

    status: Status
    work: Mapping[str, float | None]

    def collect(self) -> Iterator[Metric]:
        site, devices, alarms = self.status["site"], self.status["devices"], self.status["alarms"]
        yield from _families(
            "", {"info": "The version"}, [({"site": site["name"], "version": self.status["version"]}, {"info": 1})]
        )
        yield from _families("", _SITE | _DAEMON, [({}, {**site, **self.work})])
        yield from _families("today_", _TODAY, [({}, site["today"] or {})])
        phases: list[_Row] = [
            (
                {"circuit": fuse["circuit"] or "", "phase": f"L{phase + 1}"},
                {**fuse, "current_a": amps, "estimated": fuse["estimated"][phase]},
            )
            for fuse in site["fuses"]
            if fuse["metered"] or fuse["circuit"]  # the cars alone say nothing of the main fuse
            for phase, amps in enumerate(fuse["current_a"])
        ]
        yield from _families("supply_", _SUPPLY, [({"grid": site["supply"]["grid"]}, site["supply"])])
        yield from _families("phase_", _PHASE, phases)
        yield from _families("imbalance_", _IMBALANCE, [({}, site["imbalance"] or {})])
        yield from _families("device_", _DEVICE, [({"device": d["id"], "kind": d["kind"]}, d) for d in devices])
        connectors: list[_Row] = [
            ({"device": d["id"], "connector": str(c["connector"])}, c) for d in devices for c in d.get("connectors", ())
        ]
        yield from _families("connector_", _CONNECTOR, connectors)
        yield from _families("", {"alarms": "The number of active alarms"}, [({}, {"alarms": len(alarms)})])
        raised: list[_Row] = [({"subject": alarm["subject"], "kind": alarm["kind"]}, {"alarm": 1}) for alarm in alarms]
        yield from _families("", {"alarm": "1 for each active alarm"}, raised)
        yield from ProcessCollector(registry=None).collect()


def metrics(status: Status, work: Mapping[str, float | None]) -> bytes:
    """Return the metrics in Prometheus's text format. `work` holds the daemon's own timings and counters."""
    return generate_latest(_Collector(status, work))
