"""Builds Home Assistant's MQTT discovery messages: sensors that read the state topics, and buttons for commands."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

from gateway.api.state import kinds_of
from gateway.runtime.topic_names import level, prefix
from gateway.sitefile.schema import ChargerEntry, SiteFile

_Entity = tuple[str, str, dict[str, Any]]  # component, key and settings
_POWER = {"device_class": "power", "unit_of_measurement": "kW", "state_class": "measurement"}
_CURRENT = {"device_class": "current", "unit_of_measurement": "A", "state_class": "measurement"}
_CHARGE = {"device_class": "battery", "unit_of_measurement": "%", "state_class": "measurement"}
_COUNTER = {"device_class": "energy", "unit_of_measurement": "kWh", "state_class": "total_increasing"}
_COUNTERS = {
    "charger": {"import_kwh": "Energy"},
    "heater": {"import_kwh": "Energy"},
    "generator": {"export_kwh": "Energy produced"},
    "battery": {"import_kwh": "Energy charged", "export_kwh": "Energy discharged"},
    "meter": {"import_kwh": "Energy imported", "export_kwh": "Energy exported"},
}


def _identifier(*names: str) -> str:
    """Return an id in the few characters that Home Assistant allows. A hash keeps similar names apart."""
    digest = hashlib.sha256(json.dumps(names).encode()).hexdigest()[:8]
    return f"{re.sub('[^A-Za-z0-9]+', '_', '_'.join(names))[:80]}_{digest}"


def _sensor(key: str, name: str, value: str, **settings: str) -> _Entity:
    # `get` gives None for a value that is not fresh, which shows as unknown and never as zero.
    return "sensor", key, {"name": name, "value_template": f"{{{{ {value} }}}}", **settings}


def _percent(document: str) -> str:
    return f"(100 * {document}.soc) | round(1) if 'soc' in {document} else None"


def _button(site: SiteFile, command: str, name: str, **body: object) -> _Entity:
    settings = {"name": name, "command_topic": f"{prefix(site)}/command/{command}", "payload_press": json.dumps(body)}
    return "button", f"{command}_{body.get('connector', 1)}", settings


def _site_entities(site: SiteFile) -> Iterator[_Entity]:
    yield _sensor("grid_kw", "Grid power", "value_json.grid_kw", **_POWER)
    yield _sensor("cars_kw", "Charging power", "value_json.cars_kw", **_POWER)
    yield _sensor("price", "Price", "value_json.price", state_class="measurement")
    yield _sensor("cost", "Cost today", "(value_json.today or {}).get('cost')")
    yield _sensor("saving", "Saving today", "(value_json.today or {}).get('saving')")
    yield from _supply_entities(site)
    alarms = {"name": "Alarm", "device_class": "problem", "state_topic": f"{prefix(site)}/alarms"}
    yield "binary_sensor", "alarm", alarms | {"value_template": "{{ 'ON' if value_json else 'OFF' }}"}
    yield _button(site, "replan", "Plan again")


def _supply_entities(site: SiteFile) -> Iterator[_Entity]:
    yield _sensor("supply", "Supply", "value_json.supply.description", entity_category="diagnostic")
    if site.site.max_imbalance_a:
        yield _sensor("imbalance_a", "Imbalance", "value_json.imbalance.current_a", **_CURRENT)
    if site.site.fuse_a and site.grid_meter:
        fuse = "value_json.fuses[0]"
        for line in site.site.supply.loaded_lines:
            amps = f"{fuse}.current_a[{line.value}] if {fuse}.metered else None"
            attributes = (
                f"{{{{ {{'estimated': {fuse}.estimated[{line.value}], 'usable_a': {fuse}.usable_a}} | tojson }}}}"
            )
            yield _sensor(
                f"current_{line.name.lower()}_a",
                f"Current {line.name}{' (estimated)' * (line.name == site.grid_meter.unmeasured)}",
                amps,
                json_attributes_topic=f"{prefix(site)}/site",
                json_attributes_template=attributes,
                **_CURRENT,
            )


def _connector_entities(site: SiteFile, charger: ChargerEntry) -> Iterator[_Entity]:
    for number in range(1, charger.connectors + 1):
        connector, suffix = f"value_json.connectors[{number - 1}]", f" {number}" * (charger.connectors > 1)
        yield _sensor(f"status_{number}", f"Status{suffix}", f"{connector}.status")
        yield _sensor(f"limit_{number}", f"Limit{suffix}", f"{connector}.limit_a", **_CURRENT)
        if charger.current_type == "dc":
            yield _sensor(f"limit_kw_{number}", f"Outlet limit{suffix}", f"{connector}.limit_kw", **_POWER)
            yield _sensor(f"outlet_kw_{number}", f"Outlet power{suffix}", f"{connector}.outlet_kw", **_POWER)
            yield _sensor(f"soc_{number}", f"Charge{suffix}", _percent(connector), **_CHARGE)
        if charger.phase_switching:
            yield _sensor(f"phases_{number}", f"Phases{suffix}", f"{connector}.get('phases')")
        yield _sensor(f"reason_{number}", f"Reason{suffix}", f"({connector}.reason or '-')[:255]")
        for command, name in (("charge_now", "Charge now"), ("pause", "Pause"), ("resume", "Back to the plan")):
            yield _button(site, command, name + suffix, charger=charger.id, connector=number)


def _device_entities(site: SiteFile, name: str, kind: str) -> Iterator[_Entity]:
    online = {"name": "Online", "device_class": "connectivity", "entity_category": "diagnostic"}
    yield "binary_sensor", "online", online | {"value_template": "{{ 'ON' if value_json.online else 'OFF' }}"}
    yield _sensor("power_kw", "Power", "value_json.get('power_kw')", **_POWER)
    for key, title in _COUNTERS[kind].items():
        yield _sensor(key, title, f"value_json.get('{key}')", **_COUNTER)
    if kind == "battery":
        yield _sensor("soc", "Charge", _percent("value_json"), **_CHARGE)
    if kind in ("battery", "generator", "heater"):
        yield _sensor("reason", "Reason", "value_json.get('reason', '-')[:255]")
    if command := {"battery": "hold", "heater": "boost"}.get(kind):
        yield _button(site, command, f"{command.capitalize()} for an hour", device=name)
        yield _button(site, "resume", "Back to the plan", device=name)


def discovery(site: SiteFile) -> dict[str, dict[str, Any]]:
    """Return the configuration of each entity, by its discovery topic. Each device is listed under the site."""
    base, chargers, configurations = prefix(site), {charger.id: charger for charger in site.chargers}, {}

    def add(node: str, device: dict[str, Any], topic: str, entities: list[_Entity]) -> None:
        for component, key, settings in entities:
            shared: dict[str, Any] = {"unique_id": f"{node}_{key}", "device": {"identifiers": [node], **device}}
            shared |= {"availability_topic": f"{base}/status"} | (
                {} if component == "button" else {"state_topic": topic}
            )
            configurations[f"{site.mqtt.discovery_prefix}/{component}/{node}/{key}/config"] = shared | settings

    add(
        hub := _identifier(base), {"name": site.site.name, "model": "sitegate"}, f"{base}/site", [*_site_entities(site)]
    )
    for name, kind in kinds_of(site).items():
        entities = [
            *_device_entities(site, name, kind),
            *(_connector_entities(site, chargers[name]) if name in chargers else ()),
        ]
        add(
            _identifier(base, name),
            {"name": name, "model": kind, "via_device": hub},
            f"{base}/devices/{level(name)}",
            entities,
        )
    return configurations
