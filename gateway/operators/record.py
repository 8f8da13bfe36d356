"""Every limit, request and order as rows: who sent it, the answer, and what was measured."""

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
    """Times are seconds since 1970."""
    for dealing in operator_requests.all_of(db):
        if read := {"capacity": _limit, "request": _request, "order": _order}.get(dealing.kind):
            common = {"received": dealing.received_s, "sender": dealing.sender, "id": dealing.id}
            yield from (common | row for row in read(db, site, dealing))


def _limit(db: LedgerConnection, site: SiteFile, dealing: OperatorRequest) -> Iterator[Row]:
    body = dealing.body
    node, way = groups(site).get(body["group_id"]), int(body["type"].endswith("GENERATION"))
    devices = [] if node is None else devices_of(site, node)
    for block in body["forecasted_blocks"]:
        start_s, end_s = seconds_of(block["start_time"]), seconds_of(block["end_time"])
        booked = quarters_kwh(db, devices, start_s, end_s)
        inside_kwh = [kwh[way] for at_s, kwh in booked.items() if start_s <= at_s <= end_s - QUARTER_S]
        yield {
            "kind": f"{body['type'].lower()}_limit",
            "status": dealing.answer,
            "group": body["group_id"],
            "start": start_s,
            "end": end_s,
            "phase": block["phase"],
            "unit": block["unit"],
            "requested": abs(block["capacity"]),
            "accepted": abs(block["capacity"]),
            "measured_kw": round((1 - 2 * way) * 4 * max(inside_kwh), 3) + 0.0 if inside_kwh else None,
        }


def _request(db: LedgerConnection, site: SiteFile, dealing: OperatorRequest) -> Iterator[Row]:
    answer, promised_s = delivered(db, site, dealing, []), {row[0] for row in dealing.terms["claims"]}
    for place, period in enumerate(answer["periods"]):
        start_s = seconds_of(period["start"])
        yield {
            "kind": period["direction"],
            "status": "overruled" if period["overruled"] else answer["status"],
            "start": start_s,
            "end": start_s + QUARTER_S,
            "unit": "KW",
            "requested": period["requested_kw"],
            "accepted": period["available_kw"] if start_s in promised_s else 0.0,
            "baseline_kw": period["baseline_kw"],
            "measured_kw": period["measured_kw"],
            "delivered_kwh": period["delivered_kw"] and period["delivered_kw"] / 4,
            "cost": None if place else answer["cost"],
        }


def _order(db: LedgerConnection, site: SiteFile, dealing: OperatorRequest) -> Iterator[Row]:
    answer, bound = dealing.answer, [row for rows in dealing.terms.values() for row in rows]
    size_kw = dealing.body.get("power_kw", answer.get("export_limit_kw"))
    yield {key: answer.get(key) for key in ("status", "baseline_kw", "measured_kw", "delivered_kwh")} | {
        "kind": answer["action"],
        "start": dealing.received_s,
        "end": bound[0][1] if bound else seconds_of(answer["end"]),
        "unit": "KW",
        "requested": size_kw,
        "accepted": size_kw if bound else 0.0,
    }
