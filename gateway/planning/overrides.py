"""Keeps the temporary overrides with which a user overrules the plan for one device.

An override changes only the targets of the control step, so every limit still holds.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Literal, NamedTuple

from gateway.control.connector_state import ConnectorKey
from gateway.control.state import BatteryTarget, CarTarget, Targets, Tier
from gateway.devices.chargers.connector import Connector
from gateway.ledger.records import Records
from gateway.sitefile.schema import SiteFile
from protocols.readings import Switching

Kind = Literal["charge_now", "pause", "boost", "hold"]
NO_CONNECTOR = 0  # the connector number of a battery or a heater
STORED_AS = "overrides"  # the key in the ledger's state


class UserOverride(NamedTuple):
    """Describes one override. Its device and connector (`override[1:3]`) are its key.

    It is stored in the ledger as a JSON list: a field may be added at the end, with a default.
    """

    kind: Kind
    device: str
    connector: int
    session: int | None
    until_s: float


class Overrides:
    """Holds the active overrides in `standing`, at most one for each device or connector.

    They survive a restart, except those of devices that are no longer in the site file.
    """

    def __init__(self, site: SiteFile, records: Records, connectors: Mapping[ConnectorKey, Connector]) -> None:
        self._zone, self._records, self._connectors = site.zone, records, connectors
        self._heaters, batteries = {heater.id: heater for heater in site.heaters}, {b.id for b in site.batteries}
        known = {"boost": self._heaters.keys(), "hold": batteries}
        stored = (UserOverride(*row) for row in records.recall(STORED_AS) or ())
        self.standing = {
            o[1:3]: o for o in stored if (o.device in known[o.kind] if o.kind in known else o[1:3] in connectors)
        }

    def begin(self, override: UserOverride) -> None:
        """Start an override, in place of any other of the same device or connector."""
        self.standing[override[1:3]] = override
        self._save()

    def end(self, device: str, connector: int) -> UserOverride | None:
        if ended := self.standing.pop((device, connector), None):
            self._save()
        return ended

    def expire(self, now_s: float) -> list[UserOverride]:
        """End and return the overrides whose time is up or whose charging session has ended."""
        expired = [
            o
            for key, o in self.standing.items()
            if now_s >= o.until_s or (o.session is not None and self._connectors[key].state.session != o.session)
        ]
        for override in expired:
            self.end(override.device, override.connector)
        return expired

    def _save(self) -> None:
        self._records.remember(STORED_AS, list(self.standing.values()) or None)

    def kind_of(self, device: str, connector: int = NO_CONNECTOR) -> Kind | None:
        return override.kind if (override := self.standing.get((device, connector))) else None

    def laid_over(self, targets: Targets) -> Targets:
        """Return the targets with the active overrides applied."""
        if not self.standing:
            return targets
        cars, batteries, heaters = dict(targets.cars), dict(targets.batteries), dict(targets.heaters)
        for key, override in self.standing.items():
            on_request = f"on request, until {datetime.fromtimestamp(override.until_s, self._zone):%a %H:%M}"
            if override.kind == "pause":
                cars[key] = CarTarget(0, reason=f"paused {on_request}")
            elif override.kind == "hold":
                batteries[override.device] = BatteryTarget(0.0, None, f"held {on_request}")
            elif override.kind == "boost":
                warmest_c = getattr(self._heaters[override.device], "max_c", None)
                heaters[override.device] = Switching(setpoint_c=warmest_c), f"boosted {on_request}"
            elif self._connectors[key].authorised:
                tier = min(Tier.URGENT, cars.get(key, CarTarget()).tier)
                cars[key] = CarTarget(tier=tier, reason=f"charging now {on_request}")
        return replace(targets, cars=cars, batteries=batteries, heaters=heaters)
