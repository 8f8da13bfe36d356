"""A site file as the commands see it that work from files alone."""

from pathlib import Path

from gateway.sitefile.load import LoadedSite
from gateway.sitefile.schema import Prices, SiteFile
from protocols.errors import InputError


def with_price_file(loaded: LoadedSite, given: Path | None, area: str | None) -> SiteFile:
    """Prices come from a file, or else from the series: no API is asked."""
    site, stated = loaded.site, loaded.site.prices
    file = given or (stated and stated.file and loaded.folder / stated.file)
    columns = [stated.column] if stated else site.tariff.buy.columns
    if file and not columns:
        raise InputError.at(loaded.tree.path, None, "tariff.buy names no column for the prices: write `buy: price`")
    area = area or (stated.area if stated and not stated.api else None)
    return site.replaced(prices=Prices.model_construct(column=columns[0], file=file, area=area) if file else None)
