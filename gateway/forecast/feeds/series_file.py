"""Keeps the site's time series up to date with its series file and its price feed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from gateway.base.alarms import Alarm
from gateway.base.clock import Clock
from gateway.base.event_log import EventLog
from gateway.base.logs import log
from gateway.base.series import Series
from gateway.base.times import to_the_minute
from gateway.runtime.tasks import WorkerThread
from gateway.runtime.watching import thread_for, watch
from gateway.sitefile.live_series import read_live_series, save_last_series
from gateway.sitefile.load import LoadedSite
from optimizer.timegrid import DAY_S


class SeriesFile:
    """Holds the current series, and calls `changed` with a reason whenever the file or the prices change."""

    def __init__(self, loaded: LoadedSite, first: Series, event_log: EventLog, changed: Callable[[str], None]) -> None:
        self._site, self._path, self._event_log, self._changed = loaded.site, loaded.series_path, event_log, changed
        self._loaded, self.current = loaded, first

    def set_prices(self, prices: Series) -> None:
        self.current = replace(self.current, prices=prices)
        self._changed("there are new prices")

    async def follow(self, clock: Clock) -> None:
        """Read the file again whenever it changes, until cancelled. Return at once if the site has none."""
        if path := self._path:
            # Only the next month is saved, so even a file that never changes is read every day.
            await watch(path, clock, partial(self._read, thread_for(path), clock), DAY_S)

    async def _read(self, thread: WorkerThread, clock: Clock) -> bool:
        """Take over what the file holds. Return whether it was all read, and saved for the next start."""
        series, problem = await thread.run(read_live_series, self._loaded)
        self._event_log.alarm("series", "unreadable", problem)
        if (series := replace(series, prices=self.current.prices)) != self.current:
            self.current = series
            log.info("series: using %d rows from %s", series.rows, self._path)
            self._changed("the series has changed")
        try:
            await thread.run(save_last_series, self._loaded, clock.now())
        except OSError as error:
            self._event_log.fault("series", "not_saved", f"its values cannot be saved for the next start: {error}")
            return False
        return problem is None

    def alarms(self, now_s: float) -> dict[Alarm, str]:
        """Return an alarm if the series or the prices have ended, or if the prices are empty or start later."""
        alarms: dict[Alarm, str] = {}
        for subject, series in (
            ("series", self.current if self.current.rows else None),
            ("prices", self.current.prices),
        ):
            if series and not series.rows:
                alarms[subject, "ended"] = "there are none yet, so every hour counts as equally cheap"
            elif series and now_s >= series.end_s:
                end = to_the_minute(series.end_s, self._site.zone)
                alarms[subject, "ended"] = f"nothing is known after {end}, so the last day is repeated"
        if (prices := self.current.prices) and now_s < prices.start_s:
            start = to_the_minute(prices.start_s, self._site.zone)
            alarms["prices", "early"] = f"nothing is known before {start}, so the first day stands in"
        return alarms
