"""Takes the system's state and the imbalance prices from a topic or a file, into the ledger."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from gateway.devices.context import Context
from gateway.ledger import trades
from gateway.ledger.energy import QUARTER_S
from gateway.ledger.store import NotStored
from gateway.planning.series_file import watch
from gateway.sitefile.load import causes
from optimizer.market.settlement import prices_in_state
from optimizer.market.spreads import LEARNED_DAYS
from protocols.errors import DeviceError, InputError
from protocols.mqtt.link import Link
from protocols.mqtt.payloads import check_size, read_object
from protocols.prices import imbalance
from protocols.prices.curve import Price, PriceError
from protocols.prices.read import read_price_file, read_price_message

_AHEAD_S = 2 * 86400
_AT_ONCE = 500  # quarters in one change, for the control step's sake


def _price(quarter: imbalance.Quarter, now_s: float) -> Price:
    start_s = now_s // QUARTER_S * QUARTER_S if quarter.start is None else quarter.start.timestamp()
    if start_s % QUARTER_S:
        raise ValueError("start: must be the start of a quarter")
    shortage, surplus, state = quarter.shortage_price, quarter.surplus_price, quarter.regulation_state
    if shortage is None and surplus is None and state is not None:
        shortage, surplus = prices_in_state(state, quarter.up_price, quarter.down_price, quarter.mid_price)
    if shortage is None or surplus is None:
        raise ValueError("needs shortage_price and surplus_price, or regulation_state with its prices")
    return Price(int(start_s), int(start_s) + QUARTER_S, shortage, surplus, state)


class ImbalanceFeed:
    def __init__(
        self,
        context: Context,
        folder: Path,
        link: Link,
        day_ahead: Callable[[int], float | None],
        changed: Callable[[], None],
    ) -> None:
        assert context.site.market
        self._context, self._day_ahead, self._changed, settings = context, day_ahead, changed, context.site.market
        self._path = settings.imbalance_file and folder / settings.imbalance_file
        self._filed: set[Price] = set()
        if settings.imbalance_topic:  # a retained message could be of any quarter, and what came before is on disk
            link.subscribe(settings.imbalance_topic, self._take_message)

    async def follow(self) -> None:
        if self._path:
            await watch(self._path, self._context.clock, self._read_file)

    async def _read_file(self) -> None:
        assert self._path
        context, text = self._context, None
        try:
            prices = await asyncio.to_thread(read_price_file, self._path, None, context.site.zone)
            new = [price for price in prices if price not in self._filed]
            for first in range(0, len(new), _AT_ONCE):
                with suppress(NotStored):
                    await context.store.commit(self._change(new[first : first + _AT_ONCE]))
            self._filed = set(prices)
            if new:
                self._changed()
        except (InputError, PriceError) as error:
            text = f"no imbalance prices can be read: {error}"
        context.journal.alarm("market", "unreadable", text)

    def _take_message(self, payload: bytes) -> None:
        context, now_s = self._context, self._context.clock.now()
        try:
            check_size(payload)
            if payload.lstrip().startswith(b"{"):
                fields = read_object(payload)
                many = imbalance.Quarters.model_validate(fields).quarters if "quarters" in fields else None
                prices = [_price(one, now_s) for one in many or [imbalance.Quarter.model_validate(fields)]]
            else:
                prices = read_price_message(payload, None, context.site.zone)
            context.store.commit_later(self._change(prices))
            self._changed()
        except (DeviceError, InputError, ValueError) as error:
            cause = causes(error, imbalance.Quarter) if isinstance(error, ValidationError) else error
            context.journal.fault("market", "message", f"ignored a message with imbalance prices: {cause}")

    def _change(self, prices: list[Price]) -> partial[None]:
        now_s, changes = self._context.clock.now(), []
        for start_s, end_s, shortage, surplus, state in prices:
            if surplus is None:
                raise PriceError("it has no shortage and surplus prices")
            if -LEARNED_DAYS * 86400 <= start_s - now_s <= _AHEAD_S:
                fields = {
                    "shortage_price": shortage,
                    "surplus_price": surplus,
                    "regulation_state": state,
                    "final": end_s <= now_s,
                }
                changes.append(
                    (start_s, fields | ({} if (price := self._day_ahead(start_s)) is None else {"price": price}))
                )
        return partial(trades.note, changes=changes)
