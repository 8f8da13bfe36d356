"""Follows one connector's status and session, and keeps the state that the control step reads."""

import math
from dataclasses import dataclass, field
from itertools import count

from gateway.control.connector_limit import LimitEvent, Outdated, Restarted, SessionChanged
from gateway.control.connector_state import ConnectorState
from gateway.ledger.sessions import SessionRow
from protocols.readings import NO_CURRENTS, Reading

_NO_SESSION = ("Available", "Finishing", "Reserved")
_IN_SESSION = ("Charging", "SuspendedEV", "SuspendedEVSE")
_STATUS_SKEW_S = 5  # a status this soon after a start may have been taken before it
_START_S = 3  # for how long the status Charging may precede its transaction
_BOOKING_S = 1  # for how long a sample of an unknown transaction waits for the ledger
_CLOSING_S = 10  # a sample this soon after a stop may still show the car that left
_UNSEEN_S = 130  # a car that only samples have shown is taken to be gone after this long without one
_UNBOOKED_NUMBERS = count()


def is_drawing(reading: Reading | ConnectorState) -> bool:
    """Return whether a sample shows a car that charges, rather than the charger's own use."""
    return (reading.power_kw or 0) > 0.5 or any((amps or 0) > 2 for amps in reading.current_a)


@dataclass
class Connector:
    """A connector's status and session.

    A session normally comes from the ledger. A car that charges without one, because the charger is in free-vend mode
    or the ledger cannot be written, gets an unbooked session. That has a negative id, and lives only here.
    """

    name: str
    state: ConnectorState
    max_a: float = math.inf
    session: SessionRow | None = None
    energy_kwh: float = 0.0
    authorised: bool = True
    status: str | None = None
    status_since_s: float = -math.inf  # when the status last changed, by our clock
    fault: str | None = None  # the error code, while the status is Faulted
    announced_s: float = math.inf  # from when the charger knows the transaction's id
    began_s: float | None = None  # its start by our present time, where the clock has jumped since
    _status_s: float = -math.inf
    _ended: int | None = None  # a session that a status has ended, although the ledger has no stop for it
    _stopped: SessionRow | None = None  # the last one that a stop has ended
    _stopped_s: float = -math.inf
    # Evidence of a car without a session.
    _unbooked_from_s: float = math.inf
    _unbooked_id: str = ""
    _last: tuple[Reading, float] = field(default=(Reading(), -math.inf))

    @property
    def id(self) -> int:
        return self.state.key[1]

    @property
    def unbooked(self) -> bool:
        return self.session is not None and self.session.id < 0

    @property
    def lacks_transaction(self) -> bool:
        """Whether a car is charging that no transaction's profile can reach."""
        return self.session is not None and self.session.id < 0 and not self.session.transaction_id

    def update_limit(self, event: LimitEvent, now_s: float) -> None:
        self.state.limit = self.state.limit.on(event, now_s)

    def follow(self, session: SessionRow, energy_kwh: float, now_s: float) -> bool:
        """Take over a session as the ledger has it. Return whether a car came or went."""
        was, current = self.state.session, self.session
        if current and current.id == session.id:
            if current.transaction_id != session.transaction_id:
                self.update_limit(Outdated(), now_s)
            self.session, self.energy_kwh = session, energy_kwh
            if session.stop_s is not None:
                self.stop(now_s)
        elif session.stop_s is None and self._is_newer(session):
            # A car that has been charging unreported may hold a limit from anyone.
            from_start = (session.meter_start_kwh is not None or bool(session.tag)) and not self.unbooked
            self._begin(session, now_s, limit_known=from_start)
            self.energy_kwh = energy_kwh
        elif session.transaction_id == self._unbooked_id:  # the sample was a late one, of a session that is over
            self._unbooked_from_s, self.session = math.inf, None if self.unbooked else current
        self._settle(now_s)
        return self.state.session != was

    def _is_newer(self, session: SessionRow) -> bool:
        if self._stopped and self._stopped.id == session.id:
            return False
        return self.session is None or self.unbooked or session.start_s >= self.session.start_s

    def _begin(self, session: SessionRow, now_s: float, *, limit_known: bool) -> None:
        self.session, self.energy_kwh, self.authorised = session, 0.0, True
        self.announced_s, self.began_s, self._unbooked_from_s = math.inf, None, math.inf
        self.state.session, self.state.suspended_s, self.state.soc = session.id, None, None
        self.update_limit(SessionChanged(), now_s)
        if not limit_known:
            self.update_limit(Restarted(self.max_a), now_s)
            self.measure(*self._last)

    def stop(self, now_s: float) -> None:
        """End the session, whether or not the ledger has been able to."""
        self._stopped, self._stopped_s, self._unbooked_from_s = self.session, now_s, math.inf
        self.session, self._last = None, (Reading(), -math.inf)
        self._settle(now_s)

    def report(self, status: str, time_s: float, now_s: float, *, free_vend: bool = False) -> bool:
        """Take a status that the charger has dated `time_s`. Return whether a car came or went.

        With `free_vend`, a car needs a limit as soon as it is plugged in, since no transaction may announce it.
        """
        was = self.state.session
        if status != self.status:
            self.state.suspended_s, self.status_since_s = now_s if status == "SuspendedEV" else None, now_s
        self.status, self._status_s = status, time_s
        if status in _NO_SESSION:
            self._unbooked_from_s, self.session = math.inf, None if self.unbooked else self.session
        elif status == "Charging" or (free_vend and status in ("Preparing", *_IN_SESSION)):
            self._suspect_car(now_s + _START_S, self._unbooked_id if self._unbooked_from_s < math.inf else "")
        self._settle(now_s)
        return self.state.session != was

    def take_sample(self, reading: Reading, transaction_id: str | None, time_s: float, now_s: float) -> None:
        """Take a live sample. One that shows a car without a session is evidence of an unbooked one."""
        (before, _), self._last = self._last, (reading, time_s)
        if self.state.session is not None:
            self.measure(reading, time_s)
        if (session := self.session) and self.unbooked:
            if before.import_kwh is not None and reading.import_kwh is not None:
                self.energy_kwh += min(max(0.0, reading.import_kwh - before.import_kwh), 10)
            if transaction_id and transaction_id != session.transaction_id and is_drawing(reading):
                self.session, self._unbooked_id = session._replace(transaction_id=transaction_id), transaction_id
                self.update_limit(Outdated(), now_s)
            elif self.status in (None, *_NO_SESSION) and self.state.limit.wanted_a and not is_drawing(reading):
                self.stop(now_s)  # no status will ever say that this car has left
        elif is_drawing(reading) and now_s - self._stopped_s > _CLOSING_S:
            self._suspect_car(now_s + _BOOKING_S * bool(transaction_id), transaction_id or "")

    def _suspect_car(self, from_s: float, transaction_id: str) -> None:
        if self.state.session is None:
            self._unbooked_from_s, self._unbooked_id = min(self._unbooked_from_s, from_s), transaction_id

    def open_unbooked(self, now_s: float, *, limit_known: bool) -> bool:
        """Open an unbooked session if the evidence for one has stood long enough. Return whether that happened."""
        if now_s < self._unbooked_from_s or self.state.session is not None:
            return False
        number = -(1000 * int(now_s) + next(_UNBOOKED_NUMBERS) % 1000)  # unique across connectors and restarts
        self._begin(
            SessionRow(number, self.id, "", self._unbooked_id, now_s, None, None, 0), now_s, limit_known=limit_known
        )
        self.announced_s = now_s
        return True

    def close_unseen(self, now_s: float) -> bool:
        """End an unbooked session that neither the status nor a recent sample bears out. Return whether it did."""
        if unseen := self.unbooked and self.status in (None, *_NO_SESSION) and now_s - self._last[1] > _UNSEEN_S:
            self.stop(now_s)
        return unseen

    def shows_no_car(self, reading: Reading) -> bool:
        drawing = (reading.power_kw or 0) > 0.1 or any((amps or 0) > 1 for amps in reading.current_a)
        return self.session is None and self.status not in _IN_SESSION and not drawing

    def measure(self, reading: Reading, time_s: float) -> None:
        """Give the control step a sample of the session's current, power and charge, unless it has a newer one."""
        state = self.state
        state.soc = reading.soc or state.soc  # a charger that cannot ask the car may fill in 0
        if time_s >= state.measured_s and (reading.power_kw is not None or reading.current_a != NO_CURRENTS):
            state.current_a, state.power_kw, state.measured_s = reading.current_a, reading.power_kw, time_s

    def _settle(self, now_s: float) -> None:
        """Work out from the session and the status whether the control step has a car to deal with."""
        state, session = self.state, self.session
        # A later status ends a session whose stop is lost, or is still in the charger's queue.
        if session and self.status in _NO_SESSION and self._status_s > session.start_s + _STATUS_SKEW_S:
            self._ended = None if self.unbooked else session.id
        elif self.status in _IN_SESSION:
            self._ended = None
        running = None if session is None or session.id == self._ended else session.id
        if running is None and state.session is not None:
            state.current_a, state.power_kw, state.soc, state.measured_s = NO_CURRENTS, None, None, -math.inf
            self.update_limit(SessionChanged(), now_s)
        elif running is not None and state.session is None:  # the status was wrong, and the old limit may still hold
            self.update_limit(Restarted(self.max_a), now_s)
            self._unbooked_from_s = math.inf
        state.session = running
        state.plugged = self.status == "Preparing" or self.status in _IN_SESSION
