"""Sets up the log, as text for people or as JSON for programs, with priorities that journald understands."""

import json
import logging
import os
import sys
from typing import Literal
from zoneinfo import ZoneInfo

from gateway.base.clock import Clock
from gateway.base.times import iso
from protocols.errors import printable

Form = Literal["text", "json"]
Level = Literal["debug", "info", "warning", "error"]
_LIBRARIES = ("amqtt", "pymodbus", "transitions", "aiohttp")
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}  # syslog's
log = logging.getLogger("sitegate")


def log_decision(subject: str, old: str | None, new: str, reason: str) -> None:
    """Log that the gateway has changed a limit or a command, and why. In JSON, the parts are separate fields."""
    change = new if old is None else f"{old} -> {new}"
    log.info("%s: %s: %s", subject, change, reason, extra={"fields": {"old": old, "new": new, "reason": reason}})


class _LineFormatter(logging.Formatter):
    """Formats a record with the gateway's time. For journald, each line starts with its syslog priority."""

    def __init__(self, clock: Clock, zone: ZoneInfo, form: Form, journald: bool) -> None:
        super().__init__()
        self._clock, self._zone, self._form, self._journald = clock, zone, form, journald

    def format(self, record: logging.LogRecord) -> str:
        moment = iso(self._clock.now(), self._zone)
        text, priority = record.getMessage(), _PRIORITIES.get(record.levelno, 2)
        details = self.formatException(record.exc_info) if record.exc_info else ""
        if self._form == "json":
            subject = _subject(record)
            fields = {"time": moment, "level": record.levelname.lower(), "priority": priority, "subject": subject}
            fields |= {"message": text.removeprefix(f"{subject}: ")} | getattr(record, "fields", {})
            lines = [json.dumps(fields | ({"traceback": details} if details else {}))]
        else:
            head = "" if self._journald else f"{moment} {record.levelname:7} "
            lines = [printable(line) for line in (head + text, *details.splitlines())]
        return "\n".join(f"<{priority}>{line}" if self._journald else line for line in lines)


def _subject(record: logging.LogRecord) -> str:
    """Return what a record is about: the text before the colon in the gateway's lines, or else the logger's name."""
    head, colon, _ = str(record.msg).partition(": ")
    if head == "%s" and isinstance(record.args, tuple):
        return str(record.args[0])
    return head if colon and record.name == log.name else record.name


def _goes_to_journald() -> bool:
    """Return whether standard error is the stream that systemd has connected to its journal."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def set_up_log(clock: Clock, zone: ZoneInfo, form: Form = "text", level: Level = "info") -> None:
    """Send the log to standard error.

    `level` applies to the gateway's own lines; libraries log only from warnings up.
    """
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_LineFormatter(clock, zone, form, _goes_to_journald()))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(level.upper())
    silence_libraries()


def silence_libraries() -> None:
    """Turn off the protocol libraries' own logs. The gateway reports their failures in its own words."""
    for name in _LIBRARIES:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
