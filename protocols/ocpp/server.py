"""The WebSocket server for chargers: identifies and authenticates them, and limits what a connection may use."""

import asyncio
import base64
import hmac
import logging
import ssl
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus
from urllib.parse import unquote

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.frames import DATA_OPCODES, CloseCode, Frame, Opcode
from websockets.http11 import Request, Response
from websockets.protocol import Event
from websockets.typing import Subprotocol

from protocols.charging import ChargerConnection
from protocols.errors import excerpt, suggestion
from protocols.ocpp.link import OcppLink
from protocols.ocpp.v16.connection import V16Connection

MAX_FRAME_BYTES = 2**20
MAX_FRAGMENTS = 2**14  # of one frame; websockets counts only their bytes, and keeps the empty ones too
SPARE_HANDSHAKES = 200  # unfinished ones, on top of one for each charger; beyond this, the oldest is dropped
_SUBPROTOCOL = Subprotocol("ocpp1.6")
_QUIET = logging.Logger("websockets", logging.CRITICAL)  # its debug output would show passwords


@dataclass(frozen=True)
class Admission:
    """What one charger must present in order to connect, and the coroutine that then serves it."""

    password: str | None = field(repr=False)
    require_subprotocol: bool
    serve: Callable[[ChargerConnection], Awaitable[None]]


def _identity(path: str) -> str:
    return unquote(path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _authorised(request: Request, identity: str, password: str) -> bool:
    """Check HTTP Basic credentials. Chargers send a hexadecimal key as text or as bytes, so both are accepted."""
    accepted = [password.encode()]
    with suppress(ValueError):
        accepted.append(bytes.fromhex(password))
    scheme, _, encoded = "".join(request.headers.get_all("Authorization")[:1]).partition(" ")
    try:
        given = base64.b64decode(encoded.strip())
    except ValueError:
        return False
    matches = [hmac.compare_digest(given, identity.encode() + b":" + key) for key in accepted if key]
    return scheme.lower() == "basic" and any(matches)


def _check_request(
    admissions: Mapping[str, Admission], refused: Callable[[str], None], socket: ServerConnection, request: Request
) -> Response | None:
    """Return the HTTP response that refuses an unknown charger or a wrong password, or None to let it connect."""
    identity, peer = _identity(request.path), (socket.remote_address or ("?",))[0]
    if (admission := admissions.get(identity)) is None:
        path = excerpt(request.path.partition("?")[0])
        # Suggest only ids that differ in case: an unknown client must not trigger a costly fuzzy search.
        alike = [name for name in admissions if name.lower() == identity.lower()]
        refused(f"unknown charger {excerpt(identity)} from {peer}, path {path}{suggestion(identity, alike)}")
        return socket.respond(HTTPStatus.NOT_FOUND, "Unknown charge point\n")
    if admission.password is not None and not _authorised(request, identity, admission.password):
        refused(f"wrong or missing password for {excerpt(identity)} from {peer}")
        response = socket.respond(HTTPStatus.UNAUTHORIZED, "Wrong password\n")
        response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
        return response
    return None


def _choose_subprotocol(_: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    """Choose ocpp1.6 if it is offered. The handshake succeeds without it, since some chargers offer none."""
    return _SUBPROTOCOL if _SUBPROTOCOL in offered else None


class _FragmentLimitedConnection(ServerConnection):
    """A connection that closes when a frame has more than MAX_FRAGMENTS fragments."""

    fragments = 1

    def process_event(self, event: Event) -> None:
        if isinstance(event, Frame) and event.opcode in DATA_OPCODES:
            self.fragments = self.fragments + 1 if event.opcode is Opcode.CONT else 1
            if self.fragments > MAX_FRAGMENTS:
                self.protocol.fail(CloseCode.MESSAGE_TOO_BIG, f"frame has more than {MAX_FRAGMENTS} fragments")
                self.send_data()
                return
        super().process_event(event)


async def listen(
    host: str,
    port: int,
    tls: ssl.SSLContext | None,
    admissions: Mapping[str, Admission],
    refused: Callable[[str], None],
) -> Server:
    """Start the server. `refused` is called with the reason whenever a charger is turned away.

    `admissions` is keyed by the charge point identity, the last part of the URL path. It may change while the server
    runs.
    """
    handshakes: dict[ServerConnection, None] = {}  # oldest first

    class TrackedConnection(_FragmentLimitedConnection):
        """Stays in `handshakes` until it is established, so that idle sockets cannot lock chargers out."""

        def connection_made(self, transport: asyncio.BaseTransport) -> None:
            super().connection_made(transport)
            handshakes[self] = None
            if len(handshakes) > len(admissions) + SPARE_HANDSHAKES:
                oldest = next(iter(handshakes))
                del handshakes[oldest]
                oldest.transport.abort()

        def connection_lost(self, exc: Exception | None) -> None:
            handshakes.pop(self, None)
            super().connection_lost(exc)

    async def handle(socket: ServerConnection) -> None:
        handshakes.pop(socket, None)
        assert socket.request
        identity = _identity(socket.request.path)
        if (admission := admissions.get(identity)) is None:  # removed during its handshake
            return
        offered_any = "Sec-WebSocket-Protocol" in socket.request.headers
        if socket.subprotocol is None and (offered_any or admission.require_subprotocol):
            refused(f"{excerpt(identity)} does not offer the subprotocol ocpp1.6")
            await socket.close(1002, "ocpp1.6 is required")
        else:
            await admission.serve(V16Connection(OcppLink(socket)))

    return await serve(
        handle,
        host,
        port,
        ssl=tls,
        process_request=partial(_check_request, admissions, refused),
        select_subprotocol=_choose_subprotocol,
        create_connection=TrackedConnection,
        compression=None,
        ping_interval=None,  # some chargers never answer a ping
        max_size=MAX_FRAME_BYTES,
        max_queue=4,
        close_timeout=1,
        server_header=None,
        backlog=1024,
        logger=_QUIET,
    )
