"""What a gateway could have known of the series at a moment."""

import math
from datetime import datetime, time, timedelta

from gateway.base.series import Series
from gateway.studies.backtest.case import Case
from optimizer.timegrid import DAY_S, QUARTER_S, quarter_start_s

_PUBLISHED = time(13)  # the local time at which tomorrow's prices, limits and peak hours become known


class Knowledge:
    """Hides the future of a case's series from the controller.

    Prices, limits and other announced columns are known to the end of the day, and tomorrow's from 13:00 local time.
    Measured columns are known up to the running quarter-hour.
    """

    def __init__(self, case: Case) -> None:
        self._series = case.series
        announced = {
            name
            for keys, signal in case.site.signals
            for name in signal.columns
            if signal.is_limit or keys[0] in ("tariff", "planning")
        }
        # Of measured columns, such as the weather, only the past is known, and yesterday stands in for tomorrow.
        self._measured = sorted({name for _, signal in case.site.signals for name in signal.columns} - announced)
        self._announced = sorted(announced)

    def at(self, now_s: float) -> Series:
        """Return the series as it is known at `now_s`."""
        local = datetime.fromtimestamp(now_s, self._series.zone)
        last_day = local.date() + timedelta(days=local.time() >= _PUBLISHED)
        published_s = datetime.combine(last_day + timedelta(days=1), time(), self._series.zone).timestamp()
        announced = self._part(self._announced, now_s, published_s, None)
        return self._part(self._measured, now_s, quarter_start_s(now_s) + QUARTER_S, announced)

    def _part(self, names: list[str], now_s: float, until_s: float, announced: Series | None) -> Series:
        """Return these columns from a day ago, or from after their last gap, until `until_s`."""
        whole = self._series
        first, end = (int(time_s - whole.start_s) // QUARTER_S for time_s in (now_s - DAY_S, until_s))
        for name in names:
            gaps = [row for row in range(first, end) if math.isnan(whole.columns[name][row])]
            first = gaps[-1] + 1 if gaps else first
        columns = {name: whole.columns[name][first:end] for name in names}
        start_s = whole.start_s + QUARTER_S * first
        return Series(whole.zone, start_s, QUARTER_S, end - first, columns, whole.limits, announced)
