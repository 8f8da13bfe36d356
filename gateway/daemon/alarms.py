"""Passes the control step's alarms on to the event log, and clears the alarms of parts that a reload replaces."""

from collections.abc import Collection, Mapping

from gateway.base.alarms import Alarm
from gateway.base.event_log import EventLog
from gateway.devices.chargers.central_system import CentralSystem
from gateway.runtime.context import Context

_START_UP_S = 10  # devices get this long to report before their silence is an alarm
_LASTING_SUBJECTS = ("ledger", "clock", "settings")  # the daemon's own, which a reload does not replace


class StepAlarms:
    """Raises the alarms that hold after a control step, and clears those that no longer do."""

    def __init__(self, context: Context, chargers: CentralSystem) -> None:
        self._context, self._chargers, self._started_s = context, chargers, context.clock.now()
        self.raised: set[Alarm] = set()

    def update(self, alarms: Mapping[Alarm, str]) -> None:
        context = self._context
        if context.clock.now() - self._started_s >= _START_UP_S:
            for alarm in [*(self.raised - alarms.keys()), *alarms]:
                context.event_log.alarm(*alarm, alarms.get(alarm))
            self.raised = set(alarms)
            if not context.site.advise_only:
                self._chargers.report_absent()
        context.event_log.sum_up()


def clear_replaced(event_log: EventLog, staying_chargers: Collection[str], step_alarms: Collection[Alarm]) -> None:
    """Clear the alarms of the parts that are being replaced, since the new parts know only those that they raise.

    The drivers of `staying_chargers` are kept, and so are their alarms, except those that came from the control step.
    """
    for alarm in list(event_log.alarms):
        stays = alarm[0] in _LASTING_SUBJECTS or alarm[0].partition("/")[0] in staying_chargers
        if not stays or alarm in step_alarms:
            event_log.alarm(*alarm, None)
