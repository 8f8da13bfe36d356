"""What the past leaves for the next plan. All of it outlives a restart."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from gateway.control.state import Commands, DeviceState
from gateway.ledger.store import Store
from gateway.sitefile.schema import SiteFile, WaterHeaterEntry
from gateway.sitefile.series import Series
from optimizer.assets.water_heater import WaterHeaterState
from optimizer.problem import State
from optimizer.timegrid import slot_start_s

_SAVE_S = 60


class History:
    def __init__(self, site: SiteFile, store: Store, devices: Mapping[str, DeviceState]) -> None:
        self._site, self._store, self._devices = site, store, devices
        self._heaters: dict[str, dict[str, Any]] = {h.id: store.recall(f"heater/{h.id}") or {} for h in site.heaters}
        self._saved_s: dict[str, float] = {}
        self._peak_setting = store.recall("peak_so_far")

    def observe(self, commands: Commands, series: Series, now_s: float) -> None:
        """Called after each control step, with the commands that hold from now on."""
        for heater in self._site.heaters:
            record = self._heaters[heater.id]
            before, (command, _) = dict(record), commands.heaters[heater.id]
            self._water(heater, record, series, now_s)
            record |= {"time_s": now_s, "on": command.on}
            switched = (command.on, not record["owed_kwh"]) != (before.get("on"), not before.get("owed_kwh"))
            active = not command.on or record["owed_kwh"]
            if switched or (active and abs(now_s - self._saved_s.get(heater.id, 0)) >= _SAVE_S):
                self._saved_s[heater.id] = now_s
                self._store.remember(f"heater/{heater.id}", record)

    def _water(self, heater: WaterHeaterEntry, record: dict[str, Any], series: Series, now_s: float) -> None:
        """What the baseline asks for while the heater is off is owed, and paid back once it is on."""
        since_s = max(0.0, now_s - record.get("time_s", now_s))
        # While we were away, it came back on when its lease ran out.
        off_s = 0.0 if record.get("on", True) else min(since_s, self._site.control.lease_seconds)
        asked_kw = min(heater.max_kw, series.value(heater.baseline_kw, now_s - since_s / 2))
        owed_kwh = record.get("owed_kwh", 0.0) + (asked_kw * since_s - heater.max_kw * (since_s - off_s)) / 3600
        record["owed_kwh"] = max(0.0, min(owed_kwh, heater.max_kw * 24))
        if asked_kw:
            record["asked_s"] = now_s

    def held_off(self, now_s: float) -> list[str]:
        """The heaters that were off when last commanded, within a lease of now."""
        since_s = now_s - self._site.control.lease_seconds
        return [
            name for name, record in self._heaters.items() if not record.get("on", True) and record["time_s"] > since_s
        ]

    def state(self, now_s: float) -> State:
        waters = {
            heater.id: WaterHeaterState(
                owed_kwh=record["owed_kwh"], minutes_since_run=max(0.0, now_s - record.get("asked_s", now_s)) / 60
            )
            for heater in self._site.water_heaters
            if (record := self._heaters[heater.id]).get("owed_kwh", 0) > 0.02 * heater.max_kw
        }
        return State(
            soc={name: state.soc.value for name, state in self._devices.items() if state.soc},
            water_heaters=waters,
            hour_import_kwh=self._imported_kwh(slot_start_s(now_s, 60, self._site.zone)),
            quarter_import_kwh=self._imported_kwh(slot_start_s(now_s, 15, self._site.zone)),
            peak_kw=self._peak_kw(now_s) if self._site.tariff.peak_price else None,
        )

    def _imported_kwh(self, from_s: int) -> float:
        if (meter := self._site.grid_meter) is None:
            return 0.0
        query = "SELECT total(import_kwh) FROM energy WHERE device = ? AND start_s >= ?"
        return float(self._store.reader.execute(query, (meter.id, from_s)).fetchone()[0])

    def _peak_kw(self, now_s: float) -> float:
        tariff, zone = self._site.tariff, self._site.zone
        local = datetime.fromtimestamp(now_s, zone)
        period_s = datetime(local.year, 1 if tariff.peak_period == "year" else local.month, 1, tzinfo=zone).timestamp()
        # The site file's figure belongs to the billing period in which it was written.
        if not self._peak_setting or self._peak_setting["kw"] != tariff.peak_so_far_kw:
            self._peak_setting = {"kw": tariff.peak_so_far_kw, "time_s": now_s}
            self._store.remember("peak_so_far", self._peak_setting)
        peak_kw = tariff.peak_so_far_kw if self._peak_setting["time_s"] >= period_s else 0.0
        if meter := self._site.grid_meter:
            slot_s = 60 * tariff.peak_minutes
            query = """SELECT max(kwh) FROM (SELECT total(import_kwh) AS kwh FROM energy
                WHERE device = ?1 AND start_s >= ?2 GROUP BY (start_s - ?2) / ?3)"""
            (kwh,) = self._store.reader.execute(query, (meter.id, int(period_s), slot_s)).fetchone()
            peak_kw = max(peak_kw, (kwh or 0.0) * 3600 / slot_s)
        return peak_kw
