"""Converts between seconds since 1970 and text."""

from datetime import datetime, tzinfo


def iso(time_s: float, zone: tzinfo) -> str:
    """Format a moment for programs, as ISO 8601 with its UTC offset."""
    return datetime.fromtimestamp(time_s, zone).isoformat(timespec="seconds")


def to_the_minute(time_s: float, zone: tzinfo) -> str:
    """Format a moment for people, as a local date and time without seconds."""
    return f"{datetime.fromtimestamp(time_s, zone):%Y-%m-%d %H:%M}"


def seconds_of(text: str) -> float:
    """Parse an ISO 8601 time that the gateway has written itself, and which therefore needs no checks."""
    return datetime.fromisoformat(text).timestamp()
