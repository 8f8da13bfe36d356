from abc import abstractmethod
from typing import TYPE_CHECKING, Self

from optimizer.spec import Name, Spec

if TYPE_CHECKING:  # the daemon reads these classes, and must not pay for importing Pyomo
    from optimizer.model import SiteModel


class Asset(Spec):
    id: Name
    circuit: Name | None = None

    @abstractmethod
    def build(self, model: "SiteModel") -> None:
        """Add the asset's power, constraints and costs."""

    @abstractmethod
    def unmanaged(self) -> Self:
        """The asset as it behaves with no gateway."""
