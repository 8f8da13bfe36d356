"""Sends a charger its commands, and remembers which ones it cannot cope with."""

import math

from gateway.base.logs import log
from gateway.runtime.context import Context
from protocols.charging import ChargerCommand, ChargerConnection, CommandReply, CommandStatus
from protocols.retry import Backoff

CALL_TIMEOUT_S = 10.0
OPTIONAL_TIMEOUT_S = 3.0  # while it lasts, no reduction can be sent
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 900, 7 * 86400


class Caller:
    """Executes commands on a charger's present connection."""

    def __init__(self, context: Context, name: str) -> None:
        self.context, self.name = context, name
        self.connection: ChargerConnection | None = None
        self.answered_s = -math.inf
        self.timeouts = 0  # of essential commands, since the last answer to any
        self._paused: dict[str, tuple[float, Backoff]] = {}

    async def call(self, command: ChargerCommand, timeout_s: float | None = None) -> CommandReply:
        """Execute a command. Without `timeout_s` it is an essential one, which the charger must answer."""
        if self.context.site.read_only or self.connection is None:
            cause = "the gateway is read-only" if self.context.site.read_only else "it is not connected"
            return CommandReply(CommandStatus.REJECTED, cause, answered=False)
        with self.context.clock.busy():
            reply = await self.connection.execute(command, timeout_s or CALL_TIMEOUT_S)
        if reply.answered:
            self.timeouts, self.answered_s = 0, self.context.clock.now()
        elif timeout_s is None:
            self.timeouts += 1
        return reply

    def may_ask(self, topic: str, now_s: float) -> bool:
        return topic not in self._paused or now_s >= self._paused[topic][0]

    def has_failed(self, topic: str) -> bool:
        """Return whether the last command of a topic has failed, however long ago."""
        return topic in self._paused

    async def ask(
        self, topic: str, command: ChargerCommand, *, needs_acceptance: bool = False, patient: bool = False
    ) -> CommandReply:
        """Execute an optional command. After a failure, `may_ask` says no to its topic for ever longer.

        Some chargers drop their connection over such a command, which must not happen again on the next one.
        """
        _, backoff = self._paused.get(topic) or (0, Backoff(_FIRST_PAUSE_S, _LONGEST_PAUSE_S))
        self._paused[topic] = self.context.clock.now() + backoff.failed(), backoff  # stays if this task is cancelled
        reply = await self.call(command, CALL_TIMEOUT_S if patient else OPTIONAL_TIMEOUT_S)
        if reply.answered and not reply.unsupported and (reply.accepted or not needs_acceptance):
            del self._paused[topic]
        elif backoff.failures == 1:
            log.info("%s: going on without %s: %s", self.name, topic, reply.detail)
        return reply
