"""Reads prices in any supported format, which is recognised by content and not by file name."""

from datetime import tzinfo
from pathlib import Path

from protocols.errors import InputError
from protocols.files.table import MAX_MEGABYTES
from protocols.files.text import decoded, read_text
from protocols.files.workbook import is_workbook
from protocols.prices.curve import MAX_LIVE_PRICES, MAX_PRICES, Price, PriceError, choose
from protocols.prices.json_formats import read_json
from protocols.prices.table_formats import read_price_table
from protocols.prices.xml_formats import read_xml


def read_price_file(
    path: Path, area: str | None, zone: tzinfo | None, left_out: list[str] | None = None
) -> list[Price]:
    """Read a price file. `zone` is for plain tables whose times have no offset. Raises InputError.

    Pass `left_out` for a file that may be half written: a last row that may be cut off is then skipped, and named in
    that list. XML, JSON and xlsx need no such care, because they are invalid when cut off.
    """
    try:
        text = None if is_workbook(path) else read_text(path, MAX_MEGABYTES)
        return _read(path, text, area, zone, MAX_PRICES, left_out)
    except PriceError as error:
        raise InputError.at(path, None, str(error)) from None


def read_price_message(payload: bytes, area: str | None, zone: tzinfo) -> list[Price]:
    """Read a payload in any format of a price file except xlsx. Raises InputError or PriceError."""
    name = Path("the message")
    return _read(name, decoded(name, payload), area, zone, MAX_LIVE_PRICES)


def _read(
    path: Path,
    text: str | None,
    area: str | None,
    zone: tzinfo | None,
    max_periods: int,
    left_out: list[str] | None = None,
) -> list[Price]:
    if text and text.lstrip().startswith(("<", "{")):
        return read_price_document(text, area, max_periods)
    return choose(read_price_table(path, text, area, zone, left_out), area)


def read_price_document(text: str, area: str | None, max_periods: int = MAX_LIVE_PRICES) -> list[Price]:
    """Read prices from XML or JSON. Raises PriceError."""
    text = text.lstrip("\ufeff \t\r\n")
    return choose(read_xml(text, max_periods) if text.startswith("<") else read_json(text), area)
