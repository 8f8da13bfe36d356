"""Lists the powers whose forecasts can be learned: building load, generator output and heater demand."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from gateway.sitefile.schema import SiteFile
from optimizer.signal import Signal
from optimizer.spec import KeyPath

Kind = Literal["load", "sun", "output", "hot water", "heat", "stored heat"]
# By section of the site file: the key that holds the forecast, and its kind.
_KEYS: dict[str, tuple[str, Kind]] = {
    "pv": ("forecast_kw", "sun"),
    "chp": ("forecast_kw", "output"),
    "water_heaters": ("baseline_kw", "hot water"),
    "space_heaters": ("heat_loss_kw", "heat"),
    "storage_heaters": ("heat_demand_kw", "stored heat"),
}


@dataclass(frozen=True)
class Quantity:
    """One power to forecast, with the signal that the site file gives for it."""

    keys: KeyPath  # in the site file
    kind: Kind
    device: str | None  # None for the building
    signal: Signal
    most_kw: float | None = None  # the device's rated power, if known

    @property
    def column(self) -> str:
        """The name of its series column, which is also its MQTT topic below the prefix."""
        return "forecast/load" if self.device is None else f"forecast/devices/{self.device}"

    @property
    def sign(self) -> int:
        """The factor that makes it a consumption: -1 for generation, and otherwise 1."""
        return -1 if self.kind in ("sun", "output") else 1


def quantities(site: SiteFile) -> list[Quantity]:
    found = [Quantity(("site", "load_kw"), "load", None, site.site.load_kw)]
    for section, (key, kind) in _KEYS.items():
        for index, asset in enumerate(getattr(site, section)):
            most_kw = getattr(asset, "rated_kw", None) or getattr(asset, "max_kw", None)
            found.append(Quantity((section, index, key), kind, asset.id, getattr(asset, key), most_kw))
    return found


def learned(site: SiteFile) -> list[Quantity]:
    """Return the quantities that the site file gives no value for, so that they must be learned."""
    return [quantity for quantity in quantities(site) if not quantity.signal.stated]


def with_signals(site: SiteFile, signals: Mapping[KeyPath, Signal]) -> SiteFile:
    """Return a copy of the site with the signals at these key paths replaced."""
    parts: dict[str, Any] = {}
    for (section, *index, key), signal in signals.items():
        assert isinstance(section, str) and isinstance(key, str)
        entries = parts.get(section, getattr(site, section))
        changed = (entries[index[0]] if index else entries).model_copy(update={key: signal})
        parts[section] = (
            tuple(changed if [i] == index else entry for i, entry in enumerate(entries)) if index else changed
        )
    return site.replaced(**parts)


def with_columns(site: SiteFile) -> SiteFile:
    """Return a copy of the site in which each learned quantity is read from its series column."""
    return with_signals(site, {quantity.keys: Signal.of(quantity.column) for quantity in learned(site)})
