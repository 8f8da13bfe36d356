"""Keeps the grid operator's OSCP limits, and publishes them as schedules that hold whatever happens to the exchange."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from pydantic import TypeAdapter

from gateway.operators.capacity import Cap, Capacity, checked_cap
from gateway.planning.board import Board
from gateway.runtime.context import Context
from gateway.runtime.stored import UNREADABLE

STORED_AS = "oscp/caps"
_ROWS_BY_GROUP = TypeAdapter(dict[str, list[object]])


class OscpLimits:
    """Holds the standing caps, and knows from when the grid operator counts as silent.

    It publishes one schedule for the time before that moment and one for the time after, so the fallback capacity
    takes effect without any service having to act. `changed` is called with a reason when the caps in force change.
    """

    def __init__(self, context: Context, board: Board, changed: Callable[[str], None]) -> None:
        assert context.site.oscp
        self._context, self._board, self._changed = context, board, changed
        self.group_id = context.site.oscp.group_id or context.site.site.name
        self._silent_from_s = -math.inf  # until the registration has been read
        self._was_silent: bool | None = None
        self._void_until_s: dict[str, float] = {}  # stored limits that are not kept, by the text for their alarm
        self._put_in_force(self._restore())
        self._update_void_alarm(context.clock.now())

    def _restore(self) -> list[Cap]:
        """Return the stored caps that can be read and still fit the site file, and note the others as void.

        Another group id means another contract, so the caps of the old one are void, like those of a removed circuit.
        """
        nodes, valid = {"", *(circuit.id for circuit in self._context.site.circuits)}, []
        unreadable = "some of its stored limits cannot be read, and are not kept until it sends them again"
        try:
            stored = _ROWS_BY_GROUP.validate_python(self._context.store.recall(STORED_AS) or {})
        except UNREADABLE:
            stored, self._void_until_s[unreadable] = {}, math.inf
        for group, rows in stored.items():
            for row in rows:
                try:
                    cap = checked_cap(row)
                except ValueError:
                    self._void_until_s[unreadable] = math.inf
                    continue
                if group == self.group_id and cap.node in nodes:
                    valid.append(cap)
                else:
                    text = f"its limits for {cap.node or group} are not kept: the site file's names have changed"
                    self._void_until_s[text] = max(cap.end_s, self._void_until_s.get(text, 0))
        return valid

    def set_caps(self, standing: Sequence[Cap]) -> None:
        """Put the caps in force that stand after a new forecast, once they have been stored."""
        self._put_in_force(standing)
        self._void_until_s = {}
        self._update_void_alarm(self._context.clock.now())
        self._changed("the operator has set a capacity")

    def set_silent_from(self, silent_from_s: float | None) -> None:
        """Set the moment from which the grid operator counts as silent, or None if it never does."""
        self._silent_from_s = math.inf if silent_from_s is None else silent_from_s
        self._publish()

    def _put_in_force(self, standing: Sequence[Cap]) -> None:
        self.standing = standing
        self._capacities = {silent: Capacity(self._context.site, standing, silent=silent) for silent in (False, True)}
        self._schedules = {silent: capacity.schedule() for silent, capacity in self._capacities.items()}
        self._publish()

    def _publish(self) -> None:
        # Without the gateway nobody would hear the grid operator, so fallback limits must fit the silent schedule.
        self._board.publish_limits(
            "oscp",
            replace(self._schedules[False], valid_until_s=self._silent_from_s),
            replace(self._schedules[True], valid_from_s=self._silent_from_s, sizes_fallbacks=True),
        )

    def capacity(self, now_s: float) -> Capacity:
        """Return the caps in force, for plans and reports."""
        return self._capacities[now_s >= self._silent_from_s]

    def check(self, now_s: float) -> None:
        """Notice when the grid operator goes silent or comes back, and when void limits would have ended anyway."""
        silent = now_s >= self._silent_from_s
        if self._was_silent not in (None, silent):
            self._changed(f"the operator {'has gone silent' if silent else 'is back'}")
        self._was_silent = silent
        text = "the operator is silent, so its fallback capacity holds, where it has sent one"
        self._context.event_log.alarm("oscp", "silent", text if silent else None)
        self._update_void_alarm(now_s)

    def _update_void_alarm(self, now_s: float) -> None:
        texts = sorted(text for text, until_s in self._void_until_s.items() if until_s > now_s)
        self._context.event_log.alarm("oscp", "void_limits", "; ".join(texts) or None)
