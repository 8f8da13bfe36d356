"""`sitegate plan` as a function. It has its own public types, so that the planner's stay free to change."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from datetime import datetime
from os import PathLike
from pathlib import Path

from protocols.errors import InputError

File = str | PathLike[str]


@dataclass(frozen=True)
class Session:
    """A car to charge. A time without a zone is the site's local time."""

    charger: str
    arrival: datetime
    departure: datetime
    energy_kwh: float
    priority: bool = False


@dataclass(frozen=True, kw_only=True)
class AssetPlan:
    """One asset's plan, with a value for each period.

    `soc` and `temperature_c` are those at the end of the period. A field that does not apply to the asset is None.
    """

    power_kw: list[float]
    soc: list[float] | None = None
    temperature_c: list[float] | None = None
    curtailed_kw: list[float] | None = None


@dataclass(frozen=True, kw_only=True)
class Shortfall:
    """A target or limit that the plan does not meet."""

    kind: str
    subject: str
    start: datetime
    amount: float
    unit: str


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A site's plan, with the fields of `sitegate plan --json`. Positive power is consumption."""

    objective: float
    costs: dict[str, float]
    optimal: bool
    gap: float | None
    shortfalls: list[Shortfall]
    import_excess_kwh: float
    start: datetime
    step_minutes: int
    grid_kw: list[float]
    assets: dict[str, AssetPlan]
    plan_seconds: float


def plan(
    site: File | Mapping[str, object],
    *,
    series: File | Mapping[str, Iterable[datetime | float | str]] | None = None,
    sessions: File | Iterable[Session] | None = None,
    prices: File | None = None,
    area: str | None = None,
) -> Plan:
    """Compute the cheapest plan over all rows of the series.

    `site` is a site file or its keys, `series` a table or its columns (one is `time`), and `sessions` a table or the
    cars. `prices` is a price download, and `area` picks one of several in it.

    Raises InputError for bad input, and SolverError if the solver fails. A target that cannot be met is not an error:
    it is listed in the plan's shortfalls.
    """
    from pydantic import TypeAdapter

    from gateway.sitefile.load import load_site, site_of
    from gateway.sitefile.offline import Inputs, site_problem
    from gateway.studies.reports.plan_output import plan_json
    from optimizer.planner import make_plan
    from protocols.files.table import Table

    def series_table() -> Path | Table | None:
        if series is None or isinstance(series, str | PathLike):
            return _path(series)
        return Table.of_columns("series", series)

    def sessions_table() -> Path | Table | None:
        if sessions is None or isinstance(sessions, str | PathLike):
            return _path(sessions)
        cars = list(sessions)
        if not all(isinstance(car, Session) for car in cars):
            raise InputError("sessions: each must be a sitegate.Session")
        return Table.of_columns("sessions", {f.name: [getattr(car, f.name) for car in cars] for f in fields(Session)})

    loaded = site_of(site) if isinstance(site, Mapping) else load_site(Path(site))
    problem = site_problem(loaded, Inputs(series_table(), sessions_table(), _path(prices), area))
    return TypeAdapter(Plan).validate_python(plan_json(make_plan(problem)))


def _path(file: File | None) -> Path | None:
    return None if file is None else Path(file)
