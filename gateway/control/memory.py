"""What one control step tells the next."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.control.building import Estimate
from gateway.control.meters import MeterMemory
from gateway.control.outlets import OutletMemory
from gateway.control.packs import BatteryMemory
from gateway.control.state import OutletKey


class HeaterMemory(NamedTuple):
    on: bool = True
    since_s: float = -math.inf
    shed: bool = False


class ExportMemory(NamedTuple):
    allowed_kw: float  # for all generators that can be curtailed, together
    decided_s: float
    binding: bool


@dataclass
class Memory:
    cars: dict[OutletKey, OutletMemory] = field(default_factory=dict)
    batteries: dict[str, BatteryMemory] = field(default_factory=dict)
    heaters: dict[str, HeaterMemory] = field(default_factory=dict)
    meters: dict[str, MeterMemory] = field(default_factory=dict)
    estimates: dict[int, Estimate] = field(default_factory=dict)
    cars_kw: float = 0.0
    metered: dict[tuple[str, int], float] = field(default_factory=dict)  # by node and channel
    export: ExportMemory | None = None
