"""Reads imbalance prices and the regulation state from an MQTT topic or a file, and stores them in the ledger."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from gateway.base.validation import causes
from gateway.ledger import trades
from gateway.ledger.store import NotStored
from gateway.runtime.context import Context
from gateway.runtime.supervisor import Job
from gateway.runtime.watching import thread_for, watch
from optimizer.market.settlement import prices_in_state
from optimizer.market.spreads import LEARNED_DAYS
from optimizer.timegrid import QUARTER_S, quarter_start_s
from protocols.errors import DeviceError, InputError
from protocols.mqtt.link import MqttLink
from protocols.mqtt.payloads import check_size, read_object
from protocols.prices import imbalance
from protocols.prices.curve import Price, PriceError
from protocols.prices.read import read_price_file, read_price_message

_AHEAD_S = 2 * 86400  # prices for later than this are ignored
_AT_ONCE = 500  # quarter-hours in one change, so that it does not delay the control step
_Changes = list[tuple[int, dict[str, float | None]]]


def _price(quarter: imbalance.ImbalanceQuarter, now_s: float) -> Price:
    """Return a quarter-hour's imbalance prices, as given or as its regulation state implies.

    A quarter-hour without a start is the running one.
    """
    start_s = quarter_start_s(now_s) if quarter.start is None else quarter.start.timestamp()
    if start_s % QUARTER_S:
        raise ValueError("start: must be the start of a quarter")
    shortage, surplus, state = quarter.shortage_price, quarter.surplus_price, quarter.regulation_state
    if shortage is None and surplus is None and state is not None:
        shortage, surplus = prices_in_state(state, quarter.up_price, quarter.down_price, quarter.mid_price)
    if shortage is None or surplus is None:
        raise ValueError("needs shortage_price and surplus_price, or regulation_state with its prices")
    return Price(int(start_s), int(start_s) + QUARTER_S, shortage, surplus, state)


class ImbalanceFeed:
    """Follows the site's sources of imbalance prices and past day-ahead prices, and calls `changed` for new ones."""

    def __init__(self, context: Context, folder: Path, link: MqttLink, changed: Callable[[], None]) -> None:
        assert context.site.market
        self._context, self._changed, settings = context, changed, context.site.market
        files = ((settings.imbalance_file, self._imbalance), (settings.past_prices_file, self._day_ahead))
        self._files = [(folder / path, rows) for path, rows in files if path]
        if settings.imbalance_topic:  # retained messages are not wanted: they could be of any quarter-hour
            link.subscribe(settings.imbalance_topic, self._take_message)

    def jobs(self) -> list[Job]:
        clock = self._context.clock
        return [
            Job(
                "market",
                f"reading {path.name}",
                partial(watch, path, clock, partial(self._read_file, path, rows, set())),
            )
            for path, rows in self._files
        ]

    async def _read_file(self, path: Path, rows: Callable[[list[Price], float], _Changes], stored: set[Price]) -> bool:
        """Store a file's prices, except those in `stored`, which holds what its last reading has stored.

        Return whether all of it was read and stored.
        """
        context = self._context
        try:
            area = context.site.prices.area if context.site.prices and rows == self._day_ahead else None
            left_out: list[str] = []
            prices = await thread_for(path).run(read_price_file, path, area, context.site.zone, left_out)
            text = "; ".join(left_out) or None
            written_s = (await thread_for(path).run(path.stat)).st_mtime
            changes = rows([p for p in prices if p not in stored], min(context.clock.now(), written_s))
            for first in range(0, len(changes), _AT_ONCE):
                await context.store.commit(partial(trades.note, changes=changes[first : first + _AT_ONCE]))
            stored.clear()
            stored.update(prices)
            if changes:
                self._changed()
        except (InputError, PriceError, NotStored, OSError) as error:
            text = f"no prices could be taken from {path.name}: {error}"
        context.event_log.alarm("market", "past_unreadable" if rows == self._day_ahead else "unreadable", text)
        return text is None

    def _take_message(self, payload: bytes) -> None:
        """Store the prices of an MQTT message, which is JSON or a price document."""
        context, now_s = self._context, self._context.clock.now()
        try:
            check_size(payload)
            if payload.lstrip().startswith(b"{"):
                fields = read_object(payload)
                many = imbalance.ImbalanceMessage.model_validate(fields).quarters if "quarters" in fields else None
                prices = [_price(one, now_s) for one in many or [imbalance.ImbalanceQuarter.model_validate(fields)]]
            else:
                prices = read_price_message(payload, None, context.site.zone)
            context.store.commit_later(partial(trades.note, changes=self._imbalance(prices, now_s)))
            self._changed()
        except (DeviceError, InputError, ValueError) as error:
            cause = causes(error, imbalance.ImbalanceQuarter)
            context.event_log.fault("market", "message", f"ignored a message with imbalance prices: {cause}")

    def _matters(self, price: Price) -> bool:
        """Return whether a price is recent enough to learn from, and not too far ahead."""
        return -LEARNED_DAYS * 86400 <= price.start_s - self._context.clock.now() <= _AHEAD_S

    def _imbalance(self, prices: list[Price], written_s: float) -> _Changes:
        """Convert imbalance prices to ledger changes.

        A price is final if it was written after its quarter-hour's end.
        """
        if any(price.surplus_per_kwh is None for price in prices):
            raise PriceError("it has no shortage and surplus prices")
        return [
            (
                start_s,
                {
                    "shortage_price": shortage,
                    "surplus_price": surplus,
                    "regulation_state": state,
                    "final": end_s <= written_s,
                },
            )
            for start_s, end_s, shortage, surplus, state in filter(self._matters, prices)
        ]

    def _day_ahead(self, prices: list[Price], _: float) -> _Changes:
        """Convert day-ahead prices to ledger changes, one for each quarter-hour that starts within a price's period."""
        spans = (
            (price, range(-(-price.start_s // QUARTER_S) * QUARTER_S, price.end_s, QUARTER_S))
            for price in filter(self._matters, prices)
        )
        return [(start_s, {"price": price.per_kwh}) for price, starts_s in spans for start_s in starts_s]
