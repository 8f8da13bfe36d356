"""Turns unexpected errors in parts of the gateway into the alarm `failed`, so that the other parts can go on."""

from collections.abc import Iterator
from contextlib import contextmanager

from gateway.base.clock import Clock
from gateway.base.event_log import EventLog
from gateway.base.logs import log

RECOVERED_S = 30  # a part has recovered once it has worked for this long, so that its alarm does not flap
_ERROR_LENGTH = 200  # characters of an error in an alarm's text


class Failures:
    """Tracks which activities of each service are failing. A service's alarm lasts while any of them is.

    A subject is a service's name or a device's id. An activity is a phrase such as "polling".
    """

    def __init__(self, event_log: EventLog, clock: Clock) -> None:
        self._event_log, self._clock = event_log, clock
        self._failing: dict[str, dict[str, tuple[str, float]]] = {}  # the text and time of the last failure
        self._traced: set[tuple[str, str, type]] = set()

    def is_failing(self, subject: str, activity: str) -> bool:
        return activity in self._failing.get(subject, ())

    def report(self, subject: str, activity: str, problem: str) -> None:
        """Raise the subject's alarm. `problem` completes a sentence that begins with the activity."""
        self._failing.setdefault(subject, {})[activity] = f"{activity} {problem}", self._clock.now()
        self._update_alarm(subject)

    def report_error(self, subject: str, activity: str, error: BaseException) -> None:
        """Raise the subject's alarm for an error, and log the traceback of the first error of its type."""
        if (key := (subject, activity, type(error))) not in self._traced:
            self._traced.add(key)
            log.error("%s: %s failed", subject, activity, exc_info=error)
        self.report(subject, activity, f"failed with {repr(error)[:_ERROR_LENGTH]}")

    def clear(self, subject: str, activity: str) -> None:
        if self._failing.get(subject, {}).pop(activity, None):
            self._update_alarm(subject)

    def _update_alarm(self, subject: str) -> None:
        self._event_log.alarm(subject, "failed", "; ".join(text for text, _ in self._failing[subject].values()) or None)

    @contextmanager
    def guard(self, subject: str, activity: str) -> Iterator[None]:
        """Report an error in the block instead of raising it. A success long enough after the last error clears it."""
        try:
            yield
        except Exception as error:
            self.report_error(subject, activity, error)
        else:
            failure = self._failing.get(subject, {}).get(activity)
            if failure and self._clock.now() - failure[1] >= RECOVERED_S:
                self.clear(subject, activity)
