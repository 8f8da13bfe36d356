"""One connector of a charger: its session, and what the control step knows of it."""

import math
from dataclasses import dataclass, field

from gateway.control.connector_state import ConnectorState
from gateway.devices.chargers.scale_check import ScaleCheck
from gateway.ledger.sessions import SessionRow
from protocols.readings import NO_CURRENTS, Reading
from protocols.retry import Backoff

_NO_SESSION = ("Available", "Finishing", "Reserved")
_IN_SESSION = ("Charging", "SuspendedEV", "SuspendedEVSE")
_RESUME_S = 120
_STATUS_SKEW_S = 5


@dataclass
class Connector:
    """A connector's status and session, and the state of its limit."""

    name: str
    state: ConnectorState
    session: SessionRow | None = None
    energy_kwh: float = 0.0
    authorised: bool = True
    status: str | None = None
    status_s: float = -math.inf
    scale: ScaleCheck = field(default_factory=ScaleCheck)
    _interrupted: bool = False
    _ended: int | None = None
    # For the sender.
    announced: bool = False  # the charger knows the transaction's id
    began_s: float | None = None  # its start by our present time, where the clock has jumped since
    wanted_a: int | None = None
    renew_s: float = math.inf
    retry_s: float = -math.inf
    sample_s: float = math.inf  # when to ask for a sample that confirms a cut
    backoff: Backoff = field(default_factory=lambda: Backoff(first_s=2, longest_s=60))

    @property
    def id(self) -> int:
        return self.state.key[1]

    def follow(self, session: SessionRow, energy_kwh: float) -> bool:
        """Take the ledger's word on a session. Returns whether a car came or went."""
        was, current = self.state.session, self.session
        if current and current.id == session.id:
            if current.transaction_id != session.transaction_id:
                self.renew_s = -math.inf
            self.session, self.energy_kwh = session if session.stop_s is None else None, energy_kwh
        elif session.stop_s is None and (current is None or session.start_s >= current.start_s):
            self.session, self.energy_kwh, self.authorised, self.announced = session, energy_kwh, True, False
            self.began_s = None
            self._forget_limit()
        self._settle()
        return self.state.session != was

    def fails_to_resume(self, now_s: float) -> bool:
        """True once, for a car that was drawing when we paused it and has not woken up since."""
        state = self.state
        drawing = (state.power_kw or 0) > 0.5 or any((amps or 0) > 2 for amps in state.current_a)
        if self.wanted_a == 0:
            self._interrupted |= drawing
        elif state.granted_a and state.measured_s > state.granted_s and drawing:
            self._interrupted = False
        elif self._interrupted and state.granted_a and now_s - state.granted_s > _RESUME_S:
            self._interrupted = False
            return True
        return False

    def shows_no_car(self, reading: Reading) -> bool:
        drawing = (reading.power_kw or 0) > 0.1 or any((amps or 0) > 1 for amps in reading.current_a)
        return self.session is None and self.status not in _IN_SESSION and not drawing

    def report(self, status: str, time_s: float) -> bool:
        """Returns whether a car came or went."""
        was = self.state.session
        self.status, self.status_s = status, time_s
        self._settle()
        return self.state.session != was

    def measure(self, reading: Reading, time_s: float) -> None:
        state = self.state
        if time_s >= state.measured_s and (reading.power_kw is not None or reading.current_a != NO_CURRENTS):
            state.current_a, state.power_kw, state.measured_s = reading.current_a, reading.power_kw, time_s

    def mark_limit_unknown(self, max_a: float, until_s: float) -> None:
        """After a restart on either side, the charger may hold any limit or none."""
        self.state.granted_a, self.state.unconfirmed_a, self.state.unconfirmed_until_s = None, max_a, until_s

    def _settle(self) -> None:
        # A later status ends a session whose stop is lost, or is still in the charger's queue.
        if self.session and self.status in _NO_SESSION and self.status_s > self.session.start_s + _STATUS_SKEW_S:
            self._ended = self.session.id
        elif self.status in _IN_SESSION:
            self._ended = None
        over = self.session is None or self.session.id == self._ended
        if over and self.state.session is not None:
            self.state.current_a, self.state.power_kw, self.state.measured_s = NO_CURRENTS, None, -math.inf
            self.wanted_a = None
        self.state.session = None if over or self.session is None else self.session.id
        self.state.plugged = self.status == "Preparing" or self.status in _IN_SESSION

    def _forget_limit(self) -> None:
        state = self.state
        state.granted_a, state.reduction_pending_s, state.suspended_s, state.refusing = None, None, None, False
        state.granted_s, state.unconfirmed_until_s, state.previous_a = -math.inf, -math.inf, 0.0
        self.wanted_a, self.renew_s, self.retry_s, self.sample_s = None, math.inf, -math.inf, math.inf
        self._interrupted, state.refused_until_s = False, -math.inf
        self.backoff.succeeded()
