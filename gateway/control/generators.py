"""Curtails generators as the plan requests, and further where the export limit requires it.

The export limit is held by feedback: the generators together may produce their present output plus what the grid
meter shows is left of the limit. Without that meter, they may produce the limit plus the load that can be assumed.
"""

import math

from gateway.control.memory import ExportMemory
from gateway.control.situation import Situation
from gateway.control.state import Timed
from gateway.sitefile.schema import GeneratorEntry

_FOLLOW_S = 2  # the time that a generator has to follow a new limit
_NO_TARGET = None, "no reason to curtail"


def command(situation: Situation) -> None:
    """Command each generator that can be curtailed. Call this after the batteries have their setpoints."""
    specs = [
        spec
        for spec in situation.layout.site.generators
        if spec.curtail_price is not None and situation.snapshot.devices[spec.id].controllable
    ]
    for spec in specs:
        situation.commands.generators[spec.id] = situation.targets.generators.get(spec.id, _NO_TARGET)
    if specs and not math.isinf(situation.export_limit_kw):
        _hold_export_limit(situation, specs)


def _hold_export_limit(situation: Situation, specs: list[GeneratorEntry]) -> None:
    """Lower the planned limits to each generator's part of the total that is allowed.

    Spare power is split equally, and a reduction in proportion to each generator's output.
    """
    devices, commands = situation.snapshot.devices, situation.commands.generators
    readings = [(state := devices[spec.id]).fresh(state.power_kw, situation.now_s) for spec in specs]
    outputs_kw = [max(0.0, -reading.value) if reading else 0.0 for reading in readings]
    total_kw = sum(outputs_kw)
    memory = situation.new_memory.export = _allowed_output(situation, readings, total_kw)
    spare_kw = memory.allowed_kw - total_kw
    for spec, output_kw in zip(specs, outputs_kw, strict=True):
        share_kw = output_kw + (spare_kw / len(specs) if spare_kw >= 0 else spare_kw * output_kw / total_kw)
        cap_kw, planned_kw = _settable_limit_kw(spec, share_kw) if memory.binding else None, commands[spec.id][0]
        if cap_kw is not None and (planned_kw is None or cap_kw < planned_kw):
            commands[spec.id] = cap_kw, f"{situation.export_limit_name} is {situation.export_limit_kw:g} kW"


def _allowed_output(situation: Situation, readings: list[Timed | None], output_kw: float) -> ExportMemory:
    """Decide how much the generators may produce together, given their readings and their total output."""
    grid, memory, limit_kw = situation.grid_reading, situation.old_memory.export, situation.export_limit_kw
    commanded = situation.new_memory.batteries
    if grid is None:
        least_load_kw = situation.assumed_load_kw + sum(battery.setpoint_kw for battery in commanded.values())
        return ExportMemory(max(0.0, limit_kw + least_load_kw), -math.inf, binding=True)
    # Wait until every reading shows the effect of the last decision, or the same excess would be curtailed twice.
    if memory is not None and min(timed.time_s for timed in (grid, *readings) if timed) < memory.decided_s + _FOLLOW_S:
        return memory
    # Batteries react to the same reading. Their coming change is counted, or both would correct it and oscillate.
    coming_kw = sum(commanded[b.spec.id].setpoint_kw - b.measured_kw for b in situation.batteries if b.trusted)
    allowed_kw = max(0.0, output_kw + grid.value + coming_kw + limit_kw)
    return _update_export_cap(memory, allowed_kw, output_kw, situation.now_s)


def _update_export_cap(memory: ExportMemory | None, allowed_kw: float, output_kw: float, now_s: float) -> ExportMemory:
    """Apply hysteresis to the cap: set it when the output comes near it, and lift it only well above the output."""
    if memory is None or not memory.binding:
        binding = allowed_kw < output_kw + 0.1 and output_kw > 0
        return ExportMemory(allowed_kw, now_s if binding else -math.inf, binding)
    if -0.05 < allowed_kw - memory.allowed_kw < max(0.2, 0.03 * allowed_kw):  # too small a change to send
        return memory
    # An output well below the last cap is limited by the weather, and not by the cap.
    unneeded = 0 < 1.3 * output_kw + 1 < min(allowed_kw, memory.allowed_kw) and output_kw > 0
    return ExportMemory(allowed_kw, now_s, binding=not unneeded)


def _settable_limit_kw(spec: GeneratorEntry, share_kw: float) -> float | None:
    """Return the highest limit within `share_kw` that a generator can be set to, or None if it needs no limit.

    If even its lowest step is too high, return that step.
    """
    if share_kw >= (spec.rated_kw or math.inf):
        return None
    if spec.control == "smooth":
        return math.floor(share_kw * 10 + 1e-6) / 10
    return max((cap_kw for cap_kw in spec.caps_kw() if cap_kw <= share_kw), default=spec.caps_kw()[0])
