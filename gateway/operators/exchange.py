"""Runs the OSCP exchange with the grid operator, over HTTP or MQTT.

The effect of each incoming message is on disk before it is answered or applied.
"""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from gateway.base.logs import log
from gateway.ledger import operator_requests, oscp_queue
from gateway.ledger.database import LedgerConnection
from gateway.ledger.operator_requests import OperatorRequest
from gateway.ledger.state import put_state
from gateway.ledger.store import NotStored
from gateway.operators.backend import Backend
from gateway.operators.capacity import Cap, Capacity, merged, node_of, read_caps
from gateway.operators.outbox import Outbox, Send, new_message
from gateway.operators.peer import MISSED_HEARTBEATS, OscpPeer, OscpRegistration
from gateway.runtime.context import Context
from gateway.runtime.refusal import Refusal, read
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


class Exchange:
    """Takes the grid operator's messages, keeps its caps and registration, and sends replies and heartbeats.

    `changed` is called with a reason whenever the limits or the registration have changed.
    """

    def __init__(
        self,
        context: Context,
        loaded: LoadedSite,
        link: MqttLink,
        backend: Backend | None,
        changed: Callable[[str], None],
    ) -> None:
        assert loaded.site.oscp
        self._context, self._link, self._backend, self._changed = context, link, backend, changed
        self._settings, self._tls = loaded.site.oscp, operator_tls(loaded)
        self.peer = OscpPeer(loaded, context.store.recall("oscp/peer"))
        self._transports: dict[str, Send] = {"http": self._post} | (
            {"mqtt": self._publish} if self._settings.mqtt else {}
        )
        self.outbox = Outbox(context, self._transports, self._in_use)
        self._group_id = self._settings.group_id or context.site.site.name
        self._standing = self._restore_caps()
        if (context.store.recall("oscp/peer") or {}).get("origin") != self.peer.terms.origin:
            context.store.commit_later(oscp_queue.remove_urgent)  # they belong to the old registration
        self._silent = self.peer.is_silent(context.clock.now())
        self._capacity = Capacity(context.site, self._standing, silent=self._silent)
        self._lock, self._terms_changed = asyncio.Lock(), asyncio.Event()

    def _restore_caps(self) -> list[Cap]:
        """Return the stored caps that still fit the site file, and raise an alarm for unexpired ones that do not.

        Another group id means another contract, so the caps of the old one are void, like those of a removed circuit.
        """
        context = self._context
        nodes = {"", *(circuit.id for circuit in context.site.circuits)}
        valid, void = [], set()
        for group, rows in (context.store.recall("oscp/caps") or {}).items():
            for cap in (Cap(*row) for row in rows):
                if group == self._group_id and cap.node in nodes:
                    valid.append(cap)
                elif cap.end_s > context.clock.now():
                    void.add(cap.node or group)
        text = f"its limits for {', '.join(sorted(void))} are not kept: the site file's names have changed"
        context.event_log.alarm("oscp", "void_limits", text if void else None)
        return valid

    def capacity(self, now_s: float) -> Capacity:
        """Return the caps in force, after checking whether the grid operator has gone silent or come back."""
        if (silent := self.peer.is_silent(now_s)) != self._silent:
            self._silent = silent
            self._rebuild_capacity(f"the operator {'has gone silent' if silent else 'is back'}")
        text = "the operator is silent, so its fallback capacity holds, where it has sent one"
        self._context.event_log.alarm("oscp", "silent", text if silent else None)
        return self._capacity

    def _rebuild_capacity(self, reason: str) -> None:
        self._capacity = Capacity(self._context.site, self._standing, silent=self._silent)
        self._changed(reason)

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
        standing = merged(self._standing, caps, now_s, past_s=self._context.clock.surely_past_s, continues=continues)
        request = OperatorRequest(OSCP_SENDER, key, "capacity", now_s, body.model_dump(mode="json"), "accepted", caps)

        def change(db: LedgerConnection) -> None:
            operator_requests.save(db, request)
            put_state(db, "oscp/caps", {self._group_id: standing})

        await self._context.store.commit(change)
        self._standing, kind = standing, body.type.lower().replace("_", " ")
        log.info("oscp: new %s capacity for %s, in %d blocks", kind, body.group_id, len(body.forecasted_blocks))
        self._context.event_log.alarm("oscp", "void_limits", None)
        self._rebuild_capacity("the operator has set a capacity")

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

    async def run(self) -> None:
        """Register with the grid operator if that is due, and then deliver the outbox and the heartbeats."""
        with suppress(NotStored), self._context.clock.busy():
            async with self._lock:
                await self._commit_terms(*self.peer.opening() or (self.peer.terms, []))
        await asyncio.gather(self.outbox.run(), self._send_heartbeats())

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
