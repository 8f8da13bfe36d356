"""Completes the answer to a request or an order with what the grid meter has measured since."""

from collections.abc import Iterable, Sequence
from typing import Any

from gateway.base.times import seconds_of
from gateway.ledger.database import LedgerConnection
from gateway.ledger.operator_requests import OperatorRequest
from gateway.operators.commitments import Commitment, settle
from gateway.operators.metering import meter_kw
from gateway.sitefile.schema import SiteFile


def delivered(
    db: LedgerConnection,
    site: SiteFile,
    request: OperatorRequest,
    standing: Sequence[Commitment],
    metered: Sequence[float] | None = None,
) -> dict[str, Any]:
    """Return the stored answer, with the measured power and the delivered energy added.

    A request is measured by the ledger's quarter-hours, and checked against the `standing` commitments for having been
    overruled. An order need not begin or end with a quarter-hour, so `metered` gives its grid energy in kW seconds and
    the seconds that were measured.
    """
    answer: dict[str, Any] = request.answer
    commitments = {
        commitment.start_s: commitment for commitment in (Commitment(*row) for row in request.terms.get("claims", ()))
    }
    if request.kind == "order":
        return _order_delivered(answer, commitments.values(), metered)
    periods = []
    for period in answer["periods"]:
        start_s = seconds_of(period["start"])
        commitment, measured_kw = commitments.get(start_s), meter_kw(db, site, start_s)
        simultaneous = [other for other in standing if other.start_s <= start_s < other.end_s]
        overruled = period["overruled"] or bool(
            commitment and simultaneous and settle(simultaneous).direction != commitment.direction
        )
        moved_kw = None if measured_kw is None else round(_moved_kw(commitment, measured_kw), 3) if commitment else 0.0
        periods.append(period | {"overruled": overruled, "measured_kw": measured_kw, "delivered_kw": moved_kw})
    known_kw = [period["delivered_kw"] for period in periods if period["delivered_kw"] is not None]
    return answer | {"periods": periods, "delivered_kwh": round(sum(known_kw) / 4, 3) if known_kw else None}


def _order_delivered(
    answer: dict[str, Any], commitments: Iterable[Commitment], metered: Sequence[float] | None
) -> dict[str, Any]:
    if not metered:
        return {"measured_kw": None, "delivered_kwh": None} | answer
    kw_seconds, seconds = metered
    mean_kw = kw_seconds / seconds
    moved_kwh = [_moved_kw(commitment, mean_kw) * seconds / 3600 for commitment in commitments]
    return answer | {"measured_kw": round(mean_kw, 3), "delivered_kwh": round(moved_kwh[0], 3) if moved_kwh else None}


def _moved_kw(commitment: Commitment, measured_kw: float) -> float:
    """Return the delivered change of power, which is at least zero and at most what was committed."""
    return abs(commitment.up_kw) * min(1.0, max(0.0, (commitment.baseline_kw - measured_kw) / commitment.up_kw))
