"""The site's series file, read again whenever it changes."""

import asyncio
from collections.abc import Callable
from datetime import datetime

from gateway.clock import Clock
from gateway.journal import Journal, log
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.series import read_series
from protocols.errors import InputError

_POLL_S = 1


class SeriesFile:
    def __init__(self, loaded: LoadedSite) -> None:
        self._site, self._path = loaded.site, loaded.series_path
        self._signature = self._stat()
        self.current = read_series(self._path, self._site)

    def _stat(self) -> tuple[int, int, int] | None:
        try:
            stat = self._path.stat() if self._path else None
        except OSError:
            return None
        return stat and (stat.st_mtime_ns, stat.st_size, stat.st_ino)

    async def follow(self, clock: Clock, journal: Journal, changed: Callable[[], None]) -> None:
        while self._path:
            if (signature := self._stat()) != self._signature:
                self._signature = signature
                try:
                    with clock.busy():
                        series = await asyncio.to_thread(read_series, self._path, self._site)
                except InputError as error:
                    journal.alarm("series", "unreadable", f"keeping the old values: {error}")
                else:
                    journal.alarm("series", "unreadable", None)
                    if self._stat() == signature:  # otherwise it was still being written
                        self.current = series
                        log.info("series: read %d rows from %s", series.rows, self._path)
                        changed()
            end = datetime.fromtimestamp(self.current.end_s, self._site.zone)
            ended = f"it ends at {end:%Y-%m-%d %H:%M}, so its last day is repeated"
            journal.alarm("series", "ended", ended if clock.now() >= self.current.end_s else None)
            await clock.wait(_POLL_S)
