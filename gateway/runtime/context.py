"""What every part of a running gateway shares."""

from collections.abc import Callable
from dataclasses import dataclass

from gateway.base.event_log import EventLog
from gateway.ledger.store import Store
from gateway.runtime.timekeeper import Timekeeper
from gateway.sitefile.schema import SiteFile

RENEW_SHARE = 0.4  # of a lease, so that one renewal may be lost
RELEASE_S = 2  # for handing a device back when we stop


@dataclass(frozen=True)
class Context:
    site: SiteFile
    clock: Timekeeper
    store: Store
    event_log: EventLog
    control_soon: Callable[[], None]
    plan_soon: Callable[[str], None]
