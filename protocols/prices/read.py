"""Any price file or document, told apart by what is in it rather than by its name."""

from datetime import tzinfo
from pathlib import Path

from protocols.errors import InputError
from protocols.files.table import MAX_MEGABYTES
from protocols.files.text import read_text
from protocols.files.workbook import is_workbook
from protocols.prices.curve import Price, PriceError, choose
from protocols.prices.json_formats import read_json
from protocols.prices.table_formats import read_price_table
from protocols.prices.xml_formats import read_xml


def read_price_file(path: Path, area: str | None, zone: tzinfo | None) -> list[Price]:
    """`zone` is for plain tables whose times have no offset."""
    try:
        if not is_workbook(path) and (text := read_text(path, MAX_MEGABYTES).lstrip())[:1] in ("<", "{"):
            return read_price_document(text, area)
        return choose(read_price_table(path, area, zone), area)
    except PriceError as error:
        raise InputError.at(path, None, str(error)) from None


def read_price_document(text: str, area: str | None) -> list[Price]:
    """XML or JSON. Raises PriceError."""
    text = text.lstrip("\ufeff \t\r\n")
    return choose(read_xml(text) if text.startswith("<") else read_json(text), area)
