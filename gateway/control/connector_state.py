"""What a charger's driver tells the control step about one connector."""

from dataclasses import dataclass
from math import inf

from gateway.control.connector_limit import Accepted, ConnectorLimit, LimitRequest, LimitTerms, Sent
from protocols.readings import NO_CURRENTS, PhaseCurrents

ConnectorKey = tuple[str, int]  # the charger's id and the OCPP connector id
NO_LIMIT = ConnectorLimit()


@dataclass(slots=True)
class ConnectorState:
    """One connector's session, its limit and its last sample."""

    key: ConnectorKey
    session: int | None = None  # the running session's id, which is negative if the ledger does not have it
    plugged: bool = False  # a car is there, even if no session is on record
    reachable: bool = False  # the charger is connected and ready to take limits
    addressable: bool = True  # False for a car without a transaction that no profile binds
    pooled: bool = False  # the charger divides one limit among this car and others, as it sees fit
    fallback_only: bool = False  # its clock is wrong, so a limit above the fallback limit might never expire
    fallback_a: int | None = None  # the fallback limit that it is known to hold
    limit: ConnectorLimit = NO_LIMIT
    # The last live sample, by the charger's own phases.
    current_a: PhaseCurrents = NO_CURRENTS
    power_kw: float | None = None
    soc: float | None = None  # the car's state of charge, from 0 to 1, if the charger reports it
    measured_s: float = -inf
    suspended_s: float | None = None  # since when the status has been SuspendedEV

    def allowed_a(self, now_s: float, max_a: float) -> float:
        """Return the most that the charger's profiles may let the car draw. `max_a` is what it draws with none."""
        return self.limit.worst_case(now_s, max_a if self.fallback_a is None else self.fallback_a)

    def grant(self, limit_a: int, now_s: float) -> None:
        """Put a limit in force at once and for good, as a simulated charger does."""
        sent = Sent(LimitRequest(limit_a, None), LimitTerms(0, 0, inf, inf), self.allowed_a(now_s, 0))
        self.limit = self.limit.on(sent, now_s).on(Accepted(now_s), now_s)

    @property
    def granted_a(self) -> int | None:
        return self.limit.granted_a

    @property
    def granted_s(self) -> float:
        return self.limit.granted_s

    @property
    def previous_a(self) -> float:
        return self.limit.previous_a

    @property
    def refused_until_s(self) -> float:
        return self.limit.no_increase_until_s
