"""What every soak records."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class SoakResult:
    faults: Counter = field(default_factory=Counter)
    broken: list = field(default_factory=list)
    longest_over_s: dict = field(default_factory=lambda: {"guarded": 0, "unguarded": 0})
    unbooked_kwh: dict = field(default_factory=dict)
    alarms: list = field(default_factory=list)
