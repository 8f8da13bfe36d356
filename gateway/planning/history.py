"""What the past leaves for the next plan. All of it outlives a restart."""

from collections.abc import Mapping
from datetime import datetime

from gateway.control.state import Commands, DeviceState
from gateway.ledger.store import Store
from gateway.planning.heater_record import HeaterRecord
from gateway.sitefile.schema import SiteFile
from gateway.sitefile.series import Series
from optimizer.problem import State
from optimizer.timegrid import slot_start_s
from protocols.mqtt.payloads import Switching

_SAVE_S = 60


class History:
    def __init__(self, site: SiteFile, store: Store, devices: Mapping[str, DeviceState]) -> None:
        self._site, self._store, self._devices = site, store, devices
        self._heaters = {h.id: HeaterRecord(**store.recall(f"heater/{h.id}") or {}) for h in site.heaters}
        self._saved_s: dict[str, float] = {}
        self._peak_setting = store.recall("peak_so_far")

    def observe(self, commands: Commands, series: Series, now_s: float) -> None:
        """Called after each control step, with the commands that hold from now on."""
        for heater in self._site.heaters:
            record = self._heaters[heater.id]
            before = record.command, record.at_rest
            switching, _ = commands.heaters.get(heater.id, (Switching(), ""))  # none in read-only mode
            record.advance(heater, self._site, series, self._devices[heater.id], switching, now_s)
            due = not record.at_rest and abs(now_s - self._saved_s.get(heater.id, 0)) >= _SAVE_S
            if due or (record.command, record.at_rest) != before:
                self._saved_s[heater.id] = now_s
                self._store.remember(f"heater/{heater.id}", vars(record))

    def standing_commands(self, now_s: float) -> dict[str, Switching]:
        """The last command of each heater, where its lease has not run out."""
        since_s = now_s - self._site.control.lease_seconds
        return {name: record.command for name, record in self._heaters.items() if (record.time_s or 0) > since_s}

    def must_rest(self, heater_id: str, now_s: float) -> bool:
        """Whatever the plans have said, a water heater has been off for as long as it may be."""
        return now_s < self._heaters[heater_id].rests_until_s

    def state(self, now_s: float) -> State:
        site, records = self._site, self._heaters
        socs = {b.id: soc.value for b in site.batteries if (soc := self._devices[b.id].soc)}
        return State(
            soc=socs | {name: record.soc for name, record in records.items() if record.soc is not None},
            temperature_c={name: r.temperature_c for name, r in records.items() if r.temperature_c is not None},
            water_heaters={h.id: records[h.id].water_state(h, now_s) for h in site.water_heaters},
            activations={h.id: records[h.id].activations(site, now_s) for h in site.space_heaters},
            hour_import_kwh=self._imported_kwh(slot_start_s(now_s, 60, site.zone)),
            quarter_import_kwh=self._imported_kwh(slot_start_s(now_s, 15, site.zone)),
            peak_kw=self._peak_kw(now_s) if site.tariff.peak_price else None,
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
