"""Keeps the temporary overrides with which a user overrules the plan for one device.

An override changes only the targets of the control step, so every limit still holds.
"""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Literal, NamedTuple

from pydantic import TypeAdapter

from gateway.control.connector_state import ConnectorKey
from gateway.control.state import BatteryTarget, CarTarget, Targets, Tier
from gateway.devices.chargers.connector import Connector
from gateway.ledger.records import Records
from gateway.runtime.stored import restored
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


_STORED = TypeAdapter(list[UserOverride])


class Overrides:
    """Holds the active overrides in `standing`, at most one for each device or connector.

    They survive a restart, except those of devices that are no longer in the site file.
    """

    def __init__(self, site: SiteFile, records: Records, connectors: Mapping[ConnectorKey, Connector]) -> None:
        self._zone, self._records, self._connectors = site.zone, records, connectors
        self._heaters, batteries = {heater.id: heater for heater in site.heaters}, {b.id for b in site.batteries}
        known = {"boost": self._heaters.keys(), "hold": batteries}
        stored = restored(records, STORED_AS, _STORED) or ()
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
        active = self.active(now_s)
        expired = [override for key, override in self.standing.items() if key not in active]
        for override in expired:
            self.end(override.device, override.connector)
        return expired

    def _save(self) -> None:
        self._records.remember(STORED_AS, list(self.standing.values()) or None)

    def active(self, now_s: float) -> dict[ConnectorKey, Kind]:
        """Return the kind of each override that still holds, even if `expire` has not been called."""
        return {
            key: o.kind
            for key, o in self.standing.items()
            if now_s < o.until_s and (o.session is None or self._connectors[key].state.session == o.session)
        }

    def targets(self, planned: Targets) -> Iterator[tuple[Targets, float]]:
        """Yield each active override's target, with the time until which it holds.

        A car that is told to charge now keeps a better tier that it has in the `planned` targets.
        """
        for key, (kind, device, _, _, until_s) in self.standing.items():
            on_request = f"on request, until {datetime.fromtimestamp(until_s, self._zone):%a %H:%M}"
            if kind == "pause":
                yield Targets(cars={key: CarTarget(0, reason=f"paused {on_request}")}), until_s
            elif kind == "hold":
                yield Targets(batteries={device: BatteryTarget(0.0, None, f"held {on_request}")}), until_s
            elif kind == "boost":
                warmest = Switching(setpoint_c=getattr(self._heaters[device], "max_c", None))
                yield Targets(heaters={device: (warmest, f"boosted {on_request}")}), until_s
            elif self._connectors[key].authorised:
                tier = min(Tier.URGENT, planned.cars.get(key, CarTarget()).tier)
                yield Targets(cars={key: CarTarget(tier=tier, reason=f"charging now {on_request}")}), until_s
