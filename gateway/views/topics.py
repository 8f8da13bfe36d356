"""Retained state on MQTT."""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from gateway.control.state import Commands, DeviceState, Snapshot
from gateway.devices.charger import Charger
from gateway.sitefile.schema import SiteFile
from optimizer.plan import Plan
from optimizer.timegrid import TimeGrid
from protocols.mqtt.link import Link

_STATE_S = 5  # measurements are published this often; decisions at once


def level(name: str) -> str:
    """A name as one level of a topic."""
    return name.replace("%", "%25").replace("+", "%2B").replace("#", "%23")


def prefix(site: SiteFile) -> str:
    return (site.mqtt.prefix or f"sitegate/{level(site.site.name)}").rstrip("/")


def capacity_blocks(grid: TimeGrid, power_kw: Sequence[float]) -> list[dict[str, Any]]:
    return [
        {"start": grid.local(start_s).isoformat(), "end": grid.local(end_s).isoformat(), "capacity_kw": kw}
        for start_s, end_s, kw in grid.runs(power_kw)
    ]


class Topics:
    def __init__(self, site: SiteFile, link: Link, chargers: Mapping[str, Charger]) -> None:
        self._site, self._link, self._chargers, self._prefix = site, link, chargers, prefix(site)
        self._published_s = 0.0
        self._commands = Commands()

    def _retain(self, topic: str, value: object) -> None:
        self._link.retain(f"{self._prefix}/{topic}", json.dumps(value))

    def plan(self, plan: Plan, prices_end_s: float | None) -> None:
        """The Optimal Capacity Forecast of the site and of each circuit, and what it is expected to cost."""
        groups = {"capacity/optimal": (self._site.site.name, plan.grid_kw)}
        groups |= {f"capacity/optimal/{level(name)}": (name, kw) for name, kw in plan.circuit_kw.items()}
        for topic, (group_id, power_kw) in groups.items():
            self._retain(topic, {"group_id": group_id, "blocks": capacity_blocks(plan.grid, power_kw)})
        made = plan.grid.local(plan.grid.edges_s[0]).isoformat()
        summary = plan.model_dump(mode="json", include={"objective", "optimal", "plan_seconds", "shortfalls"})
        estimated = prices_end_s is not None and prices_end_s < plan.grid.edges_s[-1]
        from_s = max(prices_end_s or 0, plan.grid.edges_s[0])
        summary["prices_estimated_from"] = plan.grid.local(from_s).isoformat() if estimated else None
        self._retain("plan", {"time": made, "import_excess_kwh": plan.import_excess_kwh} | summary)

    def state(self, snapshot: Snapshot, commands: Commands, alarms: Mapping[tuple[str, str], str]) -> None:
        now_s, before, self._commands = snapshot.now_s, self._commands, commands
        self._retain("alarms", [{"subject": s, "kind": kind, "text": text} for (s, kind), text in alarms.items()])
        if everything := abs(now_s - self._published_s) >= _STATE_S:
            self._published_s = now_s
        changed = {key[0] for key, (amps, _) in commands.cars.items() if before.cars.get(key, (None,))[0] != amps}
        for name in self._chargers if everything else changed:
            self._retain(f"devices/{level(name)}", self._charger(self._chargers[name], commands, now_s))
        for name, state in snapshot.devices.items():
            if everything or _command(name, commands) != _command(name, before):
                self._retain(f"devices/{level(name)}", _measured(state, now_s) | _command(name, commands))
        if everything:
            meter = self._site.grid_meter
            grid = _measured(snapshot.devices[meter.id], now_s) if meter else {}
            time = datetime.fromtimestamp(now_s, self._site.zone).isoformat(timespec="seconds")
            self._retain("site", {"time": time, "grid_kw": grid.get("power_kw"), "sessions": len(commands.cars)})

    def _charger(self, charger: Charger, commands: Commands, now_s: float) -> dict[str, Any]:
        connectors = []
        for outlet in charger.outlets.values():
            state = outlet.state
            limit_a, reason = commands.cars.get(state.key, (None, None))
            recent = now_s - state.measured_s < 120
            connectors.append(
                {
                    "connector": outlet.connector,
                    "status": outlet.status,
                    "session": state.session,
                    "energy_kwh": None if state.session is None else round(outlet.energy_kwh, 3),
                    "power_kw": state.power_kw if recent else None,
                    "current_a": state.current_a if recent else None,
                    "limit_a": limit_a,
                    "reason": reason,
                }
            )
        return {"online": charger.online, "floor_a": charger.sender.installed_floor_a, "connectors": connectors}


def _measured(state: DeviceState, now_s: float) -> dict[str, Any]:
    values: dict[str, Any] = {
        key: round(timed.value, 3)
        for key in ("power_kw", "soc", "temperature_c")
        if (timed := state.fresh(getattr(state, key), now_s))
    }
    if any(phases := [state.fresh(timed, now_s) for timed in state.current_a]):
        values["current_a"] = [timed and timed.value for timed in phases]
    if on := state.fresh(state.on, now_s):
        values["on"] = bool(on.value)
    return {"online": bool(values)} | values


def _command(name: str, commands: Commands) -> dict[str, Any]:
    if battery := commands.batteries.get(name):
        return {"command": {"power_kw": battery[0]}, "reason": battery[1]}
    if generator := commands.generators.get(name):
        return {"command": {"limit_kw": generator[0]}, "reason": generator[1]}
    if heater := commands.heaters.get(name):
        return {"command": {"on": heater[0].on, "setpoint_c": heater[0].setpoint_c}, "reason": heater[1]}
    return {}
