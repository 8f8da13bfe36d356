"""Represents prices over time, and selects and checks one curve from a source that holds several."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

from protocols.errors import excerpt, suggestion
from protocols.files.table import name_key

MAX_PRICES = 1_000_000
MAX_LIVE_PRICES = 50_000  # a few bytes of XML can stand for any number, and the control step waits while they are read
MAX_PARTS = 3_000_000  # XML elements or JSON values: each takes far more memory than its text
_LARGEST_PER_KWH = 1e6
# Names for a hundredth of a currency.
_HUNDREDTHS = {"c", "ct", "cent", "cents", "eurct", "eurocent", "öre", "øre", "ore", "p", "pence", "rp"}
_YEARS_S = (0, 7_258_118_400)  # 1970 to 2200


class PriceError(ValueError):
    """Prices cannot be read. The text gives only the cause, and the caller adds the file or address."""


class NoPricesYet(PriceError):
    """A document is valid but has no usable prices, as when an API is asked before the auction."""


class Price(NamedTuple):
    """The price during one period. Only imbalance prices have the last two fields."""

    start_s: int
    end_s: int
    per_kwh: float  # on the imbalance market: for a shortage
    surplus_per_kwh: float | None = None
    regulation_state: int | None = None


@dataclass(frozen=True)
class Curve:
    """The prices of one bidding zone from one auction."""

    prices: list[Price]
    area: str = ""
    auction: int = 1  # where there are several, the first is the coupled European one


def check_count(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise PriceError(f"has more than {limit:,} {what}")


def kwh_per_unit(label: str) -> float | None:
    """Return the divisor that gives a price per kWh, from a label such as `EUR/MWh` or `ct/kWh`, or None."""
    words = set(re.findall(r"[^\W\d_]+", label.lower()))
    energy = 1000 if "mwh" in words else 1 if "kwh" in words else None
    return energy and energy * (100 if words & _HUNDREDTHS else 1)


def area_key(name: str) -> str:
    """Normalise the name of a bidding zone for matching, without ENTSO-E's prefix `BZN|`."""
    return name_key(name).removeprefix("bzn|")


def pick_area(areas: Iterable[str], wanted: str | None) -> str:
    """Return the wanted area as the source spells it, or the only area if none is wanted. Raises PriceError."""
    names = list(dict.fromkeys(areas))
    listed = ", ".join(name[:40] for name in names[:30])
    if wanted is None or names == [""]:
        if len(names) > 1:
            raise PriceError(f"holds several areas, so name one: {listed}")
        return names[0]
    for name in names:
        if area_key(name) == area_key(wanted):
            return name
    raise PriceError(f"has no area {excerpt(wanted)}{suggestion(wanted, names) or f' (it has: {listed})'}")


def choose(curves: list[Curve], area: str | None) -> list[Price]:
    """Return one area's prices from the first auction, in order. Repeats are dropped and contradictions refused."""
    if not (curves := [curve for curve in curves if curve.prices]):
        raise NoPricesYet("holds no prices")
    area = pick_area((curve.area for curve in curves), area)
    first_auction = [price for curve in curves if curve.area == area and curve.auction == 1 for price in curve.prices]
    if not first_auction:
        raise NoPricesYet("holds no prices of the first auction (classification sequence 1)")
    check_count(len(first_auction), MAX_PRICES, "periods")
    prices: list[Price] = []
    for price in sorted(set(first_auction), key=lambda price: price[:3]):
        _check(price)
        if prices and price.start_s < prices[-1].end_s:
            raise PriceError(f"has two different prices for {utc(price.start_s)}")
        prices.append(price)
    return prices


def _check(price: Price) -> None:
    if not _YEARS_S[0] < price.start_s < price.end_s <= min(_YEARS_S[1], price.start_s + 86400):
        raise PriceError("has a period that does not lie between 1970 and 2200, or is longer than a day")
    if (price.end_s - price.start_s) % 60:
        raise PriceError(f"has a period that does not last whole minutes at {utc(price.start_s)}")
    if not all(abs(amount) <= _LARGEST_PER_KWH for amount in (price.per_kwh, price.surplus_per_kwh or 0)):
        raise PriceError(f"has a price that is out of range at {utc(price.start_s)}")
    if price.surplus_per_kwh is not None and price.start_s % 900:
        raise PriceError(f"has an imbalance price that does not start on a quarter at {utc(price.start_s)}")


def regulation_state(written: float | None) -> int | None:
    """Validate a regulation state as TenneT publishes it."""
    if written not in (None, -1, 0, 1, 2):
        raise PriceError(f"has the regulation state {written:g}, which is not -1, 0, 1 or 2")
    return None if written is None else int(written)


def gaps(prices: list[Price]) -> list[str]:
    """Describe each gap between consecutive prices."""
    return [f"{utc(a.end_s)} to {utc(b.start_s)}" for a, b in pairwise(prices) if a.end_s != b.start_s]


def utc(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%MZ")


def ends_s(starts_s: list[int]) -> list[int]:
    """Infer the end of each period, for sources that give only starts.

    A period lasts until the next start, but no longer than is usual among its neighbours, so that gaps remain gaps.
    """
    steps = [after - before for before, after in pairwise(starts_s)]
    ends = []
    for index, start_s in enumerate(starts_s):
        # Markets have moved from hours to quarter-hours, so only the neighbours decide the length.
        ahead, around = steps[index : index + 1], steps[max(0, index - 2) : index] + steps[index + 1 : index + 3]
        usual_s = max((step for step in around if 0 < step <= 3600 and (around + ahead).count(step) > 1), default=None)
        ends.append(
            start_s + min(step for step in (*ahead, usual_s or 3600, *(() if ahead else around[-1:])) if step > 0)
        )
    return ends
