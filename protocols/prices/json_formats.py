"""Reads prices in the JSON formats of aWATTar, Energy-Charts and Nord Pool."""

from datetime import datetime
from typing import Any

from protocols.errors import excerpt
from protocols.json_values import number, parse_json
from protocols.prices.curve import MAX_PARTS, MAX_PRICES, Curve, Price, PriceError, check_count, ends_s, kwh_per_unit


def read_json(text: str) -> list[Curve]:
    """Recognise the format by its top-level keys, and read its curves. Raises PriceError."""
    check_count(sum(map(text.count, ",[{")), MAX_PARTS, "values")
    try:
        document = parse_json(text)
    except ValueError as error:
        raise PriceError(f"not valid JSON: {error}") from None
    for key, reader in (("unix_seconds", _energy_charts), ("multiAreaEntries", _nord_pool), ("data", _awattar)):
        if isinstance(document, dict) and key in document:
            try:
                return reader(document)
            except PriceError:
                raise
            except KeyError as error:
                raise PriceError(f"an entry lacks the key {error}") from None
            except (TypeError, ValueError, AttributeError, OverflowError):
                raise PriceError(f"an entry under {key!r} has a wrong type or time, or a list is too short") from None
    raise PriceError("is JSON, but not as aWATTar, Energy-Charts or Nord Pool write it")


def _per_kwh(value: Any, unit: str) -> float:
    amount, divisor = number(value), kwh_per_unit(unit)
    if amount is None or divisor is None:
        raise PriceError(f"{excerpt(value)} in {excerpt(unit)} is not a price per MWh or kWh")
    return amount / divisor


def _awattar(document: dict[str, Any]) -> list[Curve]:
    def price(entry: dict[str, Any]) -> Price:
        start_s, end_s = (int(entry[key]) // 1000 for key in ("start_timestamp", "end_timestamp"))
        return Price(start_s, end_s, _per_kwh(entry["marketprice"], entry["unit"]))

    return [Curve([price(entry) for entry in document["data"] if entry["marketprice"] is not None])]


def _energy_charts(document: dict[str, Any]) -> list[Curve]:
    check_count(len(document["unix_seconds"]), MAX_PRICES, "periods")
    unit = "MWh" if document["unit"] == "No Unit" else document["unit"]  # it has sent that for its usual unit
    starts_s = [int(start_s) for start_s in document["unix_seconds"]]
    periods = zip(starts_s, ends_s(starts_s), document["price"], strict=True)
    return [Curve([Price(from_s, to_s, _per_kwh(value, unit)) for from_s, to_s, value in periods if value is not None])]


def _nord_pool(document: dict[str, Any]) -> list[Curve]:
    areas: dict[str, list[Price]] = {}
    for entry in document["multiAreaEntries"]:
        start, end = (datetime.fromisoformat(entry[key]) for key in ("deliveryStart", "deliveryEnd"))
        if not (start.tzinfo and end.tzinfo):
            raise PriceError(f"{excerpt(entry['deliveryStart'])} has no UTC offset")
        for area, value in entry["entryPerArea"].items():
            if value is not None:
                price = Price(int(start.timestamp()), int(end.timestamp()), _per_kwh(value, "MWh"))
                areas.setdefault(area, []).append(price)
    return [Curve(prices, area) for area, prices in areas.items()]
