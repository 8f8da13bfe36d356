"""Moments as text."""

from datetime import datetime, tzinfo


def iso(time_s: float, zone: tzinfo) -> str:
    """For programs."""
    return datetime.fromtimestamp(time_s, zone).isoformat(timespec="seconds")


def to_the_minute(time_s: float, zone: tzinfo) -> str:
    """For people."""
    return f"{datetime.fromtimestamp(time_s, zone):%Y-%m-%d %H:%M}"


def seconds_of(text: str) -> float:
    """Of a time that we have written ourselves."""
    return datetime.fromisoformat(text).timestamp()
