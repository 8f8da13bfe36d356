"""The interface that every kind of asset implements."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Self

from optimizer.spec import Name, Spec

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
