"""Keeps the state that one plan leaves for the next. All of it is in the ledger, so it survives a restart."""

from collections.abc import Mapping
from datetime import datetime
from functools import partial

from pydantic import TypeAdapter
from typing_extensions import TypedDict

from gateway.base.series import Series
from gateway.control.state import Commands, DeviceState
from gateway.ledger import energy_queries, past
from gateway.ledger.database import LedgerConnection
from gateway.ledger.records import Records
from gateway.planning.heater_record import HeaterRecord
from gateway.runtime.stored import restored
from gateway.sitefile.schema import SiteFile
from optimizer.problem import State
from optimizer.timegrid import QUARTER_S, quarter_start_s, slot_start_s
from protocols.readings import Switching

_SAVE_S = 60  # how often a heater's record is saved while its command stays the same


class _PeakSetting(TypedDict):
    """The site file's `tariff.peak_so_far_kw`, and when it was first seen."""

    kw: float
    time_s: float


_HEATER_RECORD, _PEAK_SETTING = TypeAdapter(HeaterRecord), TypeAdapter(_PeakSetting)


def curtailed(commands: Commands, devices: Mapping[str, DeviceState]) -> list[str]:
    """Return the generators whose output is at or near the limit that the gateway has set."""
    limits = ((name, kw, devices[name].power_kw) for name, (kw, _) in commands.generators.items() if kw is not None)
    return [name for name, limit_kw, power in limits if power and -power.value >= 0.9 * limit_kw]


def billing_period_s(site: SiteFile, now_s: float) -> tuple[float, float]:
    """Return the start and end of the month or year for which the peak fee is charged."""
    local, yearly = datetime.fromtimestamp(now_s, site.zone), site.tariff.peak_period == "year"
    first = 12 * local.year + (0 if yearly else local.month - 1)
    start, end = (datetime(m // 12, m % 12 + 1, 1, tzinfo=site.zone) for m in (first, first + (12 if yearly else 1)))
    return start.timestamp(), end.timestamp()


class History:
    """Tracks the heaters, and supplies the measured state from which each plan starts.

    It also records what forecasts and backtests need later: each quarter-hour's series values, and the quarter-hours in
    which a heater was held off or a generator curtailed.
    """

    def __init__(self, site: SiteFile, store: Records, devices: Mapping[str, DeviceState]) -> None:
        self._site, self._store, self._devices = site, store, devices
        self._heaters = {
            h.id: restored(store, f"heater/{h.id}", _HEATER_RECORD) or HeaterRecord() for h in site.heaters
        }
        self._saved_s: dict[str, float] = {}
        self._recorded_s: dict[str | None, int] = {}  # the last quarter-hour recorded, by device; None is the series
        self._peak_setting = restored(store, "peak_so_far", _PEAK_SETTING)

    def observe(self, commands: Commands, series: Series, now_s: float) -> None:
        """Update and save the records after a control step, given the commands that hold from now on."""
        quarter_s = quarter_start_s(now_s)
        self._record_series(series, quarter_s)
        for heater in self._site.heaters:
            record = self._heaters[heater.id]
            before = record.command, record.at_rest
            switching, _ = commands.heaters.get(heater.id, (Switching(), ""))  # none in read-only mode
            record.advance(heater, self._site, series, self._devices[heater.id], switching, now_s)
            due = not record.at_rest and abs(now_s - self._saved_s.get(heater.id, 0)) >= _SAVE_S
            if (changed := (record.command, record.at_rest) != before) or due:
                self._saved_s[heater.id] = now_s
                self._store.remember(f"heater/{heater.id}", vars(record), lazily=not changed)
        off = [name for name, (switching, _) in commands.heaters.items() if not switching.on]
        for name in (*off, *curtailed(commands, self._devices)):
            if self._recorded_s.get(name) != quarter_s:
                self._recorded_s[name] = quarter_s
                self._store.commit_later(partial(past.record_held_off, device=name, start_s=quarter_s))

    def _record_series(self, series: Series, quarter_s: int) -> None:
        """Record the series' values once per quarter-hour, since files and feeds drop the past that a replay needs."""
        if self._recorded_s.get(None) != quarter_s:
            known = (layer for layer in (series, series.prices) if layer and layer.start_s <= quarter_s < layer.end_s)
            end_s = quarter_s + QUARTER_S
            if values := [(c, layer.mean(c, quarter_s, end_s)) for layer in known for c in layer.columns]:
                self._recorded_s[None] = quarter_s
                self._store.commit_later(partial(past.record_columns, start_s=quarter_s, values=values))

    def unexpired_commands(self, now_s: float) -> dict[str, Switching]:
        """Return each heater's last command, unless it has expired."""
        since_s = now_s - self._site.control.lease_seconds
        return {name: record.command for name, record in self._heaters.items() if (record.time_s or 0) > since_s}

    def must_rest(self, heater_id: str, now_s: float) -> bool:
        """Return whether a water heater has been off for as long as it may be, and must stay on whatever the plan."""
        return now_s < self._heaters[heater_id].rests_until_s

    def state(self, now_s: float) -> State:
        """Return the states of charge, temperatures and heater states for a plan that starts now. This is quick."""
        site, records = self._site, self._heaters
        socs = {b.id: soc.value for b in site.batteries if (soc := self._devices[b.id].soc)}
        return State(
            soc=socs | {name: record.soc for name, record in records.items() if record.soc is not None},
            temperature_c={name: r.temperature_c for name, r in records.items() if r.temperature_c is not None},
            water_heaters={h.id: records[h.id].water_state(h, now_s) for h in site.water_heaters},
            activations={h.id: records[h.id].activations(site, now_s) for h in site.space_heaters},
            peak_kw=self._stated_peak_kw(now_s) if site.tariff.peak_price else None,
        )

    def with_metered(self, state: State, now_s: float) -> State:
        """Add the import and the peak so far to a state. It reads a billing period, so it belongs in a thread."""
        if (meter := self._site.grid_meter) is None:
            return state
        with self._store.reading() as db:
            metered = {
                field: energy_queries.import_since_kwh(db, meter.id, slot_start_s(now_s, minutes, self._site.zone))
                for field, minutes in (("hour_import_kwh", 60), ("quarter_import_kwh", 15))
            }
            if state.peak_kw is not None:
                metered["peak_kw"] = max(state.peak_kw, self._metered_peak_kw(db, now_s))
        return state.model_copy(update=metered)

    def peak_kw(self, now_s: float) -> float:
        """Return the billing period's peak so far: the higher of the metered peak and `tariff.peak_so_far_kw`."""
        return max(self._stated_peak_kw(now_s), self._metered_peak_kw(self._store.reader, now_s))

    def _stated_peak_kw(self, now_s: float) -> float:
        tariff, (period_s, _) = self._site.tariff, billing_period_s(self._site, now_s)
        # The site file's figure belongs to the billing period in which it was written.
        if not self._peak_setting or self._peak_setting["kw"] != tariff.peak_so_far_kw:
            self._peak_setting = {"kw": tariff.peak_so_far_kw, "time_s": now_s}
            self._store.remember("peak_so_far", self._peak_setting)
        return tariff.peak_so_far_kw if self._peak_setting["time_s"] >= period_s else 0.0

    def _metered_peak_kw(self, db: LedgerConnection, now_s: float) -> float:
        if (meter := self._site.grid_meter) is None:
            return 0.0
        slot_s, (period_s, _) = 60 * self._site.tariff.peak_minutes, billing_period_s(self._site, now_s)
        return energy_queries.peak_import_kwh(db, meter.id, int(period_s), slot_s) * 3600 / slot_s
