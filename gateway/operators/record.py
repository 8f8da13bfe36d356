"""Lists every limit, request and order for `sitegate export`: who sent it, the answer, and what was measured."""

from collections.abc import Iterator
from typing import Any

from gateway.base.times import seconds_of
from gateway.ledger import operator_requests
from gateway.ledger.database import LedgerConnection
from gateway.ledger.operator_requests import OperatorRequest
from gateway.operators.capacity import groups
from gateway.operators.delivery import delivered
from gateway.operators.metering import devices_of, quarters_kwh
from gateway.sitefile.schema import SiteFile
from optimizer.timegrid import QUARTER_S

COLUMNS = (
    *("received", "sender", "id", "kind", "status", "group", "start", "end", "phase", "unit"),
    *("requested", "accepted", "baseline_kw", "measured_kw", "delivered_kwh", "cost"),
)
Row = dict[str, Any]


def rows(db: LedgerConnection, site: SiteFile) -> Iterator[Row]:
    """Yield a row for each block of a limit, each quarter-hour of a request, and each order.

    The keys are those of COLUMNS that apply, and times are seconds since 1970.
    """
    for request in operator_requests.all_of(db):
        if read := {"capacity": _limit, "request": _request, "order": _order}.get(request.kind):
            common = {"received": request.received_s, "sender": request.sender, "id": request.id}
            yield from (common | row for row in read(db, site, request))


def _limit(db: LedgerConnection, site: SiteFile, request: OperatorRequest) -> Iterator[Row]:
    """Yield a capacity forecast's blocks, each with the highest quarter-hour mean that was measured within it."""
    body = request.body
    node, direction = groups(site).get(body["group_id"]), int(body["type"].endswith("GENERATION"))
    devices = [] if node is None else devices_of(site, node)
    for block in body["forecasted_blocks"]:
        start_s, end_s = seconds_of(block["start_time"]), seconds_of(block["end_time"])
        booked = quarters_kwh(db, devices, start_s, end_s)
        inside_kwh = [kwh[direction] for quarter_s, kwh in booked.items() if start_s <= quarter_s <= end_s - QUARTER_S]
        yield {
            "kind": f"{body['type'].lower()}_limit",
            "status": request.answer,
            "group": body["group_id"],
            "start": start_s,
            "end": end_s,
            "phase": block["phase"],
            "unit": block["unit"],
            "requested": abs(block["capacity"]),
            "accepted": abs(block["capacity"]),
            "measured_kw": round((1 - 2 * direction) * 4 * max(inside_kwh), 3) + 0.0 if inside_kwh else None,
        }


def _request(db: LedgerConnection, site: SiteFile, request: OperatorRequest) -> Iterator[Row]:
    """Yield a request's quarter-hours. Its cost stands in the first row only."""
    answer, committed_s = delivered(db, site, request, []), {row[0] for row in request.terms["claims"]}
    for place, period in enumerate(answer["periods"]):
        start_s = seconds_of(period["start"])
        yield {
            "kind": period["direction"],
            "status": "overruled" if period["overruled"] else answer["status"],
            "start": start_s,
            "end": start_s + QUARTER_S,
            "unit": "KW",
            "requested": period["requested_kw"],
            "accepted": period["available_kw"] if start_s in committed_s else 0.0,
            "baseline_kw": period["baseline_kw"],
            "measured_kw": period["measured_kw"],
            "delivered_kwh": period["delivered_kw"] and period["delivered_kw"] / 4,
            "cost": None if place else answer["cost"],
        }


def _order(db: LedgerConnection, site: SiteFile, request: OperatorRequest) -> Iterator[Row]:
    answer, terms = request.answer, [row for rows in request.terms.values() for row in rows]
    size_kw = request.body.get("power_kw", answer.get("export_limit_kw"))
    yield {key: answer.get(key) for key in ("status", "baseline_kw", "measured_kw", "delivered_kwh")} | {
        "kind": answer["action"],
        "start": request.received_s,
        "end": terms[0][1] if terms else seconds_of(answer["end"]),
        "unit": "KW",
        "requested": size_kw,
        "accepted": size_kw if terms else 0.0,
    }
