"""Writes times as every version of OCPP wants them."""

from datetime import UTC, datetime


def timestamp(time_s: float) -> str:
    return datetime.fromtimestamp(int(time_s), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
