"""Keeps the OSCP registration: the grid operator's tokens and address, and whether it is still online."""

import hashlib
import hmac
import re
import secrets
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

from gateway.operators.outbox import new_message
from gateway.runtime.refusal import Refusal
from gateway.sitefile.connections import is_loopback
from gateway.sitefile.load import LoadedSite
from protocols.oscp import messages
from protocols.oscp.client import URL_PATTERN, OutgoingMessage

MISSED_HEARTBEATS = 3  # a party counts as offline after missing this many
_LONGEST_TRUST_S = 3 * 86400  # the longest that one heartbeat keeps the grid operator online


def digest(token: str) -> str:
    """Return a token's SHA-256, which is kept in place of the token itself."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def matches_digest(token: str, known_digest: str | None) -> bool:
    """Return whether a token has the given digest, comparing in constant time."""
    return hmac.compare_digest(digest(token), known_digest or "")


@dataclass(frozen=True)
class OscpRegistration:
    """What has been agreed with the grid operator through registration, handshake and heartbeats.

    It is stored in the ledger as JSON, so a field may be added, with a default, but never removed.
    """

    origin: str = ""  # a digest of the site file's settings; if they change, the registration is void
    incoming: str | None = None  # a digest of the token that the gateway gave out
    url: str | None = None
    token: str | None = None  # for calling the grid operator at `url`
    invitation_used: bool = False  # the grid operator has the gateway's token; until then it may register again
    awaiting_register: bool = False  # the gateway has registered first, and waits for the answer
    heartbeat_s: float | None = None  # the interval that the grid operator wants
    continuous: bool = False  # it wants counters that never reset
    offline_s: float | None = None  # the moment from which it counts as silent


class OscpPeer:
    """Works out the gateway's side of OSCP registration, handshakes and heartbeats, without any I/O.

    Each message's method returns new terms and the replies. The caller stores both, and then sets `terms`.
    """

    def __init__(self, loaded: LoadedSite, stored: OscpRegistration | None) -> None:
        assert loaded.site.oscp
        settings = self._settings = loaded.site.oscp
        token, invitation, self._given_token = (
            loaded.reveal(secret) for secret in (settings.token, settings.registration_token, settings.operator_token)
        )
        self._token, self._invitation = token and digest(token), invitation and digest(invitation)
        origin = digest(repr((invitation, settings.operator_url, self._given_token, settings.register_with_operator)))
        self.terms = stored if stored and stored.origin == origin else OscpRegistration(origin)

    @property
    def address(self) -> tuple[str, str] | None:
        """The grid operator's URL and token. They come only from the site file or an authenticated registration."""
        url, token = self.terms.url or self._settings.operator_url, self.terms.token or self._given_token
        return (url, token) if url and token else None

    def knows(self, token: str, *, registering: bool) -> bool:
        """Return whether a token is the grid operator's.

        The registration token is valid only for registering, until used.
        """
        invited = registering and not self.terms.invitation_used and matches_digest(token, self._invitation)
        return matches_digest(token, self._token) | matches_digest(token, self.terms.incoming) | invited

    def opening(self) -> tuple[OscpRegistration, list[OutgoingMessage]] | None:
        """Begin a registration if the site file tells the gateway to register, and it has not done so yet."""
        if not self._settings.register_with_operator or self.terms.incoming or self.terms.invitation_used:
            return None
        terms, register = self._new_token(replace(self.terms, awaiting_register=True), None)
        return terms, [register]

    def register(
        self, body: messages.OscpRegister, request_id: str, *, update: bool
    ) -> tuple[OscpRegistration, list[OutgoingMessage]]:
        """Take the grid operator's Register message. It begins, answers or, with `update`, changes a registration."""
        url = next((entry.base_url for entry in body.version_url if entry.version == messages.VERSION), None)
        if url is None:
            raise Refusal(f"version_url: only version {messages.VERSION} is spoken here", 501)
        if not self._settings.own_url:
            raise Refusal("this gateway has a fixed token, and takes no registration", 403)
        self._check_url(url)
        terms = replace(self.terms, url=url, token=body.token, awaiting_register=False)
        if update:
            return terms, []
        if self.terms.awaiting_register:
            return terms, [new_message("handshake", messages.handshake(self._settings.heartbeat_seconds))]
        terms, reply = self._new_token(terms, request_id)
        return terms, [reply]

    def unregister(self) -> tuple[OscpRegistration, list[OutgoingMessage]]:
        """Forget the registration. The grid operator counts as silent from now on."""
        return OscpRegistration(self.terms.origin, invitation_used=True, offline_s=0.0), []

    def handshake(
        self, body: messages.Handshake, now_s: float, reply_to: str | None
    ) -> tuple[OscpRegistration, list[OutgoingMessage]]:
        """Take a handshake with the request id `reply_to`, or an acknowledgement if that is None."""
        wanted, own_s = body.required_behaviour or messages.Behaviour(), self._settings.heartbeat_seconds
        terms = replace(
            self.terms,
            heartbeat_s=wanted.heartbeat_interval and max(1.0, wanted.heartbeat_interval),
            continuous=wanted.measurement_configuration == ["CONTINUOUS"],
            offline_s=now_s + MISSED_HEARTBEATS * own_s if own_s else None,
        )
        return terms, [new_message("handshake_acknowledge", messages.handshake(own_s), reply_to)] if reply_to else []

    def heartbeat(self, body: messages.OscpHeartbeat, now_s: float) -> tuple[OscpRegistration, list[OutgoingMessage]]:
        return replace(self.terms, offline_s=min(body.offline_s, now_s + _LONGEST_TRUST_S)), []

    def _new_token(self, terms: OscpRegistration, reply_to: str | None) -> tuple[OscpRegistration, OutgoingMessage]:
        """Make a token for the grid operator, and the Register message that hands it over."""
        token, url = secrets.token_urlsafe(32), f"{(self._settings.own_url or '').rstrip('/')}{self._settings.path}"
        return replace(terms, incoming=digest(token)), new_message("register", messages.register(token, url), reply_to)

    def _check_url(self, url: str) -> None:
        """Raise Refusal for a malformed URL, or for plain HTTP to another host where the gateway itself uses TLS."""
        try:
            parts = urlsplit(url)
            valid = re.fullmatch(URL_PATTERN, url) and url.isascii() and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise Refusal("base_url: must be an http or https address, with no user, query or fragment")
        secure = self._settings.tls or (self._settings.own_url or "").startswith("https:")
        if secure and parts.scheme == "http" and not is_loopback(parts.hostname or ""):
            raise Refusal("base_url: must be https, as ours is")
