"""Defines the context that every service of a running gateway is given."""

from collections.abc import Callable
from dataclasses import dataclass

from gateway.base.event_log import EventLog
from gateway.ledger.store import Store
from gateway.runtime.timekeeper import Timekeeper
from gateway.sitefile.schema import SiteFile

# An expiring limit or command is renewed after this share of its validity, so one renewal may be lost.
RENEW_SHARE = 0.4
RELEASE_S = 2  # the time allowed for handing a device back to its own control when the gateway stops


@dataclass(frozen=True)
class Context:
    """The site's settings and the facilities that all services share."""

    site: SiteFile
    clock: Timekeeper
    store: Store
    event_log: EventLog
    control_soon: Callable[[], None]  # asks for a control step ahead of the next regular one
    plan_soon: Callable[[str], None]  # asks for a new plan, with the reason for the log
