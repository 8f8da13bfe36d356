"""ENTSO-E's publication document, and TenneT's older imbalance export."""

import re
from datetime import UTC, datetime
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

from protocols.errors import excerpt
from protocols.json_values import number
from protocols.prices.curve import MAX_PRICES, Curve, Price, PriceError, kwh_per_unit

Element = ElementTree.Element


class NoPricesYet(PriceError):
    pass


def read_xml(text: str) -> list[Curve]:
    if "<!DOCTYPE" in text:  # its entities could expand without bound
        raise PriceError("has a DOCTYPE, which no price document has; is it a web page?")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise PriceError(f"not valid XML: {error}") from None
    if root.tag.endswith("Acknowledgement_MarketDocument"):
        reason = root.findtext("{*}Reason/{*}text", "")
        kind = NoPricesYet if "No matching data" in reason else PriceError
        raise kind(f"ENTSO-E answered {excerpt(reason, 200)}")
    if root.tag.endswith("Publication_MarketDocument"):
        curves: list[Curve] = []
        for series in root.iterfind("{*}TimeSeries"):
            # A01 is the day-ahead market; others are intraday auctions.
            if series.findtext("{*}contract_MarketAgreement.type", "A01").strip() == "A01":
                curves.append(_entsoe(series, MAX_PRICES - sum(len(curve.prices) for curve in curves)))
        return curves
    if records := root.findall(".//{*}Record"):
        return [Curve([_tennet(record) for record in records if record.findtext("{*}TAKE_FROM_SYSTEM")])]
    raise PriceError("is XML, but not as ENTSO-E or TenneT write it")


def _text(parent: Element, *path: str) -> str:
    if not (text := parent.findtext("/".join(f"{{*}}{name}" for name in path), "").strip()):
        raise PriceError(f"a {parent.tag.rpartition('}')[2]} has no {path[-1]}")
    return text


def _number(parent: Element, name: str) -> float:
    if (value := number(text := _text(parent, name))) is None:
        raise PriceError(f"{name}: {excerpt(text)} is not a number")
    return value


def _time_s(period: Element, name: str) -> int:
    try:
        moment = datetime.fromisoformat(text := _text(period, "timeInterval", name))
    except PriceError:
        raise
    except ValueError:
        raise PriceError(f"{name}: {excerpt(text)} is not a time") from None
    return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def _entsoe(series: Element, room: int) -> Curve:
    divisor = kwh_per_unit(unit := _text(series, "price_Measure_Unit.name"))
    if divisor is None:
        raise PriceError(f"{excerpt(unit)} is neither MWh nor kWh")
    # Curve type A03 leaves out each point that equals the one before.
    repeats = series.findtext("{*}curveType", "A01").strip() == "A03"
    prices: list[Price] = []
    for period in series.iterfind("{*}Period"):
        if not (resolution := re.fullmatch(r"PT([1-9]\d{0,3})([MH])", text := _text(period, "resolution"))):
            raise PriceError(f"the resolution {excerpt(text)} is not in minutes or hours")
        step_s = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
        starts_s = range(_time_s(period, "start"), _time_s(period, "end"), step_s)
        if len(prices) + len(starts_s) > room:
            raise PriceError(f"covers more than {MAX_PRICES} periods")
        points = {_number(point, "position"): _number(point, "price.amount") for point in period.iterfind("{*}Point")}
        amount = None
        for position, start_s in enumerate(starts_s, 1):
            amount = points.get(position, amount if repeats else None)
            if amount is not None:
                prices.append(Price(start_s, start_s + step_s, amount / divisor))
    auction = number(series.findtext("{*}classificationSequence_AttributeInstanceComponent.position")) or 1
    return Curve(prices, series.findtext("{*}in_Domain.mRID", "").strip(), int(auction))


def _tennet(record: Element) -> Price:
    written = _text(record, "DATE")
    date = re.sub(r"(\d\d)/(\d\d)/(\d{4})", r"\3-\1-\2", written)[:10]  # it writes the month first
    try:
        midnight = datetime.fromisoformat(date).replace(tzinfo=ZoneInfo("Europe/Amsterdam"))
    except ValueError:
        raise PriceError(f"DATE: {excerpt(written)} is not a date") from None
    # Counting quarters from midnight is right on the days that the clocks change, too.
    start_s = int(midnight.timestamp() + 900 * (_number(record, "PTU") - 1))
    shortage, surplus = (_number(record, name) / 1000 for name in ("TAKE_FROM_SYSTEM", "FEED_INTO_SYSTEM"))
    state = number(record.findtext("{*}REGULATION_STATE"))
    return Price(start_s, start_s + 900, shortage, surplus, None if state is None else int(state))
