"""Builds the documents on the supply's lines: the supply itself, each fuse's currents, and the imbalance."""

from collections.abc import Mapping

from gateway.api import documents
from gateway.control.connector_state import ConnectorKey
from gateway.control.layout import CarWiring, Layout, add_load
from gateway.control.memory import ControlMemory
from gateway.sitefile.schema import CircuitEntry, ConnectionEntry
from gateway.sitefile.supply import supply_text
from optimizer.electrical import Channel, Wiring
from optimizer.wiring import CONNECTION


def supply_of(supply: Wiring) -> documents.Supply:
    return {
        "grid": supply.grid,
        "phases": supply.phases,
        "voltage_v": supply.voltage_v,
        "description": supply_text(supply),
    }


def fuses_of(layout: Layout, memory: ControlMemory, cars_kw: Mapping[ConnectorKey, float]) -> list[documents.Fuse]:
    """Return each fuse's line currents: as metered or estimated or, without a meter, those of the cars below it."""
    site, lines, cars_a = layout.site, layout.supply.loaded_lines, _cars_a(layout, memory, cars_kw)
    places: dict[str, ConnectionEntry | CircuitEntry] = {
        CONNECTION: site.site,
        **{circuit.id: circuit for circuit in site.circuits},
    }
    fuses: list[documents.Fuse] = []
    for node, place in places.items():
        if place.fuse_a is not None and place.usable_a is not None:
            known_a = _known_a(layout, memory, node)
            unmeasured = layout.unmeasured.get(layout.meters.get(node, ""))
            if known_a and unmeasured is not None and place.reserve_a:
                # With a neutral, the other lines say nothing of this one, so the building counts at its reserve.
                known_a.setdefault(unmeasured, place.reserve_a + cars_a[node, unmeasured])
            fuses.append(
                {
                    "circuit": node or None,
                    "fuse_a": place.fuse_a,
                    "usable_a": round(place.usable_a, 2),
                    "current_a": [round(known_a.get(line, cars_a[node, line]), 1) + 0.0 for line in lines],
                    "estimated": [(node, line) not in memory.metered for line in lines],
                    "metered": len(known_a) == len(lines),
                }
            )
    return fuses


def imbalance_of(layout: Layout, memory: ControlMemory) -> documents.Imbalance | None:
    """Return the difference between the highest and lowest line at the connection, if the site limits it."""
    if (limit_a := layout.site.site.max_imbalance_a) is None:
        return None
    lines, amps = layout.supply.loaded_lines, _known_a(layout, memory, CONNECTION).values()
    return {
        "current_a": round(max(amps) - min(amps), 1) if len(amps) == len(lines) else None,
        "limit_a": limit_a,
        "estimated": any((CONNECTION, line) not in memory.metered for line in lines),
    }


def _known_a(layout: Layout, memory: ControlMemory, node: str) -> dict[Channel, float]:
    """Return the currents of a node's lines that its meter measures, or that are estimated from that meter."""
    amps = {
        line: memory.metered.get((node, line), memory.estimated_a.get((node, line)))
        for line in layout.supply.loaded_lines
    }
    return {line: line_a for line, line_a in amps.items() if line_a is not None}


def _cars_a(
    layout: Layout, memory: ControlMemory, cars_kw: Mapping[ConnectorKey, float]
) -> dict[tuple[str, Channel], float]:
    """Return the cars' current by node and line. Where a line has two constraints, it is the higher of them."""
    loads = [0.0] * len(layout.constraints)
    for key, car in memory.cars.items():
        if (charger := layout.chargers.get(key[0])) and (power_kw := cars_kw.get(key)):
            amps = charger.wiring_on(car.phases).current_a(power_kw)
            add_load(loads, layout.coefficients(charger, CarWiring(car.phases)), amps)
    by_line: dict[tuple[str, Channel], float] = {}
    for constraint, load in zip(layout.constraints, loads, strict=True):
        line = constraint.node, constraint.channel
        by_line[line] = max(load, by_line.get(line, load), key=abs)
    return by_line
