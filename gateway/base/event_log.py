"""What goes wrong, told once: the alarms that stand, and faults that repeat. And the frames of a traced device."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

from gateway.base.alarms import Alarm, AlarmKind
from gateway.base.clock import Clock
from gateway.base.logs import log
from protocols.masking import masked

_FIRST_WINDOW_S = 600
_LONGEST_WINDOW_S = 86400
_MAX_KINDS = 20_000
_FLAPS = 3  # what comes and goes is told this often before it is only counted
_FRAME_LENGTH = 4000
_STANDING_S = 120  # an alarm that lasts this long is told, however often it has come and gone
_REFUSALS_AN_HOUR = 100
_FORGET_S = 3600
_Key = tuple[str, str]  # subject and kind


@dataclass
class _Repeats:
    since_s: float
    last_s: float = 0.0
    window_s: float = _FIRST_WINDOW_S
    told: int = 0
    untold: int = 0
    level: int = logging.WARNING
    text: str = ""


class EventLog:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.alarms: dict[Alarm, str] = {}
        self.raised_s: dict[Alarm, float] = {}
        self.alarm_changed: Callable[[str, str, str, bool], None] = lambda subject, kind, text, raised: None
        self.fault_count = 0
        self._repeats: dict[_Key, _Repeats] = {}
        self._told: set[_Key] = set()  # the alarms that stand, as far as the log has said
        self._refusals, self._refusals_hour = set[str](), 0.0
        self._summed_s = -math.inf
        self._traced_until_s: dict[str, float] = {}

    def alarm(self, subject: str, kind: AlarmKind, text: str | None, *, logged: bool = False) -> None:
        """Raise an alarm, or clear it with None. Only the change is logged, unless the caller has `logged` it."""
        key = subject, kind
        if text is None:
            if (was := self.alarms.pop(key, None)) is not None:
                del self.raised_s[key]
                self.alarm_changed(subject, kind, was, False)
                if key in self._told:
                    self._told.remove(key)
                    log.info("%s: alarm cleared: %s", subject, kind.replace("_", " "))
            return
        is_new, self.alarms[key] = key not in self.alarms, text
        if is_new:
            self.raised_s[key] = self._clock.now()
            self.alarm_changed(subject, kind, text, True)
            if logged or self._tell(key, logging.WARNING, text, _FLAPS):
                self._told.add(key)

    def fault(self, subject: str, kind: str, text: str) -> None:
        """Something was skipped. The first of a kind is logged; repeats are counted."""
        self.fault_count += 1
        self._tell((subject, f"fault/{kind}"), logging.WARNING, text, 1)

    def refusal(self, port: str, text: str) -> None:
        """Strangers choose these words, so past a number they are counted as one fault: the log must not fill up."""
        if (hour := self._clock.now() // 3600) != self._refusals_hour:
            self._refusals, self._refusals_hour = set(), hour
        if len(self._refusals) < _REFUSALS_AN_HOUR:
            self._refusals.add(text)
        self.fault(port, text if text in self._refusals else "refusals", text)

    def event(self, subject: str, kind: str, text: str) -> None:
        """Good news, which a device that comes and goes would repeat without end."""
        self._tell((subject, f"event/{kind}"), logging.INFO, text, _FLAPS)

    def _tell(self, key: _Key, level: int, text: str, at_most: int) -> bool:
        if (repeats := self._repeats.get(key)) is None:
            if len(self._repeats) >= _MAX_KINDS:
                return False
            repeats = self._repeats[key] = _Repeats(self._clock.now())
        repeats.last_s = self._clock.now()
        if repeats.told >= at_most:
            repeats.untold, repeats.level, repeats.text = repeats.untold + 1, level, text
            return False
        repeats.told += 1
        log.log(level, "%s: %s%s", key[0], text, " (further repeats are counted)" * (repeats.told == at_most > 1))
        return True

    def sum_up(self) -> None:
        """Log the counts that are due: ever more rarely while a thing goes on. Called after each control step."""
        if abs((now_s := self._clock.now()) - self._summed_s) < 10:
            return
        self._summed_s = now_s
        for name in [name for name, until_s in self._traced_until_s.items() if now_s >= until_s]:
            self.trace(name, 0)
        for alarm, text in self.alarms.items():
            if alarm not in self._told and now_s - self.raised_s[alarm] >= _STANDING_S:
                log.warning("%s: %s", alarm[0], text)
                self._told.add(alarm)
        for key, repeats in list(self._repeats.items()):
            if repeats.untold and abs(now_s - repeats.since_s) >= repeats.window_s:
                self._tell_count(key, repeats, now_s)
            elif abs(now_s - repeats.last_s) >= _FORGET_S:
                if repeats.untold:
                    self._tell_count(key, repeats, now_s)
                del self._repeats[key]

    def _tell_count(self, key: _Key, repeats: _Repeats, now_s: float) -> None:
        count = f"{repeats.untold} more times in {abs(now_s - repeats.since_s) / 60:.0f} minutes"
        count += "; not now" * (repeats.told > 1 and repeats.level == logging.WARNING and key not in self.alarms)
        log.log(repeats.level, "%s: %s (%s)", key[0], repeats.text, count, extra={"fields": {"count": repeats.untold}})
        repeats.since_s, repeats.window_s, repeats.untold = now_s, min(_LONGEST_WINDOW_S, 2 * repeats.window_s), 0
        if key in self.alarms:
            self._told.add(key)

    def trace(self, device: str, seconds: float) -> None:
        if seconds:
            self._traced_until_s[device] = self._clock.now() + seconds
            log.info("%s: tracing its frames for %g minutes", device, seconds / 60)
        elif self._traced_until_s.pop(device, None):
            log.info("%s: no longer traced", device)

    def end_traces(self) -> None:
        for device in list(self._traced_until_s):
            self.trace(device, 0)

    def frame(self, device: str, direction: str, frame: object) -> None:
        """`direction` is "in" or "out". A trace shows at any log level, since someone has asked for it."""
        if device in self._traced_until_s and self._clock.now() < self._traced_until_s[device]:
            text = masked(str(frame)[:_FRAME_LENGTH])
            arguments = device, "<-" if direction == "in" else "->", text
            extra = {"fields": {"frame": direction}}
            log.handle(log.makeRecord(log.name, logging.INFO, "", 0, "%s: %s %s", arguments, None, extra=extra))
