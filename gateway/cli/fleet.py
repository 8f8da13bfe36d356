"""`sitegate fleet`: the commands for many sites. Each imports its implementation only when it runs."""

import json
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from gateway.cli.extras import require_extra
from gateway.cli.options import Json
from gateway.cli.progress import progress
from protocols.errors import InputError

app = typer.Typer(help="Plan many sites under shared limits and requests.", no_args_is_help=True, rich_markup_mode=None)
File = Annotated[Path, typer.Argument(metavar="FILE", help="The fleet file.", show_default=False)]
Requests = Annotated[Path | None, typer.Option(metavar="FILE", help="More requests, as `plan` takes them.")]
Seconds = Annotated[int, typer.Option(min=1, max=86400, help="How long one model of all sites may take.")]
Remember = Annotated[bool, typer.Option("--remember", help="Note these activations, for the fairness of later runs.")]


class Method(StrEnum):
    """How `fleet plan` solves a fleet: as one model, or site by site with ADMM."""

    central = "central"
    admm = "admm"


class BalancingMethod(StrEnum):
    """How `fleet balance` schedules the day: by optimisation, or one asset after another."""

    optimise = "optimise"
    iterative = "iterative"


def _show(work: Callable[[Callable[[str, float], None]], dict[str, Any]], as_text: Callable[[Any], str]) -> None:
    """Run `work` under a progress bar, and print its result."""
    with progress("Reading the sites") as report:
        figures = work(report)
    print(as_text(figures))


@app.command()
def plan(
    file: File,
    method: Annotated[
        Method, typer.Option(help="Solve all sites as one model (central), or site by site (admm).")
    ] = Method.central,
    requests: Requests = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="For admm: a Dask scheduler.")] = None,
    workers: Annotated[int, typer.Option(min=0, max=256, help="For admm: local workers; 0 needs no Dask.")] = 2,
    seconds: Seconds = 600,
    as_json: Json = False,
) -> None:
    """Meet every limit and request at the least cost. Also says what each site is owed for it."""
    from gateway.studies.fleet.load import load_fleet
    from gateway.studies.fleet.planning import FleetOptions, plan_fleet
    from gateway.studies.reports import fleet_output

    if scheduler and method != Method.admm:
        raise InputError("--scheduler goes with --method admm")
    if method == Method.admm and (scheduler or workers):
        require_extra("fleet", "ADMM on Dask", "; or use --workers 0")
    fleet, options = load_fleet(file, requests), FleetOptions(method.value, scheduler, workers, seconds)
    _show(lambda report: plan_fleet(fleet, options, report), json.dumps if as_json else fleet_output.plan_text)


@app.command()
def relieve(file: File, remember: Remember = False, seconds: Seconds = 600, as_json: Json = False) -> None:
    """Remove the zones' overloads. Flexible load comes first, and then the least curtailment."""
    from gateway.studies.fleet.congestion import Congestion
    from gateway.studies.fleet.load import load_fleet
    from gateway.studies.reports import fleet_output

    fleet = load_fleet(file)
    _show(
        lambda report: Congestion(fleet, report).relieve(seconds, remember=remember),
        json.dumps if as_json else fleet_output.congestion_text,
    )


@app.command()
def balance(
    file: File,
    zone: Annotated[str | None, typer.Option(metavar="ID", help="The area. Default: the whole fleet.")] = None,
    method: Annotated[
        BalancingMethod, typer.Option(help="Schedule all assets together (optimise), or one after another (iterative).")
    ] = BalancingMethod.optimise,
    measured: Annotated[Path | None, typer.Option(metavar="CSV", help="The zones' series as it turned out.")] = None,
    remember: Remember = False,
    seconds: Seconds = 600,
    as_json: Json = False,
) -> None:
    """Exchange the least with the grid above. What then still overloads a zone is curtailed."""
    from gateway.studies.fleet.congestion import Congestion
    from gateway.studies.fleet.load import load_fleet
    from gateway.studies.reports import fleet_output

    fleet = load_fleet(file)
    as_measured = fleet.with_series(measured) if measured else None
    _show(
        lambda report: Congestion(fleet, report, as_measured).balance(zone, method.value, seconds, remember=remember),
        json.dumps if as_json else fleet_output.congestion_text,
    )


@app.command()
def dispatch(
    file: File,
    requests: Requests = None,
    hours: Annotated[int, typer.Option(min=1, max=46, help="How far ahead to look.")] = 24,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Work out the shares, and send nothing.")] = False,
    seconds: Annotated[int, typer.Option(min=1, max=600, help="How long to wait for a gateway.")] = 60,
    as_json: Json = False,
) -> None:
    """Send running gateways their shares. These follow from their baselines and flexibility."""
    import asyncio

    from gateway.studies.fleet.dispatch import Dispatch
    from gateway.studies.fleet.load import load_fleet
    from gateway.studies.reports import fleet_output

    fleet = load_fleet(file, requests)
    _show(
        lambda report: asyncio.run(Dispatch(fleet, hours, seconds, report).run(send=not dry_run)),
        json.dumps if as_json else fleet_output.dispatch_text,
    )
