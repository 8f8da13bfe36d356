"""Reads the metered energy of a part of the site, for OSCP measurements and for delivery reports."""

from gateway.ledger.database import LedgerConnection
from gateway.ledger.energy import load_counter
from gateway.ledger.energy_queries import group_totals
from gateway.sitefile.schema import SiteFile
from optimizer.timegrid import QUARTER_S
from optimizer.wiring import CONNECTION


def devices_of(site: SiteFile, node: str) -> list[str]:
    """Return the devices that measure a part of the site: its meter, or else all assets that are connected to it."""
    meters = [m.id for m in site.meters if m.role != "other" and (m.circuit or CONNECTION) == node]
    return meters or [a.id for a in site.assets if node == CONNECTION or node in site.circuits_above(a.circuit)]


def quarters_kwh(
    db: LedgerConnection, devices: list[str], from_s: float, to_s: float
) -> dict[int, tuple[float, float]]:
    """Return the import and export in each booked quarter-hour that overlaps a span. Several devices are netted."""
    totals = group_totals(db, devices, from_s, to_s).items()
    return {
        start_s: (taken, given) if len(devices) == 1 else (max(0, taken - given), max(0, given - taken))
        for start_s, (taken, given) in totals
    }


def meter_kw(db: LedgerConnection, site: SiteFile, start_s: float) -> float | None:
    """Return the grid meter's mean power in a quarter-hour, or None until it has counted to that quarter-hour's end."""
    meter = site.grid_meter
    counter = meter and (load_counter(db, meter.id, "import") or load_counter(db, meter.id, "export"))
    if not meter or not counter or counter.time_s < start_s + QUARTER_S:
        return None
    kwh = quarters_kwh(db, [meter.id], start_s, start_s + QUARTER_S).get(int(start_s))
    return None if kwh is None else round((kwh[0] - kwh[1]) * 3600 / QUARTER_S, 3)
