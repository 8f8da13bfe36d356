"""The log, and the alarms that stand."""

import logging
import sys
from datetime import datetime
from typing import TextIO
from zoneinfo import ZoneInfo

from gateway.clock import Clock

_REPEAT_S = 600
_MAX_FAULT_KINDS = 5000
_LIBRARIES = ("amqtt", "apscheduler", "pymodbus", "transitions", "aiohttp")
log = logging.getLogger("sitegate")


class _Lines(logging.Formatter):
    def __init__(self, clock: Clock, zone: ZoneInfo) -> None:
        super().__init__()
        self._clock, self._zone = clock, zone

    def formatMessage(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(self._clock.now(), self._zone).isoformat(timespec="seconds")
        text = "".join(c if c.isprintable() else "?" for c in record.message)
        return f"{moment} {record.levelname:7} {text}"


def log_to(stream: TextIO | None, clock: Clock, zone: ZoneInfo, level: int = logging.INFO) -> None:
    handler = logging.StreamHandler(stream or sys.stderr)
    handler.setFormatter(_Lines(clock, zone))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(level)
    silence_libraries()


def silence_libraries() -> None:
    for name in _LIBRARIES:  # what matters of theirs reaches the log in our own words
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)


class Journal:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.alarms: dict[tuple[str, str], str] = {}
        self._faults: dict[tuple[str, str], tuple[float, int]] = {}

    def alarm(self, subject: str, kind: str, text: str | None) -> None:
        """Raise an alarm, or clear it with None. Only the change is logged."""
        key = subject, kind
        if text is None:
            if self.alarms.pop(key, None) is not None:
                log.info("%s: alarm cleared: %s", subject, kind)
            return
        if key not in self.alarms:
            log.warning("%s: %s", subject, text)
        self.alarms[key] = text

    def fault(self, subject: str, kind: str, text: str) -> None:
        """Something was skipped. The first of a kind is logged; repeats are counted."""
        key, now_s = (subject, kind), self._clock.now()
        logged_s, count = self._faults.get(key, (None, 0))
        if logged_s is not None and abs(now_s - logged_s) < _REPEAT_S:
            self._faults[key] = logged_s, count + 1
        elif logged_s is not None or self._make_room(now_s):
            log.warning("%s: %s%s", subject, text, f" (and {count} more like it)" if count else "")
            self._faults[key] = now_s, 0

    def _make_room(self, now_s: float) -> bool:
        if len(self._faults) >= _MAX_FAULT_KINDS:
            oldest = next(iter(self._faults))
            if abs(now_s - self._faults[oldest][0]) < _REPEAT_S:
                return False
            del self._faults[oldest]
        return True
