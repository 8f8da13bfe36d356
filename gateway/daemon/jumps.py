"""Corrects the times in the ledger after a jump of the clock, in one transaction."""

from gateway.ledger import operator_requests
from gateway.ledger.database import LedgerConnection
from gateway.ledger.retime import retime, rewind
from gateway.ledger.session_queries import running_sessions
from gateway.ledger.state import (
    delete_state,
    delete_state_group,
    delete_state_if_after,
    get_state,
    put_state,
    shift_state_time,
)
from gateway.planning import overrides
from gateway.runtime.timekeeper import Jump


def correct(db: LedgerConnection, jump: Jump, was_s: float) -> None:
    """Move what was booked under a wrong time, and drop the state that depends on it. `was_s` is the old time."""
    by_s, since_s = jump
    _note_session_ages(db, jump)
    if since_s is not None:
        retime(db, since_s, by_s)
        delete_state_group(db, "stated")  # a departure was stated by the wrong time
        shift_state_time(db, "peak_so_far", "time_s", since_s, by_s)
    rewind(db, was_s + by_s)
    for order in operator_requests.still_open(db):  # an order lasts for its minutes, whatever the time is
        if order.kind == "order":
            terms = {
                key: [[row[0] + by_s, row[1] + by_s, *row[2:]] for row in rows] for key, rows in order.terms.items()
            }
            operator_requests.save(db, order._replace(terms=terms, open_until_s=(order.open_until_s or 0) + by_s))
            operator_requests.shift_received(db, order, by_s)
    delete_state(db, overrides.STORED_AS)
    delete_state_group(db, "heater")
    delete_state_if_after(db, "oscp/measured", "until_s", was_s + by_s)


def _note_session_ages(db: LedgerConnection, jump: Jump) -> None:
    """Store each running session's start by the new time, since a relative profile counts from it."""
    before, began = get_state(db, "began") or {}, {}
    for session in running_sessions(db):
        was_right = jump.wrong_since_s is not None and session.start_s < jump.wrong_since_s
        began[session.id] = before.get(str(session.id), session.start_s) + (0 if was_right else jump.seconds)
    put_state(db, "began", began)
