"""`sitegate prices`: converts a downloaded price file to CSV."""

import csv
import sys
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from optimizer.spec import known_timezone
from protocols.errors import InputError
from protocols.prices.curve import gaps
from protocols.prices.read import read_price_file


def print_prices(path: Path, area: str | None, timezone: str | None) -> None:
    """Print a price file as CSV, per kWh, and name its gaps on standard error."""
    try:
        zone = ZoneInfo(known_timezone(timezone)) if timezone else None
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
    prices = read_price_file(path, area, zone)
    imbalance = prices[0].surplus_per_kwh is not None
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["start", "end", "price_per_kwh", *(["surplus_price_per_kwh", "regulation_state"] * imbalance)])
    for price in prices:
        times = (datetime.fromtimestamp(time_s, zone or UTC).isoformat() for time_s in price[:2])
        more = [_decimal(price.surplus_per_kwh or 0), price.regulation_state] * imbalance
        writer.writerow([*times, _decimal(price.per_kwh), *more])
    for gap in gaps(prices)[:20]:
        print(f"{path}: no prices from {gap}", file=sys.stderr)


def _decimal(amount: float) -> str:
    """Format an amount with up to eight decimals and no exponent."""
    return f"{amount + 0.0:.8f}".rstrip("0").rstrip(".")
