"""What a device's settings were before we changed them."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field


@dataclass
class Originals:
    values: dict[str, float] = field(default_factory=dict)
    save: Callable[[dict[str, float]], Awaitable[None]] | None = None

    async def keep(self, key: str, value: float) -> None:
        """Call before the change, so that no crash can lose the way back."""
        if key not in self.values:
            if self.save:
                await self.save(self.values | {key: value})
            self.values[key] = value

    async def forget(self, key: str) -> None:
        del self.values[key]
        if self.save:
            await self.save(dict(self.values))
