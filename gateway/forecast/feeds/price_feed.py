"""Follows the site's price source, which is a file, an MQTT topic or an API."""

from collections.abc import Callable
from datetime import datetime
from itertools import pairwise

from pydantic import BaseModel, TypeAdapter

from gateway.base.logs import log
from gateway.base.series import Series
from gateway.runtime.context import Context
from gateway.runtime.stored import restored
from gateway.runtime.watching import thread_for, watch
from gateway.sitefile.load import LoadedSite
from gateway.sitefile.series import price_series
from optimizer.timegrid import DAY_S
from protocols.errors import InputError
from protocols.mqtt.link import MqttLink
from protocols.prices.apis import AskedTooOften, PriceSource
from protocols.prices.curve import Price, PriceError, gaps
from protocols.prices.read import read_price_file, read_price_message
from protocols.retry import Backoff

_KEPT_S = 8 * DAY_S  # prices are kept this far into the past and the future
_DUE_S = 11.5 * 3600  # tomorrow's prices are out at about 13:00, when this much of today's is left
_POLL_S = 900
_MAX_MESSAGE_BYTES = 2**20


class _Stored(BaseModel):
    origin: list[str | None]
    prices: list[Price]


class PriceFeed:
    """Keeps the known prices up to date, and calls `changed` with them whenever they change.

    Prices are stored in the ledger, so they survive a restart. Unreadable input raises an alarm and leaves the old
    prices in use.
    """

    def __init__(self, context: Context, loaded: LoadedSite, link: MqttLink, changed: Callable[[Series], None]) -> None:
        assert loaded.site.prices
        self._context, self._loaded, self._changed = context, loaded, changed
        settings = self._settings = loaded.site.prices
        # Prices of another source or area must not be mistaken for these.
        self._origin = [settings.api, settings.topic, settings.file and str(settings.file), settings.area]
        cached = restored(context.store, "prices", TypeAdapter(_Stored))
        self._prices = cached.prices if cached and cached.origin == self._origin else []
        if settings.topic:
            link.subscribe(settings.topic, self._on_message, retained=True)  # prices carry their own times

    @property
    def series(self) -> Series:
        return price_series(self._prices, self._context.site)

    async def follow(self) -> None:
        """Watch the price file or poll the API until cancelled. Return at once if the prices come from a topic."""
        settings, clock = self._settings, self._context.clock
        if settings.file:
            await watch(self._loaded.folder / settings.file, clock, self._read_file)
        elif settings.api:
            await self._poll(
                PriceSource(settings.api, settings.area or "", settings.base_url, self._loaded.reveal(settings.token))
            )

    async def _read_file(self) -> bool:
        """Take over the file's prices, and return whether all of it could be read."""
        assert self._settings.file
        path, zone = self._loaded.folder / self._settings.file, self._context.site.zone
        problems: list[str] = []
        try:
            self._accept(await thread_for(path).run(read_price_file, path, self._settings.area, zone, problems))
        except (InputError, PriceError) as error:
            problems.append(str(error))
        self._alarm("; ".join(problems) or None)
        return not problems

    def _on_message(self, payload: bytes) -> None:
        try:
            if len(payload) > _MAX_MESSAGE_BYTES:
                raise PriceError("the message is larger than 1 MB")
            if payload:  # an empty one clears the retained message, which may have been the bad one
                self._accept(read_price_message(payload, self._settings.area, self._context.site.zone))
            self._alarm(None)
        except (InputError, PriceError) as error:
            self._alarm(error)

    async def _poll(self, source: PriceSource) -> None:
        """Fetch prices whenever the known ones are about to run out, with a backoff after failures.

        Each request covers three days, so none needs paging.
        """
        clock, backoff = self._context.clock, Backoff(first_s=30, longest_s=3600)
        while True:
            now_s, wait_s = int(clock.now()), float(_POLL_S)
            if not self._prices or self._prices[-1].end_s - now_s <= _DUE_S:
                try:
                    with clock.busy():
                        self._accept(await source.fetch(now_s - now_s % 3600 - DAY_S, now_s - now_s % 3600 + 2 * DAY_S))
                    self._alarm(None)
                    backoff.succeeded()
                except PriceError as error:
                    self._alarm(f"{source.api}: {error}")
                    wait_s = max(backoff.failed(), error.wait_s if isinstance(error, AskedTooOften) else 0)
            await clock.wait(wait_s)

    def _alarm(self, error: object) -> None:
        """Raise the alarm for unreadable prices, or clear it with None."""
        text = None if error is None else f"keeping the old prices: {error}" if self._prices else str(error)
        self._context.event_log.alarm("prices", "unreadable", text)

    def _accept(self, new: list[Price]) -> None:
        """Merge new prices into the known ones and, if that changes anything, store and announce the result."""
        context, now_s = self._context, self._context.clock.now()
        # The last day is kept even of an old file, because later prices are estimated from it.
        from_s = min(now_s - _KEPT_S, new[-1].end_s - DAY_S) if new else 0
        new = [price for price in new if price.end_s > from_s and price.start_s < now_s + _KEPT_S]
        merged = self._merged(new, from_s, now_s) if new else self._prices
        if merged != self._prices:
            self._prices = merged
            context.store.remember("prices", {"origin": self._origin, "prices": merged})
            until = datetime.fromtimestamp(merged[-1].end_s, context.site.zone)
            log.info("prices: known until %s; beyond that, the last day's are the estimate", f"{until:%Y-%m-%d %H:%M}")
            self._changed(self.series)

    def _merged(self, new: list[Price], from_s: float, now_s: float) -> list[Price]:
        """Return the known prices with `new` in place of those that it covers.

        Plans use the last unbroken stretch of prices, so a gap in the future would lose the prices before it. New
        prices that leave such a gap raise `PriceError`, and known prices that would follow one are dropped.
        """
        earlier = [price for price in self._prices if from_s < price.end_s <= new[0].start_s]
        for before, after in pairwise([*(price for price in earlier if price.end_s > now_s), *new]):
            if after.start_s > now_s and (missing := gaps([before, after])):
                raise PriceError(f"there are no prices from {missing[0]}")
        later = [price for price in self._prices if price.start_s >= new[-1].end_s]
        if later and later[0].start_s > new[-1].end_s > now_s:
            later = []
        return [*earlier, *new, *later]
