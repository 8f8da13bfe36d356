"""Generators are curtailed as planned, and further where the export limit needs it."""

import math

from gateway.control.memory import ExportMemory
from gateway.control.situation import Situation
from gateway.sitefile.schema import GeneratorEntry

_FOLLOW_S = 2
_NO_TARGET = None, "no reason to curtail"


def command(at: Situation) -> None:
    snapshot, grid, memory, commands = at.snapshot, at.grid, at.before.export, at.commands.generators
    now_s, limit_kw = snapshot.now_s, at.export_limit_kw
    specs = [
        g for g in at.layout.site.generators if g.curtail_price is not None and snapshot.devices[g.id].controllable
    ]
    commands |= {g.id: at.targets.generators.get(g.id, _NO_TARGET) for g in specs}
    if not specs or math.isinf(limit_kw):
        return
    readings = [(state := snapshot.devices[g.id]).fresh(state.power_kw, now_s) for g in specs]
    outputs_kw = [max(0.0, -reading.value) if reading else 0.0 for reading in readings]
    total_kw = sum(outputs_kw)
    if grid is None:
        least_kw = at.sure_load_kw + sum(battery.setpoint_kw for battery in at.after.batteries.values())
        memory = ExportMemory(max(0.0, limit_kw + least_kw), -math.inf, binding=True)
    elif memory is None or min(t.time_s for t in (grid, *readings) if t) >= memory.decided_s + _FOLLOW_S:
        # Both readings must show the last limit's effect, or it would be applied twice.
        # Batteries answer the same reading. If both made up for all of it, they would swing against each other.
        moving_kw = sum(at.after.batteries[p.spec.id].setpoint_kw - p.measured_kw for p in at.batteries if p.trusted)
        memory = _decide(memory, max(0.0, total_kw + grid.value + moving_kw + limit_kw), total_kw, now_s)
    spare_kw = memory.allowed_kw - total_kw
    for spec, output_kw in zip(specs, outputs_kw, strict=True):
        share_kw = output_kw + (spare_kw / len(specs) if spare_kw >= 0 else spare_kw * output_kw / total_kw)
        cap_kw, planned_kw = _settable(spec, share_kw) if memory.binding else None, commands[spec.id][0]
        if cap_kw is not None and (planned_kw is None or cap_kw < planned_kw):
            commands[spec.id] = cap_kw, f"{at.export_limit_name} is {limit_kw:g} kW"
    at.after.export = memory


def _decide(memory: ExportMemory | None, allowed_kw: float, output_kw: float, now_s: float) -> ExportMemory:
    """A cap is set when output comes near the limit, and lifted only once there is clearly room again."""
    if memory is None or not memory.binding:
        binding = allowed_kw < output_kw + 0.1 and output_kw > 0
        return ExportMemory(allowed_kw, now_s if binding else -math.inf, binding)
    if -0.05 < allowed_kw - memory.allowed_kw < max(0.2, 0.03 * allowed_kw):
        return memory
    # Output well below the last cap shows that the weather holds it back, not we.
    idle = 0 < 1.3 * output_kw + 1 < min(allowed_kw, memory.allowed_kw) and output_kw > 0
    return ExportMemory(allowed_kw, now_s, binding=not idle)


def _settable(spec: GeneratorEntry, share_kw: float) -> float | None:
    """The highest limit that the generator can take and that keeps it within its share."""
    if share_kw >= (spec.rated_kw or math.inf):
        return None
    if spec.control == "smooth":
        return math.floor(share_kw * 10 + 1e-6) / 10
    return max((cap_kw for cap_kw in spec.caps_kw() if cap_kw <= share_kw), default=spec.caps_kw()[0])
