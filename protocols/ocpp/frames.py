"""Reads and writes the OCPP-J frames CALL, CALLRESULT and CALLERROR."""

import json
import re
from dataclasses import dataclass
from typing import Any

from protocols.errors import excerpt
from protocols.json_values import parse_json

Payload = dict[str, Any]
_CALL_START = re.compile(r'\s*\[\s*2\s*,\s*"([^"\\]{1,128})"')
_encode = json.JSONEncoder(separators=(",", ":")).encode


@dataclass(slots=True)
class Call:
    """A CALL frame: a request from the charger."""

    id: str | int
    action: str
    payload: Payload


@dataclass(slots=True)
class Reply:
    """A CALLRESULT frame or, if `error` is set, a CALLERROR frame."""

    id: str
    payload: Payload
    error: str | None = None


class CallError(Exception):
    """A frame cannot be handled. It is answered with a CALLERROR if its id is known."""

    def __init__(self, code: str, cause: str, call_id: str | int | None = None) -> None:
        super().__init__(cause)
        self.code, self.call_id = code, call_id


def read_frame(text: str) -> Call | Reply:
    """Parse a frame, taking a missing payload as empty. Raises CallError."""
    try:
        frame = parse_json(text)
    except ValueError as error:
        raise _malformed(text, f"not valid JSON ({error})") from None
    if not isinstance(frame, list) or len(frame) < 2 or not isinstance(frame[1], str | int):
        raise _malformed(text, "not an OCPP frame")
    kind, frame_id, third, fourth, *_ = *frame, None, None
    if kind == 2 and isinstance(third, str) and isinstance(fourth or {}, dict):
        return Call(frame_id, third, fourth or {})
    if kind == 3:
        return Reply(str(frame_id), third if isinstance(third, dict) else {})
    if kind == 4:
        return Reply(str(frame_id), {}, excerpt(third))
    raise _malformed(text, "not an OCPP frame")


def _malformed(text: str, cause: str) -> CallError:
    """Build the error for an unreadable frame, with its id if it starts like a CALL."""
    # A payload can carry an RFID tag, so the excerpt stops before it.
    start = _CALL_START.match(text)
    return CallError(
        "FormationViolation", f"{cause}: {excerpt(text[:100].partition('{')[0])}", start[1] if start else None
    )


def call_frame(call_id: str, action: str, payload: Payload) -> str:
    return _encode([2, call_id, action, payload])


def result_frame(call_id: str | int, payload: Payload) -> str:
    return _encode([3, call_id, payload])


def error_frame(call_id: str | int, error: CallError) -> str:
    return _encode([4, call_id, error.code, str(error)[:200], {}])
