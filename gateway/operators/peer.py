"""Who the OSCP operator is, how it is reached, and whether it is still there."""

import hashlib
import hmac
import re
import secrets
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

from gateway.operators.outbox import letter
from gateway.runtime.refusal import Refusal
from gateway.sitefile.connections import is_loopback
from gateway.sitefile.load import LoadedSite
from protocols.oscp import messages
from protocols.oscp.client import URL_PATTERN, OutgoingMessage

MISSED_BEATS = 3
_LONGEST_TRUST_S = 3 * 86400


def digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def same(token: str, known_digest: str | None) -> bool:
    return hmac.compare_digest(digest(token), known_digest or "")


@dataclass(frozen=True)
class OscpRegistration:
    """Stored in the ledger as JSON: a field may be added, with a default, but never removed."""

    origin: str = ""  # a digest of the site file's settings; with others, a registration no longer counts
    incoming: str | None = None  # a digest of the token that we gave out
    url: str | None = None
    token: str | None = None
    invitation_used: bool = False  # once the operator has our token: until then it may have to register again
    awaiting_register: bool = False
    heartbeat_s: float | None = None  # that the operator wants
    continuous: bool = False  # it wants counters that never reset
    offline_s: float | None = None


class OscpPeer:
    """Each message gives new terms and our replies; the caller stores both, and then sets `terms`."""

    def __init__(self, loaded: LoadedSite, stored: dict[str, object] | None) -> None:
        assert loaded.site.oscp
        settings = self._settings = loaded.site.oscp
        token, invitation, self._given_token = (
            loaded.reveal(secret) for secret in (settings.token, settings.registration_token, settings.operator_token)
        )
        self._token, self._invitation = token and digest(token), invitation and digest(invitation)
        origin = digest(repr((invitation, settings.operator_url, self._given_token, settings.register_with_operator)))
        self.terms = OscpRegistration(**stored) if stored and stored["origin"] == origin else OscpRegistration(origin)  # type: ignore[arg-type]

    @property
    def address(self) -> tuple[str, str] | None:
        """Only ever from the site file or an authenticated registration."""
        url, token = self.terms.url or self._settings.operator_url, self.terms.token or self._given_token
        return (url, token) if url and token else None

    def knows(self, token: str, *, registering: bool) -> bool:
        invited = registering and not self.terms.invitation_used and same(token, self._invitation)
        return same(token, self._token) | same(token, self.terms.incoming) | invited

    def is_silent(self, now_s: float) -> bool:
        return self.terms.offline_s is not None and now_s >= self.terms.offline_s

    def opening(self) -> tuple[OscpRegistration, list[OutgoingMessage]] | None:
        """Where it is for us to register, and we have not."""
        if not self._settings.register_with_operator or self.terms.incoming or self.terms.invitation_used:
            return None
        terms, register = self._new_token(replace(self.terms, awaiting_register=True), None)
        return terms, [register]

    def register(
        self, body: messages.OscpRegister, request_id: str, *, update: bool
    ) -> tuple[OscpRegistration, list[OutgoingMessage]]:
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
            return terms, [letter("handshake", messages.handshake(self._settings.heartbeat_seconds))]
        terms, reply = self._new_token(terms, request_id)
        return terms, [reply]

    def unregister(self) -> tuple[OscpRegistration, list[OutgoingMessage]]:
        return OscpRegistration(self.terms.origin, invitation_used=True, offline_s=0.0), []

    def handshake(
        self, body: messages.Handshake, now_s: float, reply_to: str | None
    ) -> tuple[OscpRegistration, list[OutgoingMessage]]:
        """`reply_to` is None for an acknowledgement."""
        wanted, own_s = body.required_behaviour or messages.Behaviour(), self._settings.heartbeat_seconds
        terms = replace(
            self.terms,
            heartbeat_s=wanted.heartbeat_interval and max(1.0, wanted.heartbeat_interval),
            continuous=wanted.measurement_configuration == ["CONTINUOUS"],
            offline_s=now_s + MISSED_BEATS * own_s if own_s else None,
        )
        return terms, [letter("handshake_acknowledge", messages.handshake(own_s), reply_to)] if reply_to else []

    def heartbeat(self, body: messages.OscpHeartbeat, now_s: float) -> tuple[OscpRegistration, list[OutgoingMessage]]:
        return replace(self.terms, offline_s=min(body.offline_s, now_s + _LONGEST_TRUST_S)), []

    def _new_token(self, terms: OscpRegistration, reply_to: str | None) -> tuple[OscpRegistration, OutgoingMessage]:
        token, url = secrets.token_urlsafe(32), f"{(self._settings.own_url or '').rstrip('/')}{self._settings.path}"
        return replace(terms, incoming=digest(token)), letter("register", messages.register(token, url), reply_to)

    def _check_url(self, url: str) -> None:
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
