"""Remembers a device's settings from before the gateway changed them."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field


@dataclass
class Originals:
    """The original values of changed settings, to be restored on release. `save` persists them across restarts."""

    values: dict[str, float] = field(default_factory=dict)
    save: Callable[[dict[str, float]], Awaitable[None]] | None = None

    async def keep(self, key: str, value: float) -> None:
        """Save a setting's value, unless one is saved already. Call this before the change, in case of a crash."""
        if key not in self.values:
            if self.save:
                await self.save(self.values | {key: value})
            self.values[key] = value

    async def forget(self, key: str) -> None:
        del self.values[key]
        if self.save:
            await self.save(dict(self.values))
