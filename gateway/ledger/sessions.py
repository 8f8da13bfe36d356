"""Books a charger's OCPP transactions as sessions, however late, repeated or mislabelled their messages are."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from gateway.ledger.counter_history import CounterHistory
from gateway.ledger.database import LedgerConnection
from gateway.ledger.energy import book, load_counter
from gateway.ledger.idle import IdleRegister
from protocols.charging import Sample, Stamp, TransactionEnded, TransactionStarted, is_placeholder

_CLOSING_S = 120  # a last sample may follow the stop by this much
_COLUMNS = "id, connector, tag, transaction_id, start_s, stop_s, meter_start_kwh, sampled"


class SessionRow(NamedTuple):
    """The columns of a session that are needed to match messages to it."""

    id: int
    connector: int
    tag: str
    transaction_id: str
    start_s: float
    stop_s: float | None
    meter_start_kwh: float | None
    sampled: int  # 1 once it has had a reading with a transaction id


class Booked(NamedTuple):
    """The session that a message was booked to, if any, and that session's energy so far."""

    session: SessionRow | None
    energy_kwh: float = 0.0


@dataclass
class ChargerBook:
    """Books one charger's sessions and idle energy. Each public method is meant to run as one change of the store."""

    charger: str
    connectors: int
    rated_kw: float
    remarks: list[str] = field(default_factory=list)  # for the log

    def running(self, db: LedgerConnection) -> list[Booked]:
        """Return the charger's sessions that have not stopped, oldest first."""
        return [self._booked(db, row) for row in self._find(db, "stop_s IS NULL ORDER BY start_s")]

    def start(self, db: LedgerConnection, start: TransactionStarted) -> Booked:
        """Book the start of a transaction. A repeated one returns the session that it opened the first time."""
        stamp, connector = start.stamp, start.evse
        # With a wrong clock, two sessions can claim the same start. Only a running one can then be the same.
        same = "connector = ? AND tag = ? AND meter_start_kwh IS ? AND claimed_start_s IS ? AND "
        same += "(stop_s IS NULL OR meter_start_kwh > 0)" if stamp.corrected else f"start_s >= {stamp.time_s - 60}"
        if repeated := self._find(db, same, connector, start.tag, start.meter_kwh, stamp.claimed_s):
            return self._booked(db, repeated[-1])
        if (session := self._complete(db, start)) is None:
            session = self._open(db, connector, start.tag, stamp, start.meter_kwh, None)
            if start.meter_kwh is not None:
                # Samples may count from the register at the start, or from zero.
                self._history(db, session).begin(stamp.time_s, start.meter_kwh, former_offset_kwh=0.0)
        idle = self._idle(db, connector)
        if start.meter_kwh:
            idle.take(stamp, start.meter_kwh)
        idle.settle(stamp.time_s)
        return self._booked(db, session)

    def sample(self, db: LedgerConnection, connector: int, transaction_id: str | None, sample: Sample) -> Booked:
        """Book one sample, to its session or else to the connector's idle register."""
        stamp, value_kwh = sample.stamp, sample.reading.import_kwh
        if transaction_id is not None:
            session = self._session_of(db, connector, transaction_id, stamp) or self._adopt(
                db, connector, transaction_id, sample
            )
            if value_kwh is None:
                return self._booked(db, session)
            if not session.sampled:
                db.execute("UPDATE sessions SET sampled = 1 WHERE id = ?", (session.id,))
            return self._book_value(db, session, stamp, value_kwh, tagged=True)
        current = self._session_at(db, connector, stamp.time_s)
        if value_kwh is not None and current is None:
            self._idle(db, connector).take(stamp, value_kwh)
        elif (
            value_kwh is not None
            and current
            and not current.sampled
            and self._is_session_register(db, current, stamp, value_kwh)
        ):
            return self._book_value(db, current, stamp, value_kwh)
        return self._booked(db, current)

    def stopping(self, db: LedgerConnection, stop: TransactionEnded) -> SessionRow | None:
        """Return the session that a stop refers to, if that is unambiguous."""
        named = self._find(db, "transaction_id = ? ORDER BY id DESC LIMIT 20", stop.transaction_id)
        if issued_here := [session for session in named if str(session.id) == stop.transaction_id]:
            return issued_here[0]
        if repeated := self._find(
            db,
            "claimed_stop_s IS ? AND meter_stop_kwh IS ? AND stop_s IS NOT NULL",
            stop.stamp.claimed_s,
            stop.meter_kwh,
        ):
            return repeated[-1]
        return self._guess_stopping(db, stop, named)

    def _guess_stopping(
        self, db: LedgerConnection, stop: TransactionEnded, named: list[SessionRow]
    ) -> SessionRow | None:
        """Return the only running session that a stop can refer to. `named` are those with its transaction id."""
        running = self._find(db, "stop_s IS NULL AND start_s <= ?", stop.stamp.time_s)
        running = [session for session in running if session in named] or running
        # A guess must be backed by the meter value, since the stop may belong to a session that was never reported.
        if stop.meter_kwh is not None and (len(running) > 1 or running[:1] != named[:1]):
            fitting = [row for row in running if self._history(db, row).fits(stop.stamp, stop.meter_kwh)]
            running = fitting or [
                row for row in running if self._history(db, row).could_end_at(stop.stamp, stop.meter_kwh)
            ]
        return running[0] if len(running) == 1 else None

    def stop_sample(self, db: LedgerConnection, stop: TransactionEnded, sample: Sample) -> None:
        """Book one of the samples that come with a stop."""
        if sample.reading.import_kwh is not None and (session := self.stopping(db, stop)):
            self._book_value(db, session, sample.stamp, sample.reading.import_kwh)

    def stop(self, db: LedgerConnection, stop: TransactionEnded) -> Booked:
        """Book the end of a transaction with its final meter value. A repeated one changes nothing."""
        session = self.stopping(db, stop)
        if session is None:
            self.remarks.append(f"a stop of the unknown transaction {stop.transaction_id} matches no session")
            if self.connectors == 1 and stop.meter_kwh and self._idle(db, 1).history().fits(stop.stamp, stop.meter_kwh):
                self._idle(db, 1).take(stop.stamp, stop.meter_kwh)
            return Booked(None)
        if db.execute("SELECT stop_reason FROM sessions WHERE id = ?", (session.id,)).fetchone()[0]:
            return self._booked(db, session)
        if stop.meter_kwh is not None:
            self._book_value(db, session._replace(stop_s=None), stop.stamp, stop.meter_kwh, final=True)
        counter = load_counter(db, self.charger, f"session {session.id}")
        stop_s = max(stop.stamp.time_s, counter.time_s if counter else session.start_s)
        db.execute(
            "UPDATE sessions SET stop_s = ?, claimed_stop_s = ?, meter_stop_kwh = ?, stop_reason = ?,"
            " flags = trim(replace(flags, 'missing_stop', '')) WHERE id = ?",
            (stop_s, stop.stamp.claimed_s, stop.meter_kwh, stop.reason, session.id),
        )
        idle = self._idle(db, session.connector)
        idle.forget_between(session.start_s, stop_s)
        if stop.meter_kwh and session.meter_start_kwh != 0:
            idle.take(Stamp(stop_s, stop_s), stop.meter_kwh)
        idle.settle(session.start_s)
        return self._booked(db, session._replace(stop_s=stop_s))

    def vacated(self, db: LedgerConnection, connector: int) -> Booked:
        """Note that a connector is free, and close a session that a restored backup had left running.

        Its stop went to the lost ledger, and until it is closed, the energy since then cannot be booked. Any other
        session stays open, because its stop may still be in the charger's queue.
        """
        restored = self._find(db, "connector = ? AND stop_s IS NULL AND instr(flags, 'restored')", connector)
        return self._booked(db, [self._close(db, session) for session in restored][-1] if restored else None)

    def _close(self, db: LedgerConnection, session: SessionRow) -> SessionRow:
        """End a session at its last reading, and flag it `missing_stop`."""
        counter = load_counter(db, self.charger, f"session {session.id}")
        stop_s = counter.time_s if counter else session.start_s
        db.execute("UPDATE sessions SET stop_s = ? WHERE id = ?", (stop_s, session.id))
        self._flag(db, session, "missing_stop")
        self._idle(db, session.connector).settle(session.start_s)
        return session._replace(stop_s=stop_s)

    def _complete(self, db: LedgerConnection, start: TransactionStarted) -> SessionRow | None:
        """Join a start that arrives after its own samples to the session that those samples opened, if there is one."""
        time_s = start.stamp.time_s
        later = self._find(db, "connector = ? AND start_s >= ? ORDER BY start_s LIMIT 1", start.evse, time_s)
        if not later or start.meter_kwh is None or later[0].meter_start_kwh is not None:
            return None
        if not is_placeholder(later[0].transaction_id):
            return None
        if not (stretch := self._history(db, later[0]).begin_earlier(time_s, start.meter_kwh)):
            return None
        book(db, self.charger, "import", time_s, *stretch[-1])
        db.execute(
            "UPDATE sessions SET tag = ?, start_s = ?, claimed_start_s = ?, meter_start_kwh = ?, transaction_id = id,"
            " flags = trim(replace(flags, 'missing_start', '')) WHERE id = ?",
            (start.tag, time_s, start.stamp.claimed_s, start.meter_kwh, later[0].id),
        )
        return self._find(db, "id = ?", later[0].id)[0]

    def _open(
        self,
        db: LedgerConnection,
        connector: int,
        tag: str,
        stamp: Stamp,
        meter_kwh: float | None,
        transaction_id: str | None,
    ) -> SessionRow:
        """Insert a session. An earlier one that still runs on the connector is closed and flagged `missing_stop`."""
        for stale in self._find(db, "connector = ? AND stop_s IS NULL AND start_s <= ?", connector, stamp.time_s):
            self._close(db, stale)
        session_id = db.execute(
            "INSERT INTO sessions (charger, connector, tag, start_s, claimed_start_s, meter_start_kwh)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            (self.charger, connector, tag, stamp.time_s, stamp.claimed_s, meter_kwh),
        ).lastrowid
        db.execute("UPDATE sessions SET transaction_id = coalesce(?, id) WHERE id = ?", (transaction_id, session_id))
        session = self._find(db, "id = ?", session_id)[0]
        if stamp.corrected:
            self._flag(db, session, "time_corrected")
        return session

    def _adopt(self, db: LedgerConnection, connector: int, transaction_id: str, sample: Sample) -> SessionRow:
        """Open a session for a sample whose start was never reported.

        It counts from its first reading, never from zero.
        """
        idle, value_kwh = self._idle(db, connector), sample.reading.import_kwh
        if value_kwh and idle.history().fits(sample.stamp, value_kwh):
            idle.take(sample.stamp, value_kwh)
        session = self._open(db, connector, "", sample.stamp, None, transaction_id)
        self._flag(db, session, "missing_start")
        idle.settle(session.start_s)
        return session

    def _session_of(self, db: LedgerConnection, connector: int, transaction_id: str, stamp: Stamp) -> SessionRow | None:
        """Find the session of a sample that has a transaction id: by that id if it is reliable, or else by time."""
        named = self._find(
            db, "transaction_id = ? AND +connector = ? ORDER BY id DESC LIMIT 1", transaction_id, connector
        )
        # Some chargers use one id of their own for every session.
        real = not is_placeholder(transaction_id)
        if named and real and (transaction_id == str(named[0].id) or named[0].stop_s is None):
            return named[0]
        # A charger that started offline uses -1, or an id of its own, so the connector and time decide.
        if session := self._session_at(db, connector, stamp.time_s):
            if session.stop_s is None and real:
                if self._find(db, "id = ? AND instr(flags, 'restored')", session.id):
                    return None  # a later session, of which the backup knew nothing
                db.execute("UPDATE sessions SET transaction_id = ? WHERE id = ?", (transaction_id, session.id))
                return session._replace(transaction_id=transaction_id)
            return session
        return self._session_at(db, connector, stamp.time_s, _CLOSING_S)

    def _session_at(self, db: LedgerConnection, connector: int, time_s: float, grace_s: float = 0) -> SessionRow | None:
        """Return the session that ran on a connector at a moment, or had stopped less than `grace_s` before."""
        latest = self._find(db, "connector = ? AND start_s <= ? ORDER BY start_s DESC LIMIT 1", connector, time_s)
        return latest[0] if latest and (latest[0].stop_s is None or time_s < latest[0].stop_s + grace_s) else None

    def _is_session_register(self, db: LedgerConnection, session: SessionRow, stamp: Stamp, value_kwh: float) -> bool:
        """Return whether a reading with no transaction id is of the register that the session started on."""
        lifetime = self._idle(db, session.connector).history().counter
        other = session.meter_start_kwh == 0 and lifetime is not None and lifetime.value_kwh > 0.1
        history = self._history(db, session)
        return not other and (history.counter is None or history.fits(stamp, value_kwh))

    def _book_value(
        self,
        db: LedgerConnection,
        session: SessionRow,
        stamp: Stamp,
        value_kwh: float,
        *,
        tagged: bool = False,
        final: bool = False,
    ) -> Booked:
        """Book a meter value to a session.

        `tagged` says that it came with a transaction id, and `final` that it is the value at the stop.
        """
        history = self._history(db, session)
        if final:
            for (from_s, from_kwh), (to_s, to_kwh) in pairwise(history.roll_back(stamp.time_s, value_kwh)):
                book(db, self.charger, "import", from_s, to_s, from_kwh - to_kwh)
            history.allow_from_zero(True)
        points, revises, remark = history.take(stamp, value_kwh, final=final, closed=session.stop_s is not None)
        if tagged and history.counter and history.counter.total_kwh:
            history.allow_from_zero(False)  # samples have shown how they count, so a fall to near zero is now a reset
        if revises:
            book(db, self.charger, "import", points[0][0], points[-1][0], points[0][1] - points[-1][1])
        for (from_s, from_kwh), (to_s, to_kwh) in pairwise(points):
            book(db, self.charger, "import", from_s, to_s, to_kwh - from_kwh)
        if remark:
            self.remarks.append(f"the counter {remark}")
            self._flag(db, session, "counter_fault")
        if stamp.corrected:
            self._flag(db, session, "time_corrected")
        return Booked(session, history.counter.total_kwh if history.counter else 0.0)

    def _flag(self, db: LedgerConnection, session: SessionRow, flag: str) -> None:
        db.execute(
            "UPDATE sessions SET flags = trim(flags || ' ' || ?1) WHERE id = ?2 AND NOT instr(flags, ?1)",
            (flag, session.id),
        )

    def _find(self, db: LedgerConnection, condition: str, *values: object) -> list[SessionRow]:
        query = f"SELECT {_COLUMNS} FROM sessions WHERE charger = ? AND {condition}"
        return [SessionRow(*row) for row in db.execute(query, (self.charger, *values))]

    def _booked(self, db: LedgerConnection, session: SessionRow | None) -> Booked:
        counter = load_counter(db, self.charger, f"session {session.id}") if session else None
        return Booked(session, counter.total_kwh if counter else 0.0)

    def _history(self, db: LedgerConnection, session: SessionRow) -> CounterHistory:
        return CounterHistory(db, self.charger, f"session {session.id}", self.rated_kw)

    def _idle(self, db: LedgerConnection, connector: int) -> IdleRegister:
        return IdleRegister(db, self.charger, connector, self.rated_kw)
