"""The retry policy that all connections share."""

from dataclasses import dataclass


@dataclass
class Backoff:
    """Exponential backoff: the wait doubles after each consecutive failure, up to `longest_s`."""

    first_s: float = 1.0
    longest_s: float = 30.0
    failures: int = 0

    @property
    def wait_s(self) -> float:
        return min(self.longest_s, self.first_s * 2.0 ** min(self.failures - 1, 30)) if self.failures else 0.0

    def failed(self) -> float:
        """Count a failure, and return how long to wait."""
        self.failures += 1
        return self.wait_s

    def succeeded(self) -> None:
        self.failures = 0
