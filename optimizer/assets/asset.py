"""The interface that every kind of asset implements."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Self

from pydantic import Field, PrivateAttr

from optimizer.electrical import Channel, GridType, Wiring
from optimizer.spec import Name, Spec, SpecError
from optimizer.wiring import Connection, Line, Phases

if TYPE_CHECKING:  # the daemon reads these classes, and must not pay for importing Pyomo
    from optimizer.model import SiteModel


class Asset(Spec):
    """A device that draws or gives power, on a circuit or directly on the connection."""

    id: Name
    circuit: Name | None = None

    @abstractmethod
    def build(self, model: "SiteModel") -> None:
        """Add the asset's power, constraints and costs."""

    @abstractmethod
    def unmanaged(self) -> Self:
        """Return the asset as it behaves with no gateway."""


class WiredAsset(Asset):
    """A real device, which is wired to some lines of the supply.

    `wiring` names the line on each of its phases, or the two lines between which its single phase lies. The site that
    lists the device calls `connect`, which completes the keys.
    """

    phases: Phases = 3
    wiring: tuple[Line, ...] | None = Field(default=None, min_length=1, max_length=3)
    _supply: Wiring = PrivateAttr(default=Wiring(3, 230))

    @property
    def supply(self) -> Wiring:
        """The device's phases, lines and voltage, for converting between current and power on the grid's side."""
        supply: Wiring = self.__pydantic_private__["_supply"]  # type: ignore[index]  # far faster than the attribute
        return supply

    def connect(self, connection: Connection) -> None:
        """Fill in the defaults that depend on the supply. Raise SpecError if the device cannot be wired to it."""
        site, names = connection.supply, self.wiring
        most = 1 if site.grid is GridType.SPLIT_PHASE else site.phases
        self.default_to(phases=(3 if len(names) == 3 else 1) if names else self._default_phases(connection, most))
        if names and (len(set(names)) != len(names) or len(names) not in (self.phases, 2 * (self.phases == 1))):
            hint = ", or two for one phase between lines" * (self.phases == 1)
            raise SpecError(("wiring",), f"needs {self.phases} different phases, as `phases` says{hint}")
        lines = tuple(Channel[name] for name in names or ())
        if connection.grid or lines:
            self._check_fits(site, lines, most)
        self._supply = site.branch(self.phases, lines or None, self._own_voltage_v(connection))

    def _default_phases(self, connection: Connection, most: int) -> int:
        return most

    def _own_voltage_v(self, connection: Connection) -> float | None:
        """Return the voltage that the device has whatever the supply's is, if any."""
        return None

    def _check_fits(self, site: Wiring, lines: tuple[Channel, ...], most: int) -> None:
        if missing := [line.name for line in lines if line not in site.loaded_lines]:
            raise SpecError(("wiring",), f"the supply has no {missing[0]}")
        if site.grid is GridType.DELTA and len(lines) == 1:
            raise SpecError(("wiring",), "a delta supply has no neutral, so name two lines, such as [L1, L2]")
        if self.phases > most or (site.grid is GridType.DELTA and self.phases == 2):
            hint = "; a device between two lines has `phases: 1`" * (site.phases > 1)
            raise SpecError(("phases",), f"this supply cannot feed {self.phases} phases{hint}")


class Heater(WiredAsset):
    """An electric heater of any kind. It has one phase unless it says otherwise."""

    phases: Phases = 1

    def _default_phases(self, connection: Connection, most: int) -> int:
        return 1
