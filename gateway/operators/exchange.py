"""Runs the OSCP exchange with the grid operator, over HTTP or MQTT.

The effect of each incoming message is on disk before it is answered or applied.
"""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from pydantic import TypeAdapter

from gateway.base.logs import log
from gateway.ledger import operator_requests, oscp_queue
from gateway.ledger.database import LedgerConnection
from gateway.ledger.operator_requests import OperatorRequest
from gateway.ledger.state import put_state
from gateway.ledger.store import NotStored
from gateway.operators.backend import Backend
from gateway.operators.capacity import merged, node_of, read_caps
from gateway.operators.limits import STORED_AS, OscpLimits
from gateway.operators.outbox import Outbox, Send, new_message
from gateway.operators.peer import MISSED_HEARTBEATS, OscpPeer, OscpRegistration
from gateway.runtime.context import Context
from gateway.runtime.refusal import Refusal, read
from gateway.runtime.stored import UNREADABLE
from gateway.runtime.supervisor import Job
from gateway.runtime.topic_names import prefix
from gateway.sitefile.connections import operator_tls
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.operators import OSCP_SENDER
from protocols.errors import DeviceError
from protocols.mqtt.link import MqttLink
from protocols.oscp import client, messages
from protocols.oscp.client import OutgoingMessage

# pyoscp spells the acknowledgement its own way.
ACKNOWLEDGEMENTS = ("handshake_acknowledge", "handshake_acknowledgment")
MESSAGES = ("handshake", *ACKNOWLEDGEMENTS, "heartbeat", "update_group_capacity_forecast", "update_asset_measurements")
_REGISTRATION: TypeAdapter[OscpRegistration | None] = TypeAdapter(OscpRegistration | None)


class Exchange:
    """Takes the grid operator's messages, stores its caps and registration, and sends replies and heartbeats.

    `changed` is called with a reason whenever the registration has changed.
    """

    def __init__(
        self,
        context: Context,
        loaded: LoadedSite,
        link: MqttLink,
        limits: OscpLimits,
        backend: Backend | None,
        changed: Callable[[str], None],
    ) -> None:
        assert loaded.site.oscp
        self._context, self._link, self._backend, self._changed = context, link, backend, changed
        self._settings, self._tls = loaded.site.oscp, operator_tls(loaded)
        self.limits = limits
        self.peer = self._restore_peer(loaded)
        limits.set_silent_from(self.peer.terms.offline_s)
        self._transports: dict[str, Send] = {"http": self._post} | (
            {"mqtt": self._publish} if self._settings.mqtt else {}
        )
        self.outbox = Outbox(context, self._transports, self._in_use)
        self._lock, self._terms_changed = asyncio.Lock(), asyncio.Event()

    def _restore_peer(self, loaded: LoadedSite) -> OscpPeer:
        """Read the stored registration. If it cannot be read, the grid operator counts as silent until it is heard."""
        store = self._context.store
        try:
            stored = _REGISTRATION.validate_python(store.recall("oscp/peer"))
            peer = OscpPeer(loaded, stored)
        except UNREADABLE:
            log.warning("oscp: the stored registration cannot be read, so the operator may have to register again")
            stored, peer = None, OscpPeer(loaded, None)
            peer.terms = replace(peer.terms, offline_s=0.0)
        if peer.terms is not stored:
            store.commit_later(oscp_queue.remove_urgent)  # they belong to the old registration
        return peer

    async def take(self, message: str, fields: object, request_id: str, method: str = "POST", segment: int = 1) -> None:
        """Apply one OSCP message, unless it repeats a stored one. Raise Refusal or NotStored."""
        async with self._lock:
            now_s, peer, db = self._context.clock.now(), self.peer, self._context.store.reader
            # Segments of one message may share its id.
            key = request_id if segment == 1 else f"{request_id} segment {segment}"
            if operator_requests.find(db, OSCP_SENDER, key, "capacity", message):
                return
            if message == "update_group_capacity_forecast":
                await self._take_forecast(read(messages.Forecast, fields), request_id, key, now_s, segment > 1)
            elif message == "update_asset_measurements":
                await self._take_measurements(read(messages.AssetMeasurements, fields))
            elif message == "heartbeat":
                await self._commit_terms(*peer.heartbeat(read(messages.OscpHeartbeat, fields), now_s))
            else:
                if message != "register":
                    reply_to = request_id if message == "handshake" else None
                    terms, replies = peer.handshake(read(messages.Handshake, fields), now_s, reply_to)
                elif method == "DELETE":
                    terms, replies = peer.unregister()
                else:
                    terms, replies = peer.register(
                        read(messages.OscpRegister, fields), request_id, update=method == "PUT"
                    )
                await self._commit_terms(
                    terms, replies, OperatorRequest(OSCP_SENDER, key, message, now_s, None, None, None)
                )
                log.info("oscp: took the operator's %s", "leave" if method == "DELETE" else message)

    async def _take_forecast(
        self, body: messages.Forecast, request_id: str, key: str, now_s: float, continues: bool
    ) -> None:
        """Store a capacity forecast, and put it in force."""
        caps = read_caps(self._context.site, body, request_id)
        standing = merged(
            self.limits.standing, caps, now_s, past_s=self._context.clock.surely_past_s, continues=continues
        )
        request = OperatorRequest(OSCP_SENDER, key, "capacity", now_s, body.model_dump(mode="json"), "accepted", caps)

        def change(db: LedgerConnection) -> None:
            operator_requests.save(db, request)
            put_state(db, STORED_AS, {self.limits.group_id: standing})

        await self._context.store.commit(change)
        kind = body.type.lower().replace("_", " ")
        log.info("oscp: new %s capacity for %s, in %d blocks", kind, body.group_id, len(body.forecasted_blocks))
        self.limits.set_caps(standing)

    async def _take_measurements(self, body: messages.AssetMeasurements) -> None:
        if self._backend is None:
            raise Refusal("measurements are taken only in advise-only mode", 404)
        node_of(self._context.site, body.group_id)
        await self._backend.take(body.measurements)

    async def _commit_terms(
        self, terms: OscpRegistration, replies: list[OutgoingMessage], request: OperatorRequest | None = None
    ) -> None:
        """Store new registration terms with their replies in one commit, and then apply them."""
        before = self.peer.terms

        def change(db: LedgerConnection) -> None:
            put_state(db, "oscp/peer", vars(terms))
            if request:
                operator_requests.save(db, request)
            if before.url and not terms.url:  # nothing is sent to a grid operator that has unregistered
                oscp_queue.remove_for_transport(db, "http")
            if (
                before.awaiting_register and not terms.awaiting_register
            ):  # its answer shows that the gateway's has arrived
                oscp_queue.remove_named(db, "register")
            for reply in replies:
                self.outbox.add(db, reply, replaces=reply.message, via="http" if reply.message == "register" else None)

        await self._context.store.commit(change)
        self.peer.terms = terms
        self.limits.set_silent_from(terms.offline_s)
        self.outbox.wake(hurry=True)
        self._context.control_soon()
        if request:
            self._terms_changed.set()
            self._changed("the operator has greeted us")

    def _in_use(self) -> list[str]:
        """Return the transports on which the grid operator can be reached. HTTP needs its address."""
        return [via for via in self._transports if via != "http" or self.peer.address]

    async def _post(self, sent: OutgoingMessage) -> int:
        if (address := self.peer.address) is None:
            raise DeviceError("no operator is registered")
        status = await client.post(*address, sent, self._tls)
        if sent.message == "register" and status < 300:
            async with self._lock:
                await self._commit_terms(replace(self.peer.terms, invitation_used=True), [])
        return status

    async def _publish(self, sent: OutgoingMessage) -> int:
        ids = {"request_id": sent.request_id} | ({"correlation_id": sent.correlation_id} if sent.correlation_id else {})
        await self._link.send(
            f"{prefix(self._context.site)}/oscp/out/{sent.message}", json.dumps(ids | json.loads(sent.body))
        )
        return 204

    def jobs(self) -> list[Job]:
        return [
            Job("oscp", "registering", self._register),
            *self.outbox.jobs(),
            Job("oscp", "sending heartbeats", self._send_heartbeats),
        ]

    async def _register(self) -> None:
        """Begin a registration with the grid operator, if that is due."""
        with suppress(NotStored), self._context.clock.busy():
            async with self._lock:
                await self._commit_terms(*self.peer.opening() or (self.peer.terms, []))

    async def _send_heartbeats(self) -> None:
        """Send heartbeats at the interval that the grid operator wants.

        They bypass the outbox, because a late heartbeat would falsely say that the gateway is there.
        """
        clock = self._context.clock
        while True:
            self._terms_changed.clear()
            interval_s = self.peer.terms.heartbeat_s
            for via in self._in_use() if interval_s else ():
                body = {"offline_mode_at": messages.stamp(clock.now() + MISSED_HEARTBEATS * (interval_s or 0))}
                try:
                    with clock.busy():
                        if (status := await self._transports[via](new_message("heartbeat", body))) >= 300:
                            raise DeviceError(f"status {status}")
                except DeviceError as error:
                    self._context.event_log.fault("oscp", "heartbeat", f"a heartbeat did not arrive: {error}")
            await clock.wait(interval_s or 3600, self._terms_changed)
