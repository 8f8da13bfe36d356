"""The errors for bad input and for failing devices, and helpers for writing their messages."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """A user's file or argument is wrong. The text names the file, the place and the cause."""

    @classmethod
    def at(cls, source: object, line: int | None, cause: str) -> "InputError":
        return cls(f"{source}, line {line}: {cause}" if line else f"{source}: {cause}")


class DeviceError(Exception):
    """A device or broker did not answer, refused, or sent something unusable."""


def excerpt(text: object, length: int = 80) -> str:
    """Shorten and quote untrusted text for a message, so that it cannot forge a log line."""
    shown = repr(text[: length + 1] if isinstance(text, str | bytes) else text)
    return shown if len(shown) <= length else shown[:length] + "..."


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a "did you mean" suffix with the closest known name, or an empty string if none is close."""
    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(word.lower()[:100], by_lower, n=1)
    return f"; did you mean {by_lower[close[0]]!r}?" if close else ""


def printable(text: str) -> str:
    """Replace each unprintable character with a question mark."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)
