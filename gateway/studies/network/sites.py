"""Reads the output of `fleet plan --json`, so that a fleet's sites can be loads in a network study."""

from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, ConfigDict, Field, ValidationError

from gateway.base.validation import causes
from gateway.studies.network.model import Network, SitePower
from optimizer.spec import Name, NonNegative, Number, Spec
from optimizer.timegrid import MAX_PERIODS, StepMinutes, TimeGrid
from protocols.errors import InputError, excerpt, suggestion
from protocols.files.json_file import read_json

MAX_MEGABYTES = 256
_POWERS = ("baseline_kw", "grid_kw", "up_kw", "down_kw")


class _Site(Spec):
    model_config = ConfigDict(extra="ignore")
    bus: Name | None = None
    baseline_kw: list[Number] = Field(min_length=1, max_length=MAX_PERIODS)
    grid_kw: list[Number]
    up_kw: list[NonNegative]
    down_kw: list[NonNegative]


class _Plan(Spec):
    model_config = ConfigDict(extra="ignore")
    start: AwareDatetime
    step_minutes: StepMinutes
    sites: dict[str, _Site] = Field(min_length=1)


class SiteLoads:
    """The sites of a saved fleet plan. `power` chooses between their baselines and their planned power."""

    def __init__(self, path: Path, power: Literal["baseline_kw", "grid_kw"]) -> None:
        try:
            self._path, self._plan = path, _Plan.model_validate(read_json(path, MAX_MEGABYTES))
        except ValidationError as error:
            raise InputError.at(path, None, f"is not what `fleet plan --json` prints: {causes(error, _Plan)}") from None
        self._power, sites = power, self._plan.sites.values()
        self._periods, *others = {len(getattr(site, key)) for site in sites for key in _POWERS}
        if others:
            raise InputError.at(path, None, "its sites have different numbers of periods")

    def times(self, timezone: str) -> TimeGrid:
        return TimeGrid(
            start=self._plan.start, step_minutes=self._plan.step_minutes, periods=self._periods, timezone=timezone
        )

    def on(self, network: Network, unused: set[int]) -> SitePower:
        """Sum the sites by bus. Raise InputError if a site's bus is unset, unknown or among the `unused`."""
        for name, site in self._plan.sites.items():
            if site.bus is None:
                raise InputError.at(
                    self._path, None, f"the site {excerpt(name)} has no `bus`; set one in the fleet file"
                )
            if network.places.get(site.bus, -1) in (-1, *unused):
                cause = f"the site {excerpt(name)} is on {site.bus!r}, but the grid has no such bus in service"
                raise InputError.at(
                    self._path, None, cause + suggestion(site.bus, set(network.buses[:1000]) - {site.bus})
                )
        sites = self._plan.sites.values()
        keys = self._power, "up_kw", "down_kw"
        sums = (network.on_buses(([site.bus or ""], getattr(site, key)) for site in sites).real for key in keys)
        return SitePower(list(dict.fromkeys(site.bus or "" for site in sites)), *sums)
