"""Checks the size of MQTT payloads, and parses those that are JSON objects."""

from textwrap import shorten
from typing import Any

from protocols.errors import DeviceError, excerpt
from protocols.json_values import parse_json
from protocols.masking import masked

MAX_PAYLOAD_BYTES = 65_536


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise DeviceError(f"the payload is larger than {MAX_PAYLOAD_BYTES} bytes")


def not_an_object(payload: bytes, cause: ValueError | None = None) -> DeviceError:
    """Build the error for a payload that is not a JSON object, quoting its start with secrets masked."""
    shown = masked(payload[:200].decode(errors="replace"))
    detail = f" ({shorten(str(cause), 100, placeholder='...')})" if cause else ""
    return DeviceError(f"the payload is not a JSON object: {excerpt(shown)}{detail}")


def read_object(payload: bytes) -> dict[str, Any]:
    """Parse a payload as a JSON object. Raises DeviceError."""
    check_size(payload)
    try:
        fields = parse_json(payload.decode("utf-8-sig"))
    except ValueError as error:
        raise not_an_object(payload, error) from None
    if not isinstance(fields, dict):
        raise not_an_object(payload)
    return fields
