"""Summarises the ledger for users: each device's energy, and today's cost and saving."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from statistics import fmean

from gateway.api.documents import Today
from gateway.base.series import Series
from gateway.control.site_limits import buy_price
from gateway.ledger.database import LedgerConnection, LedgerError
from gateway.ledger.energy import SETTLE_S, split
from gateway.ledger.energy_queries import EnergyTotals, device_rows, device_totals
from gateway.ledger.session_queries import SessionProgress, progress_since
from gateway.runtime.context import Context
from gateway.runtime.tasks import WorkerThread
from gateway.sitefile.schema import ChargerEntry, SiteFile
from optimizer import timegrid
from optimizer.timegrid import QUARTER_S, quarter_start_s
from protocols.errors import InputError

_REFRESH_S = 60
_OPEN_S = 2 * 86400  # late readings can still change the energy of this long before midnight


class LedgerSummary:
    """Reads the summary once a minute, in a thread, so that showing it costs no query.

    `totals` has each device's energy over all time. `quarter` has the start of the last settled quarter-hour, and each
    device's energy in it.
    """

    def __init__(self, context: Context, series: Callable[[], Series]) -> None:
        self._context, self._series, site = context, series, context.site
        self._devices = [asset.id for asset in site.assets] + [meter.id for meter in site.meters]
        self._thread = WorkerThread("summary")
        self._closed: tuple[float, dict[str, EnergyTotals]] = 0.0, {}
        self.totals: dict[str, EnergyTotals] = {}
        self.quarter: tuple[float, dict[str, EnergyTotals]] = 0.0, {}
        self.today: Today | None = None

    async def follow(self) -> None:
        """Refresh the summary until cancelled, timed so that a quarter-hour is read as soon as it has settled."""
        clock = self._context.clock
        while True:
            try:
                with clock.busy():
                    await self._thread.run(self._read, clock.now())
            except (LedgerError, InputError) as error:
                self._context.event_log.fault("ledger", "totals", f"the totals could not be read: {error}")
            await clock.wait(_REFRESH_S - (clock.now() - SETTLE_S) % _REFRESH_S)

    def _read(self, now_s: float) -> None:
        site = self._context.site
        midnight_s = timegrid.midnight_s(timegrid.day_of(now_s, site.zone), site.zone)
        open_s, quarter_s = midnight_s - _OPEN_S, quarter_start_s(now_s - SETTLE_S) - QUARTER_S
        with self._context.store.reading() as db:
            if self._closed[0] != open_s:  # older energy no longer changes, so it is summed once a day
                self._closed = open_s, self._sums(db, 0, open_s)
            totals, nothing = dict(self._closed[1]), EnergyTotals(0, 0)
            for name, recent in self._sums(db, open_s, now_s + QUARTER_S).items():
                totals[name] = EnergyTotals(*map(sum, zip(recent, totals.get(name, nothing), strict=True)))
            # Totals never fall, even after a correction, since a client would take that for a counter reset.
            self.totals = {n: EnergyTotals(*map(max, kwh, self.totals.get(n, nothing))) for n, kwh in totals.items()}
            self.quarter = quarter_s, self._sums(db, quarter_s, quarter_s + QUARTER_S)
            self.today = _today(db, site, self._series(), midnight_s, now_s)

    def _sums(self, db: LedgerConnection, from_s: float, to_s: float) -> dict[str, EnergyTotals]:
        return {name: totals for name in self._devices if (totals := device_totals(db, name, from_s, to_s))}


def _today(db: LedgerConnection, site: SiteFile, series: Series, midnight_s: float, now_s: float) -> Today:
    """Return today's energy, cost and saving.

    The saving is measured against the same energy with cars that charge on arrival and batteries that stay idle. Energy
    that the batteries have gained or lost since midnight is valued at the day's mean price.
    """

    @cache
    def prices(start_s: int) -> tuple[float, float]:
        return buy_price(site, series, start_s), series.value(site.tariff.sell, start_s)

    def cost(start_s: int, net_kwh: float) -> float:
        return net_kwh * prices(start_s)[net_kwh < 0]

    moved_kwh, stored_kwh = _moved_and_stored_kwh(db, site, midnight_s, now_s)
    grid = _grid_energy(db, site, min([midnight_s, *moved_kwh]), now_s)
    net_kwh = {start_s: grid[start_s].import_kwh - grid[start_s].export_kwh for start_s in moved_kwh}
    saving = sum(cost(s, net_kwh[s] + kwh) - cost(s, net_kwh[s]) for s, kwh in moved_kwh.items())
    if stored_kwh:
        saving += stored_kwh * fmean(prices(int(midnight_s) + QUARTER_S * q)[0] for q in range(96))
    today = {start_s: energy for start_s, energy in grid.items() if start_s >= midnight_s}
    return {
        "import_kwh": round(sum(energy.import_kwh for energy in today.values()), 3),
        "export_kwh": round(sum(energy.export_kwh for energy in today.values()), 3),
        "cost": round(sum(cost(s, taken) + cost(s, -given) for s, (taken, given) in today.items()), 2) + 0.0,
        "saving": round(saving, 2) + 0.0,
    }


def _energy_by_quarter(db: LedgerConnection, devices: list[str], from_s: float, to_s: float) -> dict[int, EnergyTotals]:
    """Return the devices' summed energy by the start of each quarter-hour. A missing quarter-hour reads as zero."""
    sums: dict[int, EnergyTotals] = defaultdict(lambda: EnergyTotals(0, 0))
    for name in devices:
        for start_s, _, taken_kwh, given_kwh, _ in device_rows(db, name, from_s, to_s):
            sums[start_s] = EnergyTotals(sums[start_s].import_kwh + taken_kwh, sums[start_s].export_kwh + given_kwh)
    return sums


def _grid_energy(db: LedgerConnection, site: SiteFile, from_s: float, to_s: float) -> dict[int, EnergyTotals]:
    """Return the grid's energy by quarter-hour: the grid meter's or, where that has none, the devices' net energy."""
    grid = _energy_by_quarter(db, [site.grid_meter.id] if site.grid_meter else [], from_s, to_s)
    devices = _energy_by_quarter(db, [asset.id for asset in site.assets], from_s, to_s)
    for start_s, (taken_kwh, given_kwh) in devices.items():
        if start_s not in grid:
            grid[start_s] = EnergyTotals(max(0.0, taken_kwh - given_kwh), max(0.0, given_kwh - taken_kwh))
    return grid


def _moved_and_stored_kwh(
    db: LedgerConnection, site: SiteFile, midnight_s: float, now_s: float
) -> tuple[dict[int, float], float]:
    """Return an unmanaged site's extra import by quarter-hour, and the usable energy that batteries gained today."""
    moved_kwh: dict[int, float] = defaultdict(float)
    for charger in site.chargers:
        for start_s, kwh in _charging_moved_kwh(db, charger, midnight_s, now_s):
            moved_kwh[start_s] += kwh
    stored_kwh = 0.0
    for battery in site.batteries:
        equations = battery.equations
        for start_s, (taken_kwh, given_kwh) in _energy_by_quarter(db, [battery.id], midnight_s, now_s).items():
            moved_kwh[start_s] += given_kwh - taken_kwh
            stored_kwh += equations.delivered_from(equations.stored_by(taken_kwh)) - given_kwh
    return moved_kwh, stored_kwh


def _charging_moved_kwh(
    db: LedgerConnection, charger: ChargerEntry, midnight_s: float, now_s: float
) -> Iterator[tuple[int, float]]:
    """Yield a charger's energy of today by quarter-hour: negative as it was, and positive as if charged on arrival."""
    stays = [
        row
        for connector in range(1, charger.connectors + 1)
        for row in progress_since(db, charger.id, connector, midnight_s, now_s)
    ]
    if not stays:
        return
    rows = device_rows(db, charger.id, min(stay.start_s for stay in stays) - QUARTER_S, now_s)
    taken = [(row.start_s, row.import_kwh - row.idle_kwh) for row in rows]
    today_kwh = sum(kwh for start_s, kwh in taken if start_s >= midnight_s)
    if (stays_kwh := sum(stay.total_kwh - stay.before_kwh for stay in stays)) <= 0:
        return
    yield from ((start_s, -kwh) for start_s, kwh in taken if start_s >= midnight_s)
    for stay in stays:
        stay_today_kwh = (stay.total_kwh - stay.before_kwh) * today_kwh / stays_kwh
        yield from _charged_on_arrival(stay, stay_today_kwh, taken, charger.max_kw)


def _charged_on_arrival(
    stay: SessionProgress, today_kwh: float, taken: list[tuple[int, float]], rated_kw: float
) -> Iterator[tuple[int, float]]:
    """Spread a session's energy of today over the quarter-hours in which it would have come at full power."""
    arrival_s, departure_s, total_kwh, before_kwh = stay
    # The car's best quarter-hour shows what it can take, which may be less than its charger gives.
    best_kw = 4 * max([0.0, *(kwh for s, kwh in taken if arrival_s - QUARTER_S < s < departure_s)])
    mean_kw = total_kwh * 3600 / max(1.0, departure_s - arrival_s)
    if (power_kw := max(min(best_kw, rated_kw), mean_kw)) > 0:
        span_s = (arrival_s + 3600 * kwh / power_kw for kwh in (before_kwh, total_kwh))
        yield from ((start_s, share * today_kwh) for start_s, share in split(*span_s))
