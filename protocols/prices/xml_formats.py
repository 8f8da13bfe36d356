"""Reads prices from ENTSO-E's publication document and from TenneT's older imbalance export."""

import re
from datetime import UTC, datetime
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

from protocols.errors import excerpt
from protocols.json_values import MAX_DEPTH, number
from protocols.prices.curve import (
    MAX_PARTS,
    Curve,
    NoPricesYet,
    Price,
    PriceError,
    check_count,
    kwh_per_unit,
    regulation_state,
)

Element = ElementTree.Element


class _BoundedTree(ElementTree.TreeBuilder):
    """Builds a tree of limited depth, without attributes or namespaces.

    Namespaces differ between versions of a document, and make each search several times slower.
    """

    _depth = 0

    def start(self, tag: str, _attributes: dict[str, str], /) -> Element:
        self._depth += 1
        check_count(self._depth, MAX_DEPTH, "levels of nesting")
        return super().start(tag.rpartition("}")[2], {})

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


def _parse(text: str) -> Element:
    if "<!DOCTYPE" in text:  # its entities could expand without bound
        raise PriceError("has a DOCTYPE, which no price document has; is it a web page?")
    check_count(text.count("<") - text.count("</") + text.count("="), MAX_PARTS, "elements and attributes")
    parser = ElementTree.XMLParser(target=_BoundedTree())
    try:
        for start in range(0, len(text), 2**20):  # in chunks: after an error, the parser still finishes its input
            parser.feed(text[start : start + 2**20])
        root: Element = parser.close()
    except ElementTree.ParseError as error:
        raise PriceError(f"not valid XML: {error}") from None
    return root


def read_xml(text: str, max_periods: int) -> list[Curve]:
    """Recognise the document and read its curves. Raises PriceError, also for an error document from ENTSO-E."""
    root = _parse(text)
    if root.tag.endswith("Acknowledgement_MarketDocument"):
        reason = root.findtext("Reason/text", "")
        kind = NoPricesYet if "No matching data" in reason else PriceError
        raise kind(f"ENTSO-E answered {excerpt(reason, 200)}")
    if root.tag.endswith("Publication_MarketDocument"):
        # A01 is the day-ahead market; others are intraday auctions.
        contract = "contract_MarketAgreement.type"
        wanted = [each for each in root.iterfind("TimeSeries") if each.findtext(contract, "A01").strip() == "A01"]
        spans = (_starts_s(period) for series in wanted for period in series.iterfind("Period"))
        check_count(sum(map(len, spans)), max_periods, "periods")
        return [_entsoe(series) for series in wanted]
    if records := root.findall(".//Record"):
        return [Curve([_tennet(record) for record in records if record.findtext("TAKE_FROM_SYSTEM")])]
    raise PriceError("is XML, but not as ENTSO-E or TenneT write it")


def _text(parent: Element, path: str) -> str:
    if not (text := parent.findtext(path, "").strip()):
        raise PriceError(f"a {parent.tag} has no {path}")
    return text


def _number(parent: Element, name: str) -> float:
    if (value := number(text := _text(parent, name))) is None:
        raise PriceError(f"{name}: {excerpt(text)} is not a number")
    return value


def _time_s(period: Element, name: str) -> int:
    try:
        moment = datetime.fromisoformat(text := _text(period, f"timeInterval/{name}"))
    except PriceError:
        raise
    except ValueError:
        raise PriceError(f"{name}: {excerpt(text)} is not a time") from None
    return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def _starts_s(period: Element) -> range:
    if not (resolution := re.fullmatch(r"PT([1-9]\d{0,3})([MH])", text := _text(period, "resolution"))):
        raise PriceError(f"the resolution {excerpt(text)} is not in minutes or hours")
    step_s = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
    return range(_time_s(period, "start"), _time_s(period, "end"), step_s)


def _points(period: Element, count: int) -> dict[float, float]:
    """Return the prices of a Period by position. It has `count` positions, starting at 1."""
    points: dict[float, float] = {}
    for point in period.iterfind("Point"):
        position, amount = _number(point, "position"), _number(point, "price.amount")
        if not (position.is_integer() and 1 <= position <= count):
            raise PriceError(f"has a point at position {position:g} of a period that has {count}")
        if points.setdefault(position, amount) != amount:
            raise PriceError(f"has two different prices at position {position:g} of a period")
    return points


def _entsoe(series: Element) -> Curve:
    divisor = kwh_per_unit(unit := _text(series, "price_Measure_Unit.name"))
    if divisor is None:
        raise PriceError(f"{excerpt(unit)} is neither MWh nor kWh")
    # Curve type A03 leaves out each point that equals the one before.
    repeats = series.findtext("curveType", "A01").strip() == "A03"
    prices: list[Price] = []
    for period in series.iterfind("Period"):
        starts_s = _starts_s(period)
        points, amount = _points(period, len(starts_s)), None
        for position, start_s in enumerate(starts_s, 1):
            amount = points.get(position, amount if repeats else None)
            if amount is not None:
                prices.append(Price(start_s, start_s + starts_s.step, amount / divisor))
    auction = number(series.findtext("classificationSequence_AttributeInstanceComponent.position")) or 1
    return Curve(prices, series.findtext("in_Domain.mRID", "").strip(), int(auction))


def _tennet(record: Element) -> Price:
    """Read one quarter-hour of imbalance prices. Its PTU is its number within the day, from 1."""
    written = _text(record, "DATE")
    date = re.sub(r"(\d\d)/(\d\d)/(\d{4})", r"\3-\1-\2", written)[:10]  # it writes the month first
    try:
        midnight = datetime.fromisoformat(date).replace(tzinfo=ZoneInfo("Europe/Amsterdam"))
    except ValueError:
        raise PriceError(f"DATE: {excerpt(written)} is not a date") from None
    # Counting quarter-hours from midnight is right on the days that the clocks change, too.
    if not 1 <= (quarter := _number(record, "PTU")) <= 100:
        raise PriceError(f"PTU: {quarter:g} is no quarter of a day")
    start_s = int(midnight.timestamp() + 900 * (quarter - 1))
    shortage, surplus = (_number(record, name) / 1000 for name in ("TAKE_FROM_SYSTEM", "FEED_INTO_SYSTEM"))
    state = number(record.findtext("REGULATION_STATE"))
    return Price(start_s, start_s + 900, shortage, surplus, regulation_state(state))
