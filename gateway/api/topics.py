"""Publishes the site's state on MQTT."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

from pydantic import TypeAdapter

from gateway.api.home_assistant import discovery
from gateway.api.ledger_summary import LedgerSummary
from gateway.api.state import SiteStatus, command_of
from gateway.base.times import iso
from gateway.control.state import Commands
from gateway.runtime.context import Context
from gateway.runtime.stored import restored
from gateway.runtime.topic_names import level, prefix
from optimizer.plan import Plan
from optimizer.timegrid import QUARTER_S, TimeGrid
from protocols.mqtt.link import MqttLink

_STATE_S = 5  # measurements are published this often; decisions at once
_TOPICS = TypeAdapter(list[str])


def capacity_blocks(grid: TimeGrid, power_kw: Sequence[float]) -> list[dict[str, Any]]:
    """Return a power series as blocks of time, with consecutive periods of equal power merged."""
    return [
        {"start": grid.local(start_s).isoformat(), "end": grid.local(end_s).isoformat(), "capacity_kw": kw}
        for start_s, end_s, kw in grid.runs(power_kw)
    ]


def announce_alarms(context: Context, link: MqttLink) -> None:
    """Publish each change of an alarm from now on as an event, and report the link's faults to the event log."""

    def announce(subject: str, kind: str, text: str, raised: bool) -> None:
        event = {"time": iso(context.clock.now(), context.site.zone), "subject": subject, "kind": kind, "text": text}
        link.announce(f"{prefix(context.site)}/alarm", json.dumps(event | {"state": "raised" if raised else "cleared"}))

    context.event_log.alarm_changed = announce
    link.faulted = partial(context.event_log.fault, "mqtt")


class Topics:
    """Publishes the state, alarms, plan and energy as retained messages.

    It also publishes Home Assistant's discovery messages, and clears the topics that an earlier site file left behind.
    """

    def __init__(self, context: Context, link: MqttLink, state: SiteStatus, summary: LedgerSummary) -> None:
        self._context, self._link, self._state, self._summary = context, link, state, summary
        self._site, self._prefix = context.site, prefix(context.site)
        self._published_s, self._commands, self._quarter = 0.0, Commands(), summary.quarter
        self._alarm_changes = -1
        configurations = discovery(self._site) if self._site.mqtt.home_assistant else {}
        for topic, configuration in configurations.items():
            link.retain(topic, json.dumps(configuration))
        if configurations:
            link.subscribe(f"{self._site.mqtt.discovery_prefix}/status", lambda _: link.publish_again())
        topics = [f"{branch}/{level(name)}" for name in state.kinds for branch in ("devices", "energy")]
        topics += [f"capacity/optimal/{level(circuit.id)}" for circuit in self._site.circuits]
        topics += ["status", "site", "alarms", "plan", "plan/periods", "capacity/optimal"]
        topics += [f"market/{name}" for name in ("schedule", "quarter", "settlement") if self._site.market]
        # A broker keeps retained messages for ever, so those of a device that has left the site file must be cleared.
        self._topics = [*configurations, *(f"{self._prefix}/{topic}" for topic in topics)]
        self._obsolete = sorted(set(restored(context.store, "topics", _TOPICS) or ()) - set(self._topics))
        for topic in self._obsolete:
            link.retain(topic, "")
        context.store.remember("topics", self._topics + self._obsolete)

    def _retain(self, topic: str, value: object) -> None:
        self._link.retain(f"{self._prefix}/{topic}", json.dumps(value))

    def plan(self, plan: Plan, prices_end_s: float | None) -> None:
        """Publish a new plan: its summary, its periods, and the Optimal Capacity Forecast of the site and circuits.

        Prices after `prices_end_s` are estimates, and the summary says so.
        """
        groups = {"capacity/optimal": (self._site.site.name, plan.grid_kw)}
        groups |= {f"capacity/optimal/{level(name)}": (name, kw) for name, kw in plan.circuit_kw.items()}
        for topic, (group_id, power_kw) in groups.items():
            self._retain(topic, {"group_id": group_id, "blocks": capacity_blocks(plan.grid, power_kw)})
        plan_time = plan.grid.local(plan.grid.edges_s[0]).isoformat()
        summary = plan.model_dump(mode="json", include={"objective", "optimal", "plan_seconds", "shortfalls"})
        estimated = prices_end_s is not None and prices_end_s < plan.grid.edges_s[-1]
        from_s = max(prices_end_s or 0, plan.grid.edges_s[0])
        summary["prices_estimated_from"] = plan.grid.local(from_s).isoformat() if estimated else None
        self._retain("plan", {"time": plan_time, "import_excess_kwh": plan.import_excess_kwh} | summary)
        self._retain("plan/periods", self._state.periods)

    def stepped(self) -> None:
        """Publish what is due after a control step: changed commands and alarms at once, the rest every few seconds."""
        state, before = self._state, self._commands
        now_s, commands = state.moment.snapshot.now_s, state.moment.commands
        self._commands = commands
        if everything := abs(now_s - self._published_s) >= _STATE_S:
            self._published_s = now_s
            self._retain("site", state.site())
        if everything or self._alarm_changes != self._context.event_log.alarm_changes:
            self._alarm_changes = self._context.event_log.alarm_changes
            self._retain("alarms", state.alarms())
        changed = {key[0] for key, (amps, _) in commands.cars.items() if before.cars.get(key, (None,))[0] != amps}
        changed |= {key[0] for key, phases in commands.phases.items() if before.phases.get(key) != phases}
        changed |= {n for n in state.moment.snapshot.devices if command_of(n, commands) != command_of(n, before)}
        for name in state.kinds if everything else changed:
            self._retain(f"devices/{level(name)}", state.device(name))
        if self._summary.quarter is not self._quarter:
            start_s, energies = self._quarter = self._summary.quarter
            span = {"start": state.time(start_s), "end": state.time(start_s + QUARTER_S)}
            for name, energy in energies.items():
                self._retain(f"energy/{level(name)}", span | {k: round(kwh, 4) for k, kwh in energy._asdict().items()})
        if self._obsolete and self._link.is_up_to_date(self._obsolete):
            self._obsolete = []
            self._context.store.remember("topics", self._topics)
