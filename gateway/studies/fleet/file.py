"""The schema of the fleet file."""

from functools import cached_property
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from gateway.sitefile.secrets import Secret
from gateway.studies.requests import PlacedRequest
from optimizer.signal import Limit, Signal, Varying
from optimizer.spec import Name, Positive, Spec, SpecError
from protocols.oscp.client import URL_PATTERN

MAX_SITES = 100_000
_MAX_DEPTH = 16


class Zone(Spec):
    """A line or a transformer, with everything behind it."""

    id: Name
    parent: Name | None = None
    import_limit_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    load_kw: Varying = Signal.of(0)  # excludes the fleet's sites and the zones below
    voltage_v: Positive = 400  # between phases


class Entry(Spec):
    """One site of the fleet: a site file to plan, a running gateway to dispatch to, or both."""

    id: Name | None = None  # unset: the name in its site file
    file: Path | None = None
    series: Path | None = None  # unset: the site file's
    sessions: Path | None = None
    zone: Name | None = None
    bus: Name | None = None
    url: str | None = Field(default=None, pattern=URL_PATTERN)
    token: Secret | None = None
    group_id: Name | None = None  # set if the token is the gateway's OSCP token; allows capacity limits
    baseline_kw: Varying | None = None  # assumed for a gateway that does not answer, instead of its file's plan

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.url is None) != (self.token is None):
            raise SpecError((), "url and token go together")
        if self.group_id and not self.url:
            raise SpecError(("group_id",), "needs a url and a token")
        if self.file is None and not (self.id and self.url and self.baseline_kw):
            raise SpecError((), "needs a file; or an id, a url, a token, and baseline_kw for when it does not answer")
        return self


class FleetFile(Spec):
    """A fleet's sites, the zones that limit them, and the flexibility requests that they are to serve."""

    series: Path | None = None  # the columns that zones name
    zones: tuple[Zone, ...] = Field(default=(), max_length=10_000)
    sites: tuple[Entry, ...] = Field(min_length=1, max_length=MAX_SITES)
    requests: tuple[PlacedRequest, ...] = ()
    ca_file: Path | None = None  # for gateways on https
    memory: Path | None = None  # unset: beside the fleet file

    @cached_property
    def parents(self) -> dict[str, str | None]:
        return {zone.id: zone.parent for zone in self.zones}

    def zones_above(self, zone: str | None) -> list[str]:
        """Return a zone and the zones that feed it, nearest first."""
        parents, chain = self.parents, list[str]()
        while zone in parents and zone is not None and len(chain) <= _MAX_DEPTH:
            chain.append(zone)
            zone = parents[zone]
        return chain

    @model_validator(mode="after")
    def _zones_form_trees(self) -> Self:
        first_indices: dict[str, int] = {}
        for index, zone in enumerate(self.zones):
            if first_indices.setdefault(zone.id, index) != index:
                raise SpecError(("zones", index, "id"), f"{zone.id!r} is already used")
            if len(self.zones_above(zone.id)) > _MAX_DEPTH:
                raise SpecError(("zones", index, "parent"), f"zones form a cycle, or nest more than {_MAX_DEPTH} deep")
        return self
