"""Keeps the site's time series up to date with its series file and its price feed."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from gateway.base.alarms import Alarm
from gateway.base.clock import Clock
from gateway.base.event_log import EventLog
from gateway.base.logs import log
from gateway.base.series import Series
from gateway.base.times import to_the_minute
from gateway.runtime.watching import watch
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.series import read_series
from protocols.errors import InputError


class SeriesFile:
    """Holds the current series, and calls `changed` with a reason whenever the file or the prices change."""

    def __init__(self, loaded: LoadedSite, first: Series, event_log: EventLog, changed: Callable[[str], None]) -> None:
        self._site, self._path, self._event_log, self._changed = loaded.site, loaded.series_path, event_log, changed
        self.current = first

    def set_prices(self, prices: Series) -> None:
        self.current = replace(self.current, prices=prices)
        self._changed("there are new prices")

    async def follow(self, clock: Clock) -> None:
        """Read the file again whenever it changes, until cancelled. Return at once if the site has none."""
        if self._path:
            await watch(self._path, clock, self._read)

    async def _read(self) -> None:
        try:
            series = replace(await asyncio.to_thread(read_series, self._path, self._site), prices=self.current.prices)
        except InputError as error:
            self._event_log.alarm("series", "unreadable", f"keeping the old values: {error}")
            return
        self._event_log.alarm("series", "unreadable", None)
        if series != self.current:
            self.current = series
            log.info("series: read %d rows from %s", series.rows, self._path)
            self._changed("the series has changed")

    def alarms(self, now_s: float) -> dict[Alarm, str]:
        """Return an alarm for the series or the prices if they are empty or have ended, or the prices start later."""
        alarms: dict[Alarm, str] = {}
        for subject, series in (("series", self.current if self._path else None), ("prices", self.current.prices)):
            if series and not series.rows:
                alarms[subject, "ended"] = "there are none yet, so every hour counts as equally cheap"
            elif series and now_s >= series.end_s:
                end = to_the_minute(series.end_s, self._site.zone)
                alarms[subject, "ended"] = f"nothing is known after {end}, so the last day is repeated"
        if (prices := self.current.prices) and now_s < prices.start_s:
            start = to_the_minute(prices.start_s, self._site.zone)
            alarms["prices", "early"] = f"nothing is known before {start}, so the first day stands in"
        return alarms
