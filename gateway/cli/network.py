"""`sitegate network`: the studies of a distribution grid. Each imports its implementation only when it runs."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gateway.cli.extras import require_extra
from gateway.cli.options import Json, ReportFile
from gateway.cli.outputs import check_output, report_path, write_report
from gateway.cli.progress import progress
from protocols.errors import InputError
from protocols.files.writing import write_text

if TYPE_CHECKING:
    from gateway.studies.network.model import Network
    from gateway.studies.network.verdict import NetworkStudy

app = typer.Typer(help="Study a distribution grid.", no_args_is_help=True, rich_markup_mode=None)
File = Annotated[Path, typer.Argument(metavar="FILE", help="The network file.", show_default=False)]
Fleet = Annotated[Path | None, typer.Option(metavar="JSON", help="Add a fleet's sites, from `fleet plan --json`.")]


class ClearingMethod(StrEnum):
    """How `network community` clears the market: as one model, party by party with ADMM, or both."""

    both = "both"
    central = "central"
    admm = "admm"


class SizingMethod(StrEnum):
    """How `network size` solves its model: day by day with Benders decomposition, or whole."""

    benders = "benders"
    whole = "whole"


@contextmanager
def _loaded(
    file: Path, fleet: Path | None = None, power: Literal["baseline_kw", "grid_kw"] = "grid_kw"
) -> Iterator[tuple["Network", Callable[[str, float], None]]]:
    """Load a network under a progress bar, and yield it with the function that advances the bar.

    `power` says which series of a fleet's sites is added to the network: their baseline or their plan.
    """
    require_extra("network", "sitegate network")
    with progress("Reading the grid") as show:
        from gateway.studies.network.load import load_network
        from gateway.studies.network.sites import SiteLoads

        yield load_network(file, SiteLoads(fleet, power) if fleet else None), show


def _show(kind: str, study: "NetworkStudy", report: Path | None, *, as_json: bool) -> None:
    """Print a study's remarks and figures, and write its report."""
    from gateway.studies.reports.network_output import study_text
    from gateway.studies.reports.network_report import study_report

    for remark in study.before.network.remarks:
        print(remark, file=sys.stderr)
    print(json.dumps(study.as_json()) if as_json else study_text(kind, study), flush=True)
    write_report(report, lambda: study_report(kind, study))


@app.command()
def flow(file: File, fleet: Fleet = None, report: ReportFile = None, as_json: Json = False) -> None:
    """Calculate voltages, loading, losses and violations over time. FILE may also be pandapower's JSON."""
    report = report_path(report, file, "flow", as_json=as_json)
    with _loaded(file, fleet) as (network, show):
        from gateway.studies.network.flow import study_flow

        study = study_flow(network, show)
    _show("flow", study, report, as_json=as_json)


@app.command()
def request(
    file: File,
    fleet: Fleet = None,
    save_requests: Annotated[
        Path | None,
        typer.Option(
            metavar="YAML", help="Save the active power needed as a request file, for `plan` and `fleet plan`."
        ),
    ] = None,
    compare: Annotated[int, typer.Option(min=0, help="Solve this many periods with pandapower's OPF too.")] = 0,
    report: ReportFile = None,
    as_json: Json = False,
) -> None:
    """Find the cheapest flexibility that keeps the grid within limits. It is given by bus and period."""
    report = report_path(report, file, "request", as_json=as_json)
    check_output(save_requests, [".yaml", ".yml"])
    if save_requests and save_requests.exists() and not save_requests.read_bytes().startswith(b"requests:"):
        raise InputError.at(save_requests, None, "is there already, and is no request file")
    with _loaded(file, fleet, "baseline_kw") as (network, show):
        from gateway.studies.network.request import check_quarters, request_file, study_request

        if save_requests:
            check_quarters(network)
        study = study_request(network, show, compare=compare)
    if save_requests:
        write_text(save_requests, request_file(study))
        if kvarh := study.figures["reactive_kvarh"]:
            print(f"{save_requests} has the active part only; the grid also needs {kvarh:g} kvarh", file=sys.stderr)
    _show("request", study, report, as_json=as_json)


@app.command()
def community(
    file: File,
    method: Annotated[
        ClearingMethod,
        typer.Option(help="Solve the market as one model (central), party by party (admm), or both ways."),
    ] = ClearingMethod.both,
    report: ReportFile = None,
    as_json: Json = False,
) -> None:
    """Clear a market of a grid operator and its energy communities: nodal prices, and each party's cost."""
    report = report_path(report, file, "community", as_json=as_json)
    with _loaded(file) as (network, show):
        from gateway.studies.network.community import study_community

        study = study_community(network, show, methods=("central", "admm") if method == "both" else (method.value,))
    _show("community", study, report, as_json=as_json)


@app.command()
def size(
    file: File,
    method: Annotated[
        SizingMethod, typer.Option(help="Solve day by day (benders), or all days as one model (whole).")
    ] = SizingMethod.benders,
    all_days: Annotated[
        bool, typer.Option("--all-days", help="Size on every day, not on representative ones.")
    ] = False,
    report: ReportFile = None,
    as_json: Json = False,
) -> None:
    """Find where to put batteries, and how large they should be."""
    report = report_path(report, file, "size", as_json=as_json)
    with _loaded(file) as (network, show):
        from gateway.studies.network.size import study_size

        study = study_size(network, show, method=method.value, all_days=all_days)
    _show("size", study, report, as_json=as_json)
