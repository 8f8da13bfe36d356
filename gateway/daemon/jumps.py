"""Brings the ledger into line with a jump of the clock, in one change."""

from sqlite3 import Connection

from gateway.ledger import operator_requests
from gateway.ledger.records import get_state, put_state
from gateway.ledger.retime import retime, rewind
from gateway.planning import overrides
from gateway.runtime.timekeeper import Jump


def correct(db: Connection, jump: Jump, was_s: float) -> None:
    by_s, since_s = jump
    _note_session_ages(db, jump)
    if since_s is not None:
        retime(db, since_s, by_s)
        db.execute("DELETE FROM state WHERE key LIKE 'stated/%'")  # a departure was stated by the wrong time
        moved = "json_set(json, '$.time_s', json_extract(json, '$.time_s') + ?2)"
        db.execute(
            f"UPDATE state SET json = {moved} WHERE key = 'peak_so_far' AND json_extract(json, '$.time_s') >= ?1",
            (since_s, by_s),
        )
    rewind(db, was_s + by_s)
    for order in operator_requests.still_open(db):  # an order lasts for its minutes, whatever the time is
        if order.kind == "order":
            terms = {
                key: [[row[0] + by_s, row[1] + by_s, *row[2:]] for row in rows] for key, rows in order.terms.items()
            }
            operator_requests.save(db, order._replace(terms=terms, open_until_s=(order.open_until_s or 0) + by_s))
            query = "UPDATE dealings SET received_s = received_s + ? WHERE (sender, id, kind) = (?, ?, ?)"
            db.execute(query, (by_s, *order[:3]))
    db.execute("DELETE FROM state WHERE key = ? OR key LIKE 'heater/%'", (overrides.STORED_AS,))
    db.execute("DELETE FROM state WHERE key = 'oscp/measured' AND json_extract(json, '$.until_s') > ?", (was_s + by_s,))


def _note_session_ages(db: Connection, jump: Jump) -> None:
    """A relative lease counts from its session's start, so each running session must keep its true age."""
    before, began = get_state(db, "began") or {}, {}
    for session, start_s in db.execute("SELECT id, start_s FROM sessions WHERE stop_s IS NULL"):
        was_right = jump.wrong_since_s is not None and start_s < jump.wrong_since_s
        began[session] = before.get(str(session), start_s) + (0 if was_right else jump.seconds)
    put_state(db, "began", began)
