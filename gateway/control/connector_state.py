"""What a charger's driver tells the control step about one connector."""

from dataclasses import dataclass
from math import inf

from protocols.readings import NO_CURRENTS, PhaseCurrents

ConnectorKey = tuple[str, int]  # the charger's id and the OCPP connector id


@dataclass(slots=True)
class ConnectorState:
    """What the charger's driver knows of one connector: its session, its charging profiles and its last sample."""

    key: ConnectorKey
    session: int | None = None  # the ledger's id of the running session
    plugged: bool = False  # a car is there, even if no session is on record
    reachable: bool = False  # the charger is connected and ready to take limits
    refusing: bool = False  # it did not accept the last reduction or renewal, or did not answer
    refused_until_s: float = -inf  # it refused an increase, and is not offered another before this
    fallback_only: bool = False  # its clock is wrong, so a limit above the fallback limit might never expire
    fallback_a: int | None = None  # the fallback limit that it is known to hold
    # The session's limit (TxProfile) that the charger has accepted.
    granted_a: int | None = None
    granted_s: float = -inf  # when the value last changed; a renewal does not count
    valid_until_s: float = inf
    previous_a: float = 0  # the most that it was allowed before that change
    # A limit that was sent but not clearly answered, so that it may or may not be in force.
    unconfirmed_a: float = 0
    unconfirmed_until_s: float = -inf
    reduction_pending_s: float | None = None  # since when a reduction has waited to be accepted
    # The last live sample, by the charger's own phases.
    current_a: PhaseCurrents = NO_CURRENTS
    power_kw: float | None = None
    measured_s: float = -inf
    suspended_s: float | None = None  # since when the status has been SuspendedEV

    def allowed_a(self, now_s: float, max_a: float) -> float:
        """Return the most that the charger's profiles may let the car draw.

        That is the accepted limit until it expires, then the fallback limit, and `max_a` if there is neither. An
        unconfirmed limit counts where it is higher.
        """
        fallback_a = max_a if self.fallback_a is None else self.fallback_a
        limit_a = self.granted_a if self.granted_a is not None and now_s < self.valid_until_s else fallback_a
        return max(limit_a, self.unconfirmed_a) if now_s < self.unconfirmed_until_s else limit_a
