"""Keeps the active alarms, and logs alarms, faults and events without flooding the log. It also traces devices."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

from gateway.base.alarms import Alarm, AlarmKind
from gateway.base.clock import Clock
from gateway.base.logs import log
from protocols.masking import masked

_FIRST_WINDOW_S = 600  # repeats are first counted for this long; each further window is twice as long
_LONGEST_WINDOW_S = 86400
_MAX_KINDS = 20_000  # bounds the memory for counting repeats
_FLAPS = 3  # an alarm or event that comes and goes is logged this often before it is only counted
_FRAME_LENGTH = 4000  # a traced frame is cut off after this many characters
_STANDING_S = 120  # an alarm that lasts this long is logged, however often it has come and gone
_REFUSALS_AN_HOUR = 100  # different texts; further ones share one count
_FORGET_S = 3600  # a message that has not occurred for this long counts as new again
_Key = tuple[str, str]  # subject and kind


@dataclass
class _Repeats:
    """How often one kind of message has been logged, and how often it has only been counted in this window."""

    since_s: float
    last_s: float = 0.0
    window_s: float = _FIRST_WINDOW_S
    logged_count: int = 0
    unlogged_count: int = 0
    level: int = logging.WARNING
    text: str = ""


class EventLog:
    """Holds the active alarms, and logs the first occurrences of a message and then only how often it repeats.

    An alarm is a condition that lasts until it is cleared. A fault is a single failure, and an event is good news.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.alarms: dict[Alarm, str] = {}
        self.raised_s: dict[Alarm, float] = {}
        self.alarm_changed: Callable[[str, str, str, bool], None] = lambda subject, kind, text, raised: None
        self.fault_count = self.alarm_changes = 0
        self._listener_failed = False
        self._repeats: dict[_Key, _Repeats] = {}
        self._logged_alarms: set[_Key] = set()  # the active alarms that have appeared in the log
        self._refusals, self._refusals_hour = set[str](), 0.0
        self._summed_s = -math.inf
        self._traced_until_s: dict[str, float] = {}

    def alarm(self, subject: str, kind: AlarmKind, text: str | None, *, logged: bool = False) -> None:
        """Raise an alarm, or clear it with None. Only the change is logged, unless the caller has `logged` it."""
        key = subject, kind
        if text is None:
            if (old_text := self.alarms.pop(key, None)) is not None:
                del self.raised_s[key]
                self._tell_listener(key, old_text, raised=False)
                if key in self._logged_alarms:
                    self._logged_alarms.remove(key)
                    log.info("%s: alarm cleared: %s", subject, kind.replace("_", " "))
            return
        is_new, self.alarms[key] = key not in self.alarms, text
        if is_new:
            self.raised_s[key] = self._clock.now()
            self._tell_listener(key, text, raised=True)
            if logged or self._log_or_count(key, logging.WARNING, text, _FLAPS):
                self._logged_alarms.add(key)

    def _tell_listener(self, alarm: Alarm, text: str, *, raised: bool) -> None:
        """Call `alarm_changed`. Its errors are only logged, since any part of the gateway may be raising the alarm."""
        self.alarm_changes += 1
        try:
            self.alarm_changed(*alarm, text, raised)
        except Exception:
            self.fault_count += 1
            if not self._listener_failed:
                log.exception("alarms: a change could not be announced")
            self._listener_failed = True

    def fault(self, subject: str, kind: str, text: str) -> None:
        """Report that something was skipped or failed. The first of a kind is logged, and repeats are counted."""
        self.fault_count += 1
        self._log_or_count((subject, f"fault/{kind}"), logging.WARNING, text, 1)

    def refusal(self, port: str, text: str) -> None:
        """Report a refused connection or message as a fault.

        Strangers can choose the text, so beyond a number of different texts they share one count. Otherwise they could
        fill the log.
        """
        if (hour := self._clock.now() // 3600) != self._refusals_hour:
            self._refusals, self._refusals_hour = set(), hour
        if len(self._refusals) < _REFUSALS_AN_HOUR:
            self._refusals.add(text)
        self.fault(port, text if text in self._refusals else "refusals", text)

    def event(self, subject: str, kind: str, text: str) -> None:
        """Log good news, such as a connection.

        Repeats are counted, since a flapping device would cause them without end.
        """
        self._log_or_count((subject, f"event/{kind}"), logging.INFO, text, _FLAPS)

    def _log_or_count(self, key: _Key, level: int, text: str, at_most: int) -> bool:
        """Log a message if its kind has been logged fewer than `at_most` times, or else count it.

        Return whether it was logged.
        """
        if (repeats := self._repeats.get(key)) is None:
            if len(self._repeats) >= _MAX_KINDS:
                return False
            repeats = self._repeats[key] = _Repeats(self._clock.now())
        repeats.last_s = self._clock.now()
        if repeats.logged_count >= at_most:
            repeats.unlogged_count, repeats.level, repeats.text = repeats.unlogged_count + 1, level, text
            return False
        repeats.logged_count += 1
        log.log(
            level, "%s: %s%s", key[0], text, " (further repeats are counted)" * (repeats.logged_count == at_most > 1)
        )
        return True

    def sum_up(self) -> None:
        """Log the repeat counts that are due and the alarms that have lasted, and end expired traces.

        It is called after each control step. Counts are logged ever more rarely while a message keeps repeating.
        """
        if abs((now_s := self._clock.now()) - self._summed_s) < 10:
            return
        self._summed_s = now_s
        for name in [name for name, until_s in self._traced_until_s.items() if now_s >= until_s]:
            self.trace(name, 0)
        for alarm, text in self.alarms.items():
            if alarm not in self._logged_alarms and now_s - self.raised_s[alarm] >= _STANDING_S:
                log.warning("%s: %s", alarm[0], text)
                self._logged_alarms.add(alarm)
        for key, repeats in list(self._repeats.items()):
            if repeats.unlogged_count and abs(now_s - repeats.since_s) >= repeats.window_s:
                self._log_count(key, repeats, now_s)
            elif abs(now_s - repeats.last_s) >= _FORGET_S:
                if repeats.unlogged_count:
                    self._log_count(key, repeats, now_s)
                del self._repeats[key]

    def _log_count(self, key: _Key, repeats: _Repeats, now_s: float) -> None:
        count = f"{repeats.unlogged_count} more times in {abs(now_s - repeats.since_s) / 60:.0f} minutes"
        count += "; not now" * (
            repeats.logged_count > 1 and repeats.level == logging.WARNING and key not in self.alarms
        )
        log.log(
            repeats.level,
            "%s: %s (%s)",
            key[0],
            repeats.text,
            count,
            extra={"fields": {"count": repeats.unlogged_count}},
        )
        repeats.since_s, repeats.window_s, repeats.unlogged_count = (
            now_s,
            min(_LONGEST_WINDOW_S, 2 * repeats.window_s),
            0,
        )
        if key in self.alarms:
            self._logged_alarms.add(key)

    def trace(self, device: str, seconds: float) -> None:
        """Log a device's frames for so many seconds from now. Zero ends the trace."""
        if seconds:
            self._traced_until_s[device] = self._clock.now() + seconds
            log.info("%s: tracing its frames for %g minutes", device, seconds / 60)
        elif self._traced_until_s.pop(device, None):
            log.info("%s: no longer traced", device)

    def end_traces(self) -> None:
        for device in list(self._traced_until_s):
            self.trace(device, 0)

    def frame(self, device: str, direction: str, frame: object) -> None:
        """Log a frame with its secrets masked, if its device is being traced.

        `direction` is "in" or "out". A trace shows at any log level, since a user has asked for it.
        """
        if device in self._traced_until_s and self._clock.now() < self._traced_until_s[device]:
            text = masked(str(frame)[:_FRAME_LENGTH])
            arguments = device, "<-" if direction == "in" else "->", text
            extra = {"fields": {"frame": direction}}
            log.handle(log.makeRecord(log.name, logging.INFO, "", 0, "%s: %s %s", arguments, None, extra=extra))
