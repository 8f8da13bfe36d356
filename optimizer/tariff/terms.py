"""The tariff as the site file states it."""

from collections.abc import Iterable
from typing import Literal, Self

from pydantic import model_validator

from optimizer.signal import Amount, Signal, Varying
from optimizer.spec import NonNegative, Share, Spec, SpecError


class DynamicCapacity(Spec):
    """A cheaper connection, in return for a lower limit in announced hours (INVADE D5.4, 10.2.4)."""

    limit_kw: NonNegative
    peak_hours: Amount


class Tariff(Spec):
    """What the site pays for import and earns for export, and any fees on its power."""

    buy: Varying = Signal.of(0)
    sell: Varying = Signal.of(0)
    grid_fee: Varying = Signal.of(0)
    tax: Varying = Signal.of(0)
    vat: Share = 0
    subscribed_kw: NonNegative | None = None
    overconsumption_price: NonNegative | None = None
    peak_price: NonNegative | None = None
    peak_so_far_kw: NonNegative = 0
    expected_peak_kw: NonNegative = 0
    peak_period: Literal["month", "year"] | None = None
    peak_basis: Literal["hour", "quarter"] = "hour"
    dynamic_capacity: DynamicCapacity | None = None

    @model_validator(mode="after")
    def _subscription_is_whole(self) -> Self:
        if (self.subscribed_kw is None) != (self.overconsumption_price is None):
            raise SpecError((), "subscribed_kw and overconsumption_price go together")
        return self

    @property
    def import_parts(self) -> tuple[Signal, ...]:
        return self.buy, self.grid_fee, self.tax

    def all_told(self, parts: Iterable[float]) -> float:
        """Return what an imported kWh costs with VAT, given the values of `import_parts`."""
        return sum(parts) * (1 + self.vat)

    @property
    def peak_minutes(self) -> int:
        return 60 if self.peak_basis == "hour" else 15
