"""The state machine for one connector's limit: what is in force, what may be, and what to send next.

    State         Entered when                                      The car is counted at
    UNKNOWN       either side restarts, or a session is found       the charger's maximum
    FALLBACK      a session starts, or its limit expires            the fallback limit, or the maximum without one
    PENDING       a limit is sent                                   the higher of the old and the new
    ACTIVE        the limit is accepted                             that limit
    UNCONFIRMED   the reply is missing or unclear, or is disproved  the higher of both, until they have expired
    REJECTED      the limit is clearly refused                      the old limit

A value never changes: `on` returns the next one. The fallback limit and trust in the charger's clock are inputs.
`connectors` adds what depends on reachability and on how fast a car follows.
"""

from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from typing import NamedTuple

from protocols.retry import Backoff

CLOCK_SLACK_S = 60  # a limit may last this much longer in a charger whose clock is slow
_CHAINED_S = 8  # a car may still draw an earlier limit if the next change comes this soon
_GIVEN_UP_S = 10  # a refused increase that is not wanted again within this time is no longer a fault
_HAND_OVER_S = 30


class LimitState(Enum):
    """What is known of a connector's limit. The module's table explains each."""

    UNKNOWN = auto()
    FALLBACK = auto()
    PENDING = auto()
    ACTIVE = auto()
    UNCONFIRMED = auto()
    REJECTED = auto()


class LimitRequest(NamedTuple):
    """A limit to send, and the time after which it must end inside the charger, if any."""

    limit_a: int
    expires_after_s: float | None
    one_phase: bool = False  # for a charger that switches phases; the limit that follows is always on all


class LimitTerms(NamedTuple):
    """The conditions under which a charger's limits are sent."""

    fallback_a: int  # what a limit expires to
    installed_a: int | None  # the fallback limit that the charger is known to hold
    valid_s: float
    renew_s: float  # after this long, an expiring limit is sent again
    clock_trusted: bool = True  # otherwise a limit might never expire, so none may exceed the fallback limit
    stopping: bool = False  # the gateway is letting go of the charger
    always_expires: bool = False  # even a limit that equals the fallback limit is sent and renewed

    def request(self, limit_a: int, *, one_phase: bool = False) -> LimitRequest:
        """Return the request for a limit. Any other than the fallback limit on all phases expires."""
        if not self.clock_trusted:
            limit_a = min(limit_a, self.fallback_a)
            if not one_phase:
                return LimitRequest(limit_a, None)
        if limit_a > self.fallback_a:
            return LimitRequest(limit_a, self.valid_s, one_phase)
        if limit_a == self.fallback_a and not one_phase:
            return LimitRequest(limit_a, self.valid_s if self.always_expires else None)
        # A car rises to its fallback limit only after every other car has come down to its own.
        return LimitRequest(limit_a, _HAND_OVER_S if self.stopping else 2 * self.valid_s, one_phase)


# The events. `Sent` is followed by one of `Accepted`, `Refused`, `Unanswered` and `Disconnected`.


@dataclass(frozen=True, slots=True)
class SessionChanged:
    """A session has started or ended, and no limit of the one before applies any longer."""


@dataclass(frozen=True, slots=True)
class Restarted:
    """The charger may hold any limit up to `max_a`, or none, until `until_s`."""

    max_a: float
    until_s: float = inf


@dataclass(frozen=True, slots=True)
class Wanted:
    """The control step commands a limit. `allowed_a` is the present worst case."""

    limit_a: int
    allowed_a: float
    one_phase: bool = False


@dataclass(frozen=True, slots=True)
class Sent:
    """A request is on its way. `allowed_a` is the worst case before it."""

    request: LimitRequest
    terms: LimitTerms
    allowed_a: float


@dataclass(frozen=True, slots=True)
class Accepted:
    """The charger has accepted the request. `measured_s` is the time of the car's last sample."""

    measured_s: float = -inf


@dataclass(frozen=True, slots=True)
class Refused:
    """The charger has clearly refused the request."""


@dataclass(frozen=True, slots=True)
class Unanswered:
    """The request has timed out, or its reply was unclear."""


@dataclass(frozen=True, slots=True)
class Disconnected:
    """The connection has ended. Whatever is due is sent as soon as there is a new one."""


@dataclass(frozen=True, slots=True)
class Outdated:
    """The limit must be sent anew, because its form, its transaction id or the fallback limit has changed."""


@dataclass(frozen=True, slots=True)
class Disproved:
    """The limit is not the one in force. It is sent again at `resend_s`, and `shown_a` counts until `Verified`."""

    resend_s: float
    shown_a: float = 0.0


@dataclass(frozen=True, slots=True)
class Verified:
    """The limit has been seen to be in force."""


LimitEvent = (
    SessionChanged
    | Restarted
    | Wanted
    | Sent
    | Accepted
    | Refused
    | Unanswered
    | Disconnected
    | Outdated
    | Disproved
    | Verified
)


class _InFlight(NamedTuple):
    sent: Sent
    sent_s: float
    was_due_s: float


class ConnectorLimit(NamedTuple):
    """The state of one connector's limit."""

    state: LimitState = LimitState.FALLBACK
    wanted_a: int | None = None
    reduction_since_s: float | None = None  # since when a reduction has waited to be accepted
    # The last limit that the charger has accepted.
    granted_a: int | None = None
    granted_s: float = -inf  # when the value last changed; a renewal does not count
    previous_a: float = 0.0  # the most that was allowed before that change
    valid_until_s: float = inf
    # What else may be in force.
    in_flight: _InFlight | None = None
    possible_a: float = 0.0
    possible_until_s: float = -inf
    shown_a: float = 0.0
    # When to send.
    due_s: float = inf  # from then on the limit is sent even if it has not changed
    retry_s: float = -inf  # nothing is sent before
    no_increase_until_s: float = -inf
    failures: int = 0
    refusing: bool = False  # the last reduction or renewal failed, so the next cannot be counted on
    # Whether `wanted_a` and `granted_a` are limits on one phase of a charger that switches phases.
    wanted_one_phase: bool = False
    granted_one_phase: bool = False

    def worst_case(self, now_s: float, fallback_a: float) -> float:
        """Return the most that the charger's profiles may allow. Without a fallback limit, pass the maximum."""
        limit_a = self.granted_a if self.granted_a is not None and now_s < self.valid_until_s else fallback_a
        if self.state is LimitState.ACTIVE and not self.shown_a:  # the usual case, in every step for every car
            return limit_a
        possible_a = self.possible_a if now_s < self.possible_until_s else 0
        return max(limit_a, possible_a, self.shown_a, self.in_flight.sent.request.limit_a if self.in_flight else 0)

    def next_request(self, now_s: float, terms: LimitTerms) -> LimitRequest | None:
        """Return the limit to send now, or None if nothing is due."""
        if self.wanted_a is None or self.in_flight or now_s < self.retry_s:
            return None
        request = terms.request(self.wanted_a, one_phase=self.wanted_one_phase)
        if self._switches(request):
            if now_s >= self.no_increase_until_s:
                return request
            # Nothing is reserved on the phases that it has refused to leave, so the car waits for the next try.
            request = terms.request(0, one_phase=self.granted_one_phase)
        # With `always_expires`, a session on its fallback limit gets a profile too, unless it has just refused one.
        needs_own = terms.always_expires and now_s >= self.no_increase_until_s
        in_force_a = self.granted_a if self.granted_a is not None or needs_own else terms.installed_a
        if request.limit_a == in_force_a and now_s < self.due_s and now_s >= self.possible_until_s:
            return None
        return request

    def _switches(self, request: LimitRequest) -> bool:
        return request.one_phase != self.granted_one_phase

    def on(self, event: LimitEvent, now_s: float) -> "ConnectorLimit":
        """Return the state after an event. A reply is ignored if its request is no longer in flight."""
        limit = self._aged(now_s)
        match event:
            case Wanted():
                return limit._wanted(event, now_s)
            case Sent():
                flight = _InFlight(event, now_s, limit.due_s)
                return limit._lost(now_s)._replace(state=LimitState.PENDING, in_flight=flight, due_s=inf)
            case Accepted() | Refused() | Unanswered():
                return limit._replied(event, now_s)
            case Disconnected():
                return limit._lost(now_s)._replace(retry_s=-inf)
            case SessionChanged():
                return ConnectorLimit()
            case Restarted(max_a, until_s):
                unknown = ConnectorLimit(LimitState.UNKNOWN, possible_a=max_a, possible_until_s=until_s)
                return unknown._replace(wanted_a=limit.wanted_a, wanted_one_phase=limit.wanted_one_phase)
        return limit._checked(event)

    def _aged(self, now_s: float) -> "ConnectorLimit":
        """Return to FALLBACK once every limit that the charger may hold has expired."""
        ends_s = max(self.possible_until_s, -inf if self.granted_a is None else self.valid_until_s)
        if not now_s >= ends_s > -inf or self.in_flight or self.state is LimitState.FALLBACK:
            return self
        # An expired profile is still in the charger, with the fallback limit of its day, so it is replaced.
        return self._replace(state=LimitState.FALLBACK, possible_until_s=-inf, due_s=-inf)

    def _wanted(self, wanted: Wanted, now_s: float) -> "ConnectorLimit":
        since_s = None
        if wanted.limit_a < wanted.allowed_a:
            since_s = now_s if self.reduction_since_s is None else self.reduction_since_s
        limit = self
        if self.failures and not self.refusing and not self.in_flight and wanted.limit_a <= wanted.allowed_a:
            limit = self._replace(failures=0) if now_s > self.no_increase_until_s + _GIVEN_UP_S else self
        if (wanted.limit_a, wanted.one_phase, since_s) == (
            self.wanted_a,
            self.wanted_one_phase,
            self.reduction_since_s,
        ):
            return limit
        return limit._replace(wanted_a=wanted.limit_a, wanted_one_phase=wanted.one_phase, reduction_since_s=since_s)

    def _replied(self, reply: Accepted | Refused | Unanswered, now_s: float) -> "ConnectorLimit":
        if (flight := self.in_flight) is None:
            return self
        if isinstance(reply, Accepted):
            return self._accepted(flight, reply.measured_s, now_s)
        failures = self.failures + 1
        retry_s = now_s + Backoff(2, 60, failures).wait_s
        if isinstance(reply, Unanswered):
            return self._lost(now_s)._replace(failures=failures, refusing=True, retry_s=retry_s)
        limit, allowed_a = (
            self._replace(state=LimitState.REJECTED, in_flight=None, failures=failures),
            flight.sent.allowed_a,
        )
        on_fallback = self.granted_a is None and now_s >= self.possible_until_s  # so there is nothing to renew
        request = flight.sent.request
        needed = request.limit_a < allowed_a or (request.limit_a == allowed_a and not on_fallback)
        if needed and not self._switches(request):
            return limit._replace(refusing=True, due_s=-inf, retry_s=retry_s)
        # A charger that refuses an increase or a switch can still be reduced, and its old limit is still renewed.
        wanted_a = None if self.wanted_a is None else min(self.wanted_a, int(allowed_a))
        due_s = inf if on_fallback else min(self.due_s, flight.was_due_s)
        return limit._replace(wanted_a=wanted_a, no_increase_until_s=retry_s, due_s=due_s)

    def _accepted(self, flight: _InFlight, measured_s: float, now_s: float) -> "ConnectorLimit":
        limit_a, expires_after_s, one_phase = request = flight.sent.request
        terms, allowed_a = flight.sent.terms, flight.sent.allowed_a
        granted_s, previous_a = self.granted_s, self.previous_a
        if limit_a != self.granted_a or (limit_a != allowed_a and not self.shown_a) or self._switches(request):
            unseen = now_s - granted_s < _CHAINED_S and measured_s <= granted_s
            granted_s, previous_a = now_s, max(allowed_a, previous_a if unseen else 0.0)
        expires = expires_after_s is not None
        return ConnectorLimit(
            state=LimitState.ACTIVE,
            wanted_a=self.wanted_a,
            reduction_since_s=now_s if self.wanted_a is not None and self.wanted_a < limit_a else None,
            granted_a=limit_a,
            granted_s=granted_s,
            previous_a=previous_a,
            valid_until_s=flight.sent_s + terms.valid_s + CLOCK_SLACK_S if expires else inf,
            shown_a=self.shown_a,
            due_s=min(self.due_s, flight.sent_s + terms.renew_s if expires else inf),
            no_increase_until_s=self.no_increase_until_s,
            failures=self.failures if now_s < self.no_increase_until_s else 0,
            wanted_one_phase=self.wanted_one_phase,
            granted_one_phase=one_phase,
        )

    def _lost(self, now_s: float) -> "ConnectorLimit":
        """Give up on the request in flight, if there is one. It may have taken effect."""
        if (flight := self.in_flight) is None:
            return self
        return self._replace(
            state=LimitState.UNCONFIRMED,
            in_flight=None,
            possible_a=max(flight.sent.request.limit_a, self.possible_a if now_s < self.possible_until_s else 0),
            possible_until_s=max(self.possible_until_s, flight.sent_s + flight.sent.terms.valid_s + CLOCK_SLACK_S),
            due_s=-inf,
        )

    def _checked(self, event: Outdated | Disproved | Verified) -> "ConnectorLimit":
        if isinstance(event, Outdated):
            return self._replace(due_s=-inf)
        if isinstance(event, Verified):
            return self._replace(shown_a=0.0) if self.shown_a else self
        state = self.state if self.state in (LimitState.PENDING, LimitState.UNKNOWN) else LimitState.UNCONFIRMED
        return self._replace(state=state, due_s=min(self.due_s, event.resend_s), shown_a=event.shown_a)
